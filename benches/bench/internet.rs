//! A steady load on many hosts, of which some are slow or dead.

use std::path::PathBuf;
use std::time::Duration;

use crate::cluster::Standby;
use crate::hosts::{self, Behaviour, Hosts, QUICK};
use crate::latency::pace;
use crate::machine::Watch;
use crate::report::{Report, percentile};
use crate::support::*;
use crate::{relay, resolver};

/// A backlog counts as growing if it has gained more votes than this in the run's last third.
const BACKLOG_NOISE: i64 = 5;

#[derive(clap::Args)]
pub struct Load {
    /// Another hookhop, such as the last release, to run in turn with each drain, `internet` and `names`
    #[arg(long, value_name = "PROGRAM")]
    pub beside: Option<PathBuf>,
    /// Votes a second in `internet`, `cluster-internet` and `names` [default: 3000, 1500 and 1000]
    #[arg(long)]
    rate: Option<u32>,
    /// How long those run
    #[arg(long, default_value_t = 180)]
    seconds: u32,
    /// Leave the relay out of them
    #[arg(long)]
    no_relay: bool,
}

struct Run {
    scenario: &'static str,
    behaviours: Vec<Behaviour>,
    by_name: bool,
    in_cluster: bool,
    per_second: u32,
    seconds: u32,
}

pub fn internet(load: &Load, report: &mut Report) {
    Run::mixed("internet", load.rate.unwrap_or(3000), load).with_relay(load, report);
}

pub fn in_cluster(load: &Load, report: &mut Report) {
    let run = Run::mixed("cluster-internet", load.rate.unwrap_or(1500), load);
    Run { in_cluster: true, ..run }.measure("hookhop", None, report);
}

pub fn names(load: &Load, report: &mut Report) {
    let run = Run::mixed("names", load.rate.unwrap_or(1000), load);
    Run { by_name: true, ..run }.with_relay(load, report);
}

impl Run {
    fn mixed(scenario: &'static str, per_second: u32, load: &Load) -> Self {
        let behaviours = (0..2000).map(hosts::internet_mix).collect();
        Self {
            scenario,
            behaviours,
            by_name: false,
            in_cluster: false,
            per_second,
            seconds: load.seconds,
        }
    }

    fn with_relay(self, load: &Load, report: &mut Report) {
        self.measure("hookhop", None, report);
        if load.beside.is_some() {
            self.measure("other", load.beside.clone(), report);
        }
        if !load.no_relay {
            // It keeps nothing, so a short run shows all there is to see.
            Self { seconds: self.seconds.min(30), ..self }.measure("relay", None, report);
        }
    }

    fn launch(&self, sender: &str, rig: &mut Rig, port: u16) -> Option<Standby> {
        let url = |host| match self.by_name {
            true => format!("http://{}:{port}/vote", resolver::name(host)),
            false => format!("http://{}:{port}/vote", hosts::address(host)),
        };
        let urls: Vec<_> = (0..self.behaviours.len()).map(url).collect();
        let endpoints = crate::samples::endpoints(&urls, "");
        let mut standby = self.in_cluster.then(|| Standby::beside(rig, &endpoints));
        let mut program = match sender {
            _ if self.in_cluster => rig.command("run"),
            "relay" => relay::command(rig, urls, String::new(), relay::WIDE),
            _ => rig.configure(&(endpoints + ADMIN)).command("run"),
        };
        if self.by_name {
            program = resolver::with_own_resolver(rig, &program);
        }
        rig.launch(&mut program);
        wait_until("a consumer", || rig.broker.look(&rig.queue).unwrap().1 > 0);
        if let Some(standby) = &mut standby {
            standby.start(rig);
        }
        standby
    }

    fn measure(&self, sender: &str, program: Option<PathBuf>, report: &mut Report) {
        let hosts = Hosts::start(&self.behaviours);
        let mut rig = Rig::new();
        rig.program = program.unwrap_or(rig.program.clone());
        let mut standby = self.launch(sender, &mut rig, hosts.port);
        // Read now, while the daemon's output is short.
        let has_metrics = sender == "hookhop" && !rig.admin().is_empty();
        let votes = self.per_second * self.seconds;
        let vote = |number: u32| {
            // A step that shares no factor with the number of hosts spreads each kind over time.
            let host = number as usize * 7 % self.behaviours.len();
            vote_for(&format!("s{host}"), &hosts.heart_id(number), "Player1234")
        };
        let began = hosts.started.elapsed();
        let watch = Watch::start(&rig);
        let mut deepest = 0;
        // On the publisher's connection, the question would wait behind its messages.
        let observer = rig.broker.second_client();
        std::thread::scope(|scope| {
            let publisher = scope.spawn(|| pace(&rig, votes, self.per_second, vote));
            while !publisher.is_finished() {
                deepest = deepest.max(observer.look(&rig.queue).unwrap().0);
                std::thread::sleep(Duration::from_secs(1));
            }
        });
        watch.finish(self.scenario, sender, report);
        std::thread::sleep(Duration::from_secs(2));

        let mut add = |measure: &str, value| {
            report.add(self.scenario, &format!("{sender}: {measure}"), value)
        };
        let arrivals = hosts.arrivals.lock().unwrap();
        let is_reached = |host: usize| !(self.by_name && resolver::hangs(host));
        let is_quick = |host: usize| self.behaviours[host] == QUICK && is_reached(host);
        let quick = arrivals.iter().filter(|arrival| is_quick(arrival.host));
        let mut delays: Vec<_> =
            quick.map(|it| (it.arrived - it.published).as_secs_f64() * 1e3).collect();
        // A vote that has not arrived counts as the latest of all.
        let each = votes as usize / self.behaviours.len();
        let expected = each * (0..self.behaviours.len()).filter(|host| is_quick(*host)).count();
        delays.resize(delays.len().max(expected), f64::INFINITY);
        for (name, fraction) in [("p50", 0.5), ("p99", 0.99), ("most", 1.0)] {
            add(
                &format!("quick hosts, publish to arrival, {name}, ms"),
                percentile(delays.clone(), fraction),
            );
        }
        add("source queue, most messages", deepest.into());

        let span = Duration::from_secs(self.seconds.into());
        let last_third = began + span * 2 / 3..began + span;
        let mut growth = vec![each as i64 / 3; self.behaviours.len()];
        arrivals
            .iter()
            .filter(|it| last_third.contains(&it.arrived))
            .for_each(|it| growth[it.host] -= 1);
        let answers = |host: usize| {
            matches!(self.behaviours[host], Behaviour::Answers(_)) && is_reached(host)
        };
        let growing =
            (0..growth.len()).filter(|host| answers(*host) && growth[*host] > BACKLOG_NOISE);
        add("answering hosts whose backlog still grows", growing.count() as f64);
        add(
            "CPU for each delivery, µs",
            rig.daemon().cpu_time().as_secs_f64() * 1e6 / f64::from(votes),
        );
        add("peak memory, MiB", rig.daemon().memory("VmHWM"));
        drop(arrivals);
        if let Some(standby) = &mut standby {
            standby.finish(&rig, self.scenario, report);
        }
        if has_metrics {
            report.add_early_acks(self.scenario, &rig);
        }
    }
}
