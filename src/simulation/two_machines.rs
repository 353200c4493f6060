//! A run with two daemons and PostgreSQL. Each machine has a runtime and a clock of its own, and they
//! take short turns, so that one can be frozen or killed while the other goes on.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Runtime;
use tokio::time::{Instant, advance, sleep};

use super::clock::{TIME_BASE, now};
use super::cluster::Cluster;
use super::member::{TermEnd, term};
use super::run::{END_BY, Script, set_up};
use super::scenario::{Happening, SECOND, Scenario, Trouble};
use super::world::{cluster, with};
use crate::store::Inspector;

/// A machine may see what the other does this much too early. It is below a new leader's margin.
const TURN: Duration = Duration::from_millis(20);
const TURN_WHEN_CALM: Duration = Duration::from_millis(100);

/// A process, or one term of a daemon.
struct Process<T> {
    work: LocalBoxFuture<'static, T>,
    runtime: Runtime,
    time_base: (Duration, Instant),
}

impl<T> Process<T> {
    fn start(time: Duration, work: impl Future<Output = T> + 'static) -> Self {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        let time_base = (time, runtime.block_on(async { Instant::now() }));
        Self { work: work.boxed_local(), runtime, time_base }
    }

    fn run(&mut self, from: Duration, span: Duration) -> Option<T> {
        TIME_BASE.set(Some(self.time_base));
        self.runtime.block_on(async {
            if now() < from {
                advance(from - now()).await;
            }
            tokio::select! {
                biased;
                done = &mut self.work => Some(done),
                () = sleep((from + span).saturating_sub(now())) => None,
            }
        })
    }
}

struct Machine {
    log: PathBuf,
    daemon: Option<Process<TermEnd>>,
    inspector: Option<Inspector>,
}

pub fn run(mut scenario: Scenario) {
    let troubles = scenario.take_troubles_for_cluster();
    let (folder, script) = set_up(scenario, Some(Cluster::default()));
    let mut machines = ["a", "b"].map(|name| Machine {
        log: folder.path().join(name).join("hookhop.db"),
        daemon: None,
        inspector: None,
    });
    let mut outside = Process::start(Duration::ZERO, play(script, troubles));
    let mut time = Duration::ZERO;
    loop {
        let turn = if cluster(|it| it.is_over && it.is_settled()) { TURN_WHEN_CALM } else { TURN };
        outside.run(time, turn);
        for (place, machine) in machines.iter_mut().enumerate() {
            if machine.take_turn(place, time, turn) == Some(TermEnd::Done) {
                return check_copies(&machines);
            }
        }
        time += turn;
        assert!(time < END_BY + 200 * SECOND, "Termination: the cluster has no leader");
    }
}

impl Machine {
    fn take_turn(&mut self, place: usize, time: Duration, turn: Duration) -> Option<TermEnd> {
        let state = cluster(|it| {
            let state = it.machines[place];
            (it.machines[place].is_killed, it.machines[place].loses_files) = (false, false);
            state
        });
        if state.is_killed {
            self.end_term(place);
        }
        if state.loses_files {
            let _ = std::fs::remove_dir_all(self.log.parent().unwrap());
        }
        if time < state.stopped_until {
            return None;
        }
        let daemon =
            self.daemon.get_or_insert_with(|| Process::start(time, term(place, self.log.clone())));
        with(|world| world.invariants.log = self.inspector.take());
        let end = daemon.run(time, turn);
        self.inspector = with(|world| world.invariants.log.take());
        if end.is_some() {
            self.end_term(place);
        }
        end
    }

    fn end_term(&mut self, place: usize) {
        self.daemon = None;
        self.inspector = None;
        with(|world| world.cluster.as_mut().unwrap().disconnect(place, &mut world.broker));
    }
}

/// Publishes the votes, hands the other happenings to the leader, and makes one trouble after another.
async fn play(mut script: Script, mut troubles: VecDeque<(Duration, Trouble)>) {
    loop {
        while let Some((_, happening)) = script.pop_front_if(|(at, _)| *at <= now()) {
            match happening {
                Happening::Publish { body, keys } => with(|world| world.publish(body, keys)),
                other => cluster(|it| it.for_the_leader.push_back(other)),
            }
        }
        let is_settled = cluster(|it| it.is_settled());
        if let Some((_, trouble)) = troubles.pop_front_if(|(at, _)| is_settled && *at <= now()) {
            with(|world| world.cluster.as_mut().unwrap().suffer(trouble, &mut world.broker));
            with(|world| world.invariants.upset());
        }
        if !cluster(|it| it.is_delivering()) {
            with(|world| world.invariants.is_not_delivering_for(TURN));
        }
        cluster(|it| it.is_over = script.is_empty() && troubles.is_empty());
        sleep(TURN).await;
    }
}

fn check_copies(machines: &[Machine; 2]) {
    let [a, b] = machines.each_ref().map(|machine| Inspector::open(&machine.log));
    for table in
        ["deliveries", "attempts", "endpoints", "outages", "silences", "backlogs", "epochs"]
    {
        let rows = a.whole_table(table);
        assert!(rows == b.whole_table(table), "Safety: the copies of {table} differ");
        assert_eq!(
            rows.len(),
            cluster(|it| it.postgres.count(table)),
            "Safety: PostgreSQL's {table}"
        );
    }
    for row in a.all_rows() {
        let id = row.delivery.id;
        let statuses = [a.status(id), b.status(id), cluster(|it| it.postgres.status(id))];
        assert_eq!(statuses, [Some(row.state.status); 3], "Safety: an index lacks {id}");
    }
}
