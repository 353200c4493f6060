//! How fast a backlog drains.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::cluster::Standby;
use crate::nginx::{Hosts, Nginx};
use crate::report::Report;
use crate::samples::{endpoints, real_vote};
use crate::support::pki::Authority;
use crate::support::*;
use crate::{full_log, relay};

/// What runs in turn with the scenario. The machine's speed drifts, so only neighbours are compared.
#[derive(Clone, Copy)]
pub enum Comparison {
    None,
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
    /// Half of all first attempts get a 500, and are retried a second later.
    HalfFailing,
    /// Each reply takes 200 ms.
    Slow,
}

pub struct Drain {
    pub name: &'static str,
    pub votes: usize,
    pub queue_kind: &'static str,
    pub endpoints: usize,
    pub target: Target,
    pub on_full_log: bool,
    pub in_cluster: bool,
    pub comparison: Comparison,
    /// The number that the relay is fastest with.
    pub relays_open_requests: usize,
}

enum BenchReceiver {
    Nginx(Nginx),
    Own(Receiver),
}

impl BenchReceiver {
    fn urls(&self) -> Vec<String> {
        match self {
            Self::Nginx(nginx) => nginx.urls.clone(),
            Self::Own(receiver) => vec![receiver.url.clone()],
        }
    }

    fn count(&self) -> usize {
        match self {
            Self::Nginx(nginx) => nginx.count(),
            Self::Own(receiver) => receiver.count(),
        }
    }

    fn span(&self) -> Duration {
        match self {
            Self::Nginx(nginx) => nginx.span(),
            Self::Own(receiver) => receiver.gaps().iter().sum(),
        }
    }
}

impl Drain {
    pub const fn new(name: &'static str, votes: usize) -> Self {
        Self {
            name,
            votes,
            queue_kind: "classic",
            endpoints: 1,
            target: Target::Plain,
            on_full_log: false,
            in_cluster: false,
            comparison: Comparison::Relay,
            relays_open_requests: 16,
        }
    }

    pub fn run(&self, round: usize, beside: Option<&Path>, report: &mut Report) {
        let comparison = |report: &mut Report| match self.comparison {
            Comparison::None => None,
            Comparison::Relay => Some(("relay", self.drain("relay", None, report))),
            Comparison::Baseline { votes, endpoints } => Some((
                "baseline",
                Self { endpoints, ..Self::new(self.name, votes) }.drain("baseline", None, report),
            )),
        };
        let before = round.is_multiple_of(2).then(|| comparison(report));
        let other = |report: &mut Report| beside.map(|it| self.drain("other", Some(it), report));
        let other_before = round.is_multiple_of(2).then(|| other(report));
        let rate = self.drain("hookhop", None, report);
        if let Some(theirs) = other_before.unwrap_or_else(|| other(report)) {
            report.add(self.name, "ratio to the other hookhop", rate / theirs);
        }
        if let Some((name, theirs)) = before.unwrap_or_else(|| comparison(report)) {
            report.add(self.name, &format!("ratio to the {name}"), rate / theirs);
        }
    }

    fn receiver(&self, rig: &Rig, authority: &Authority) -> BenchReceiver {
        let seen = Mutex::new(HashSet::new());
        match self.target {
            Target::Plain => BenchReceiver::Nginx(Nginx::start(rig, Hosts::One, None)),
            Target::Tls => BenchReceiver::Nginx(Nginx::start(rig, Hosts::One, Some(authority))),
            Target::ColdTls => BenchReceiver::Nginx(Nginx::start(
                rig,
                Hosts::Closing(self.endpoints),
                Some(authority),
            )),
            Target::HalfFailing => BenchReceiver::Own(Receiver::new(move |request| {
                let mut seen = seen.lock().unwrap();
                Answer::Status(if seen.insert(request.id()) && seen.len() % 2 == 0 {
                    500
                } else {
                    200
                })
            })),
            Target::Slow => BenchReceiver::Own(Receiver::new(|_| {
                std::thread::sleep(Duration::from_millis(200));
                Answer::Status(200)
            })),
        }
    }

    /// Returns deliveries a second.
    fn drain(&self, name: &str, program: Option<&Path>, report: &mut Report) -> f64 {
        let is_hookhop = name != "relay";
        let mut rig = Rig::on(Broker::shared(), self.queue_kind);
        rig.program = program.unwrap_or(&rig.program).to_owned();
        let authority = Authority::new();
        let receiver = self.receiver(&rig, &authority);
        let already = if self.on_full_log { full_log::attach(&rig) } else { 0 };
        let mut standby =
            self.in_cluster.then(|| Standby::beside(&mut rig, &endpoints(&receiver.urls(), "")));
        rig.publish((0..self.votes).map(|index| real_vote(index % self.endpoints)));
        let mut program = if self.in_cluster {
            rig.command("run")
        } else if is_hookhop {
            self.hookhop(&mut rig, &receiver.urls(), &authority)
        } else {
            relay::command(&rig, receiver.urls(), authority.pem(), self.relays_open_requests)
        };
        let launched = Instant::now();
        rig.launch(&mut program);
        if let Some(standby) = &mut standby {
            standby.start(&rig);
        }
        if self.times_start_and_reload(name) {
            rig.wait_until_consuming();
            report.add(self.name, "start, ms", launched.elapsed().as_secs_f64() * 1e3);
        }

        let requests =
            if self.target == Target::HalfFailing { self.votes * 3 / 2 } else { self.votes };
        wait_up_to(Duration::from_secs(1800), "the backlog to drain", || {
            (receiver.count() >= requests).then_some(())
        });
        let rate = self.votes as f64 / receiver.span().as_secs_f64();
        report.add(self.name, &format!("{name}: deliveries a second"), rate);
        report.add(
            self.name,
            &format!("{name}: CPU for each delivery, µs"),
            rig.daemon().cpu_time().as_secs_f64() * 1e6 / self.votes as f64,
        );
        report.add(self.name, &format!("{name}: peak memory, MiB"), rig.daemon().memory("VmHWM"));
        if is_hookhop {
            rig.wait_for(already + self.votes, "delivered");
            assert_eq!(receiver.count(), requests);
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
        let schedule = if self.target == Target::HalfFailing { "schedule = ['1s']" } else { "" };
        let urls: Vec<_> = urls.iter().cycle().take(self.endpoints).cloned().collect();
        rig.configure(&(endpoints(&urls, schedule) + ADMIN)).command("run")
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
        if self.name == "100k" {
            report.add(
                self.name,
                "disk for each delivery, bytes",
                rig.path("hookhop.db").metadata().unwrap().len() as f64 / self.votes as f64,
            );
        }
    }
}
