//! What a cluster costs, with PostgreSQL and a standby on the same machine.

use std::time::{Duration, Instant};

use crate::latency::pace;
use crate::report::Report;
use crate::samples::real_vote;
use crate::support::postgres::{Database, Postgres};
use crate::support::*;

const DELIVERIES_TO_FILL: usize = 1_000_000;
const VOTES_A_SECOND_DURING_FILL: u32 = 500;

/// The rest of a leader's cluster.
pub struct Standby {
    rig: Rig,
    database: Database,
}

impl Standby {
    /// Founds the cluster, and leaves both daemons stopped.
    pub fn beside(leader: &mut Rig, endpoints: &str) -> Self {
        let database = Postgres::start(None).new_database();
        let mut rig = leader.twin();
        leader.join("leader", &database.url, endpoints).start();
        rig.join("standby", &database.url, endpoints).start_as_standby();
        rig.stop();
        leader.stop();
        Self { rig, database }
    }

    /// To be called once the leader has been launched.
    pub fn start(&mut self, leader: &Rig) {
        leader.daemon().wait_for_line("this machine is the leader");
        self.rig.launch(&mut self.rig.command("run"));
    }

    /// Waits until it has as many delivered as the leader has now.
    pub fn finish(&mut self, leader: &Rig, scenario: &'static str, report: &mut Report) {
        let asked = Instant::now();
        let delivered = leader.count("delivered");
        wait_until("the standby", || self.rig.count("delivered") >= delivered);
        report.add(scenario, "standby: behind at the end, ms", asked.elapsed().as_secs_f64() * 1e3);
        let cpu = self.rig.daemon().cpu_time().as_secs_f64() * 1e6 / delivered as f64;
        report.add(scenario, "standby: CPU for each delivery, µs", cpu);
        report.add(scenario, "standby: peak memory, MiB", self.rig.daemon().memory("VmHWM"));
        self.rig.stop();
    }
}

/// A log of a million deliveries founds a cluster. Then an empty standby joins, while votes go on.
pub fn fill(report: &mut Report) {
    let mut add = |measure, value| report.add("fill", measure, value);
    let receiver = Receiver::always(200);
    let endpoint = reward("s0", &receiver.url, "");
    let database = Postgres::start(None).new_database();
    let mut leader = Rig::new();
    std::fs::rename(crate::full_log::build(DELIVERIES_TO_FILL), leader.path("hookhop.db")).unwrap();
    let mut standby = leader.twin();
    leader.join("leader", &database.url, &endpoint);
    standby.join("standby", &database.url, &endpoint);
    let limit = Duration::from_secs(900);

    let launched = Instant::now();
    leader.launch(&mut leader.command("run"));
    wait_up_to(limit, "the upload", || {
        leader.daemon().output().contains("consuming").then_some(())
    });
    add("the first upload, s", launched.elapsed().as_secs_f64());

    let launched = Instant::now();
    standby.launch(&mut standby.command("run"));
    let mut longest_wait = Duration::ZERO;
    while !standby.daemon().output().contains("filled the log")
        || standby.status()["standbys"][0]["lag_seconds"] != 0.0
    {
        assert!(launched.elapsed() < limit, "the standby is not being filled");
        let before = receiver.count();
        let count = VOTES_A_SECOND_DURING_FILL;
        let published = pace(&leader, count, count, |_| real_vote(0));
        let arrived = receiver.wait_for(before + count as usize);
        let waits = arrived[before..].iter().zip(published).map(|(request, at)| request.at - at);
        longest_wait = waits.fold(longest_wait, Duration::max);
    }
    add("until the standby has caught up, s", launched.elapsed().as_secs_f64());
    add("a vote's longest wait meanwhile, ms", longest_wait.as_secs_f64() * 1e3);
    add("leader: peak memory, MiB", leader.daemon().memory("VmHWM"));
    add("standby: peak memory, MiB", standby.daemon().memory("VmHWM"));
    let size: f64 = database.query("SELECT pg_database_size(current_database())").parse().unwrap();
    add("PostgreSQL's disk for each delivery, bytes", size / DELIVERIES_TO_FILL as f64);

    standby.wait_for(DELIVERIES_TO_FILL + receiver.count(), "delivered");
    let before = receiver.count();
    let killed = Instant::now();
    leader.kill();
    standby.publish([real_vote(0)]);
    receiver.wait_for(before + 1);
    add("a takeover with that log, s", killed.elapsed().as_secs_f64());
    standby.stop();
    database.server.stop();
}

impl Drop for Standby {
    fn drop(&mut self) {
        self.database.server.stop();
    }
}
