//! How fast a backlog drains.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::cluster::Standby;
use crate::machine::Watch;
use crate::nginx::{Hosts, Nginx};
use crate::relay;
use crate::report::Report;
use crate::samples::{endpoints, real_vote};
use crate::support::pki::Authority;
use crate::support::*;

/// What runs in turn with the scenario. The machine's speed drifts, so only neighbours are compared.
#[derive(Clone, Copy)]
pub enum Comparison {
    Relay,
    /// hookhop with an empty log and no cluster, and so many votes and endpoints.
    Baseline {
        votes: usize,
        endpoints: usize,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Plain,
    Tls,
    /// Each endpoint is a host of its own, and each request needs a handshake.
    ColdTls,
}

pub struct Drain {
    pub name: &'static str,
    pub votes: usize,
    pub queue_kind: &'static str,
    pub endpoints: usize,
    pub target: Target,
    pub in_cluster: bool,
    pub comparison: Comparison,
    /// The number that the relay is fastest with.
    pub relays_open_requests: usize,
}

impl Drain {
    pub const fn new(name: &'static str, votes: usize) -> Self {
        Self {
            name,
            votes,
            queue_kind: "classic",
            endpoints: 1,
            target: Target::Plain,
            in_cluster: false,
            comparison: Comparison::Relay,
            relays_open_requests: 16,
        }
    }

    pub fn run(&self, round: usize, beside: Option<&Path>, report: &mut Report) {
        let comparison = |report: &mut Report| match self.comparison {
            Comparison::Relay => ("relay", self.drain("relay", None, report)),
            Comparison::Baseline { votes, endpoints } => (
                "baseline",
                Self { endpoints, ..Self::new(self.name, votes) }.drain("baseline", None, report),
            ),
        };
        let before = round.is_multiple_of(2).then(|| comparison(report));
        let other = |report: &mut Report| beside.map(|it| self.drain("other", Some(it), report));
        let other_before = round.is_multiple_of(2).then(|| other(report));
        let rate = self.drain("hookhop", None, report);
        if let Some(theirs) = other_before.unwrap_or_else(|| other(report)) {
            report.add(self.name, "ratio to the other hookhop", rate / theirs);
        }
        let (name, theirs) = before.unwrap_or_else(|| comparison(report));
        report.add(self.name, &format!("ratio to the {name}"), rate / theirs);
    }

    fn receiver(&self, rig: &Rig, authority: &Authority) -> Nginx {
        match self.target {
            Target::Plain => Nginx::start(rig, Hosts::One, None),
            Target::Tls => Nginx::start(rig, Hosts::One, Some(authority)),
            Target::ColdTls => Nginx::start(rig, Hosts::Closing(self.endpoints), Some(authority)),
        }
    }

    /// Returns deliveries a second.
    fn drain(&self, name: &str, program: Option<&Path>, report: &mut Report) -> f64 {
        let is_hookhop = name != "relay";
        let mut rig = Rig::on(Broker::shared(), self.queue_kind);
        rig.program = program.unwrap_or(&rig.program).to_owned();
        let authority = Authority::new();
        let receiver = self.receiver(&rig, &authority);
        let mut standby =
            self.in_cluster.then(|| Standby::beside(&mut rig, &endpoints(&receiver.urls, "")));
        rig.publish((0..self.votes).map(|index| real_vote(index % self.endpoints)));
        let mut program = if self.in_cluster {
            rig.command("run")
        } else if is_hookhop {
            self.hookhop(&mut rig, &receiver.urls, &authority)
        } else {
            relay::command(&rig, receiver.urls.clone(), authority.pem(), self.relays_open_requests)
        };
        let watch = Watch::start(&rig);
        let launched = Instant::now();
        rig.launch(&mut program);
        if let Some(standby) = &mut standby {
            standby.start(&rig);
        }
        if self.times_start_and_reload(name) {
            rig.wait_until_consuming();
            report.add(self.name, "start, ms", launched.elapsed().as_secs_f64() * 1e3);
        }

        wait_up_to(Duration::from_secs(1800), "the backlog to drain", || {
            (receiver.count() >= self.votes).then_some(())
        });
        let rate = self.votes as f64 / receiver.span().as_secs_f64();
        report.add(self.name, &format!("{name}: deliveries a second"), rate);
        report.add(
            self.name,
            &format!("{name}: CPU for each delivery, µs"),
            rig.daemon().cpu_time().as_secs_f64() * 1e6 / self.votes as f64,
        );
        report.add(self.name, &format!("{name}: peak memory, MiB"), rig.daemon().memory("VmHWM"));
        watch.finish(self.name, name, report);
        if is_hookhop {
            rig.wait_for(self.votes, "delivered");
            assert_eq!(receiver.count(), self.votes);
            if let Some(standby) = &mut standby {
                standby.finish(&rig, self.name, report);
            }
            self.follow_up(name, &mut rig, report);
        }
        rate
    }

    fn hookhop(
        &self,
        rig: &mut Rig,
        urls: &[String],
        authority: &Authority,
    ) -> std::process::Command {
        rig.write("ca.pem", authority.pem());
        rig.delivery_table += "\nca_file = 'ca.pem'";
        let urls: Vec<_> = urls.iter().cycle().take(self.endpoints).cloned().collect();
        rig.configure(&(endpoints(&urls, "") + ADMIN)).command("run")
    }

    fn times_start_and_reload(&self, sender: &str) -> bool {
        sender == "hookhop" && self.name == "endpoints"
    }

    fn follow_up(&self, sender: &str, rig: &mut Rig, report: &mut Report) {
        if sender == "hookhop" {
            report.add_early_acks(self.name, rig);
        }
        if self.times_start_and_reload(sender) {
            // The daemon's output is large by now, so its growth is watched and not its text.
            let size = || rig.path("daemon.out").metadata().unwrap().len();
            let asked = Instant::now();
            std::thread::sleep(Duration::from_millis(100));
            let before = size();
            let signalled = asked.elapsed();
            rig.daemon().signal(rustix::process::Signal::HUP);
            wait_until("the reload", || size() > before);
            report.add(self.name, "reload, ms", (asked.elapsed() - signalled).as_secs_f64() * 1e3);
        }
        rig.finish();
        if self.name == "classic" && sender == "hookhop" {
            report.add(
                self.name,
                "disk for each delivery, bytes",
                rig.path("hookhop.db").metadata().unwrap().len() as f64 / self.votes as f64,
            );
        }
    }
}
