//! One term of a daemon in a cluster: the real standby, leader and engine, with a model of the prefix's lock.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::clock::now;
use super::connection::Connection;
use super::run::{CHECK_INTERVAL, Daemon, config};
use super::world::{cluster, with};
use crate::cluster::{ClusterStatus, Error, Files, Leader, Standby, StepDown};
use crate::engine::Lease;
use crate::store::{Log, Replication};

/// How long a silent holder keeps the lock.
const CHALLENGE_WAIT: Duration = Duration::from_secs(9);
const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TermEnd {
    BecomeStandby,
    Done,
}

/// Takes the lock, or shows that its holder is alive.
fn try_lock(place: usize) -> bool {
    with(|world| {
        let cluster = world.cluster.as_mut().unwrap();
        let is_free = |(holder, alive_at)| holder == place || now() > alive_at + CHALLENGE_WAIT;
        if now() < cluster.machines[place].cut_from_broker_until
            || !cluster.lock.is_none_or(is_free)
        {
            return false;
        }
        if cluster.lock.replace((place, now())).is_some_and(|(holder, _)| holder != place) {
            world.broker.close_channels();
        }
        world.broker_changed.notify_one();
        true
    })
}

pub async fn term(place: usize, log: PathBuf) -> TermEnd {
    let config = config(&log);
    let status = Arc::new(ClusterStatus::new(config.cluster.as_ref().unwrap()).unwrap());
    let mut standby = Standby::new(Connection::new(place), Files::open(&config).unwrap(), status);
    let founding = loop {
        match standby.pull_changes().await {
            Ok(caught_up) if caught_up.should_try_to_lead && try_lock(place) => {
                break caught_up.founding;
            }
            Ok(_) => cluster(|it| it.machines[place].caught_up_at = now()),
            Err(error) => expect_of_database(&error),
        }
        sleep(FOLLOW_INTERVAL).await;
    };
    let last_copied_at = cluster(|it| it.postgres.committed_at[it.leader]);
    match standby.take_over(founding).await {
        Ok((leader, _)) => lead(place, &log, leader, last_copied_at).await,
        Err(error) => {
            expect_of_database(&error);
            TermEnd::BecomeStandby
        }
    }
}

#[track_caller]
fn expect_of_database(error: &Error) {
    assert!(
        matches!(error, Error::Unavailable(_) | Error::Superseded { .. }),
        "Progress: {error:?}"
    );
}

async fn lead(
    place: usize,
    path: &Path,
    mut leader: Leader<Connection>,
    last_copied_at: Duration,
) -> TermEnd {
    with(|world| world.begin_term(last_copied_at));
    cluster(|it| it.leader = place);
    let replication = leader.replication.clone();
    let daemon = Daemon::new(path, Log::open_with(path, Some(replication.clone())).unwrap());
    let keeping_lease = tokio::spawn(keep_lease(place, daemon.lease.clone(), replication.clone()));
    let step_down = tokio::select! {
        biased;
        step_down = leader.keep_replicating(|| daemon.parts.prefix()) => step_down,
        () = deliver(place, &daemon) => return TermEnd::Done,
    };
    replication.end_epoch();
    keeping_lease.abort();
    daemon.tasks.close();
    with(|world| world.cluster.as_mut().unwrap().disconnect(place, &mut world.broker));
    while matches!(step_down, StepDown::CannotWrite(_))
        && daemon.parts.dispatcher.open_requests() > 0
    {
        sleep(CHECK_INTERVAL).await;
    }
    leader.end_epoch().await;
    TermEnd::BecomeStandby
}

async fn keep_lease(place: usize, lease: Lease, replication: Replication) {
    loop {
        if try_lock(place) {
            lease.extend();
            if replication.allows_requests() {
                cluster(|it| it.delivered_at = Some(now()));
            }
        }
        sleep(CHECK_INTERVAL / 2).await;
    }
}

/// Returns when everything has ended.
async fn deliver(place: usize, daemon: &Daemon) {
    daemon.start().await;
    // A former leader that thaws must not change the world's config behind the new one's back.
    let next = || cluster(|it| it.for_the_leader.front().filter(|_| it.leader == place).cloned());
    loop {
        while let Some(happening) = next() {
            daemon.play(happening).await;
            daemon.log.sync().await;
            cluster(|it| it.for_the_leader.pop_front());
        }
        let is_over = cluster(|it| it.is_over && it.is_settled());
        if cluster(|it| it.is_delivering()) && daemon.check(is_over).await {
            return;
        }
        sleep(CHECK_INTERVAL).await;
    }
}
