//! A run on one machine: starts the daemon's parts, plays the script, and starts them again after each crash.

use std::cell::Cell;
use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::broker::Broker;
use super::clock::{CLOCK_AHEAD, TIME_BASE, now, wall_clock};
use super::cluster::Cluster;
use super::scenario::{Happening, Key, Scenario};
use super::world::{self, ModelReceivers, ModelWindow, WORLD, World, with};
use super::{people, power};
use crate::action::Author;
use crate::broker::{AckHandle, IncomingMessage, MAX_LEASE, Publisher};
use crate::config::{Config, Secrets, endpoint_from_json};
use crate::delivery::PauseCause;
use crate::engine::intake::routing::QueueRole;
use crate::engine::record::Committer;
use crate::engine::{CurrentSettings, DeliveryParts, Lease, Metrics, Pipeline, Settings};
use crate::event::{MessageOrigin, RawMessage};
use crate::store::{self, Inspector, Log, SIMULATED_DISK, Transaction};
use crate::time::{SIMULATED_CLOCK, UnixMillis};

/// The longest chain to the slowest receiver ends within this. A dead one's must expire to do so.
pub const END_BY: Duration = Duration::from_secs(3400);
pub const CHECK_INTERVAL: Duration = Duration::from_millis(400);

pub type Script = VecDeque<(Duration, Happening)>;

#[derive(PartialEq)]
pub enum Ending {
    Crashed,
    LostLog,
    LostPower,
    Done,
}

thread_local! {
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// The runtime would let a task panic and go on without it.
fn notice_panics() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            print(panic);
        }));
    });
}

pub fn set_up(mut scenario: Scenario, cluster: Option<Cluster>) -> (TempDir, Script) {
    notice_panics();
    // In memory if possible, since a run makes thousands of fsyncs.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let script = Script::from(std::mem::take(&mut scenario.script));
    WORLD.set(Some(World {
        broker: Broker::new(scenario.prefetch),
        scenario,
        invariants: Default::default(),
        serial_free_at: Default::default(),
        lease_lost_until: Duration::ZERO,
        broker_changed: Arc::default(),
        term: 0,
        cluster,
    }));
    SIMULATED_CLOCK.set(Some(wall_clock));
    SIMULATED_DISK.set(Some(world::disk_delay));
    CLOCK_AHEAD.set(Duration::ZERO);
    (folder, script)
}

pub fn run(scenario: Scenario) {
    let (folder, mut script) = set_up(scenario, None);
    let mut time = Duration::ZERO;
    let mut log_number = 0;
    loop {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        let ending = runtime.block_on(async {
            TIME_BASE.set(Some((time, Instant::now())));
            let log = folder.path().join(format!("{log_number}.db"));
            let ending = live(&log, &mut script).await;
            time = now();
            ending
        });
        match ending {
            Ending::Done => return,
            Ending::LostLog => log_number += 1,
            Ending::LostPower => {
                log_number += 1;
                power::put_what_is_left_at(&folder.path().join(format!("{log_number}.db")));
            }
            Ending::Crashed => {}
        }
    }
}

pub fn config(log: &Path) -> Config {
    let path = log.with_file_name("config.toml");
    let folder = log.parent().unwrap();
    let mut text = with(|world| world.scenario.config());
    if with(|world| world.cluster.is_some()) {
        std::fs::create_dir_all(folder).unwrap();
        std::fs::write(folder.join("key"), "k".repeat(32)).unwrap();
        let name = folder.file_name().unwrap();
        text += &format!(
            "[registry]\nkey_file = 'key'\n[cluster]\nurl = 'postgres://model'\nname = {name:?}"
        );
    }
    std::fs::write(&path, text).unwrap();
    Config::load(&path, Secrets::Read).unwrap()
}

/// The parts that deliver, for one life of the daemon or one term as a leader.
pub struct Daemon {
    path: PathBuf,
    settings: CurrentSettings,
    pub log: Log,
    pub lease: Lease,
    pub tasks: TaskTracker,
    pub parts: DeliveryParts,
}

impl Daemon {
    pub fn new(path: &Path, log: Log) -> Self {
        let settings = CurrentSettings::new(Settings::new(config(path)).unwrap());
        with(|world| world.invariants.log = Some(Inspector::open(path)));
        let lease = Lease::new(MAX_LEASE);
        let tasks = TaskTracker::default();
        let parts = DeliveryParts::new(
            settings.clone(),
            log.clone(),
            Publisher::model(world::take_copy),
            Box::new(ModelReceivers { term: with(|world| world.term) }),
            lease.clone(),
            Metrics::new(),
            tasks.clone(),
        );
        Self { path: path.into(), settings, log, lease, tasks, parts }
    }

    pub async fn start(&self) {
        self.parts.maintenance.start().await;
        if with(|world| world.cluster.is_none()) {
            tokio::spawn(keep_lease(self.lease.clone()));
        }
        tokio::spawn(consume(self.parts.pipeline.clone()));
    }

    /// Returns true when everything has ended, and the end has been checked.
    pub async fn check(&self, script_is_over: bool) -> bool {
        assert!(!HAS_PANICKED.get(), "a task has failed, as printed above");
        with(|world| world.invariants.check_waits(&world.scenario, &world.broker));
        let unfinished = with(|world| world.invariants.log.as_ref().unwrap().unfinished());
        if script_is_over && unfinished == 0 && finish(&self.log).await {
            return true;
        }
        assert!(now() < END_BY, "Termination: {unfinished} deliveries have not ended");
        false
    }

    pub async fn play(&self, happening: Happening) -> Option<Ending> {
        play(happening, &self.parts.maintenance.committer, &self.settings, &self.lease, &self.path)
            .await
    }
}

/// One life of the daemon.
async fn live(path: &Path, script: &mut Script) -> Ending {
    let daemon = Daemon::new(path, Log::open(path).unwrap());
    daemon.start().await;
    let mut checked_at = now();
    loop {
        while let Some((_, happening)) = script.pop_front_if(|(at, _)| *at <= now()) {
            if let Some(ending) = daemon.play(happening).await {
                return ending;
            }
        }
        if now() >= checked_at + CHECK_INTERVAL {
            checked_at = now();
            if daemon.check(script.is_empty()).await {
                return Ending::Done;
            }
        }
        let next = script.front().map_or(Duration::MAX, |(at, _)| *at);
        sleep(next.min(checked_at + CHECK_INTERVAL).saturating_sub(now())).await;
    }
}

async fn keep_lease(lease: Lease) {
    loop {
        if with(|world| world.lease_lost_until) <= now() {
            lease.extend();
        }
        sleep(CHECK_INTERVAL).await;
    }
}

/// Lets what is left in the broker come round. Returns false if that has brought new work.
async fn finish(log: &Log) -> bool {
    with(|world| {
        world.broker.bring_safety_copies_round();
        world.broker_changed.notify_one();
    });
    if !with(|world| world.broker.is_empty()) {
        return false;
    }
    log.flush().await;
    sleep(Duration::from_secs(20)).await;
    let version = || with(|world| world.invariants.log.as_ref().unwrap().data_version());
    let before = version();
    sleep(Duration::from_secs(70)).await;
    assert_eq!(version(), before, "Quiet: the log was written with nothing to send");
    with(|world| world.invariants.check_end(&world.scenario));
    true
}

async fn play(
    happening: Happening,
    committer: &Arc<Committer>,
    current: &CurrentSettings,
    lease: &Lease,
    path: &Path,
) -> Option<Ending> {
    let log = &committer.log;
    match happening {
        Happening::Publish { body, keys } => with(|world| world.publish(body, keys)),
        Happening::Pause(index) => {
            set_paused(log, index, |tx, name| {
                tx.pause(name, PauseCause::Operator, &Author::Hookhop)
            })
            .await;
            with(|world| world.invariants.set_paused(index, true, &world.scenario));
        }
        Happening::Resume(index) => {
            with(|world| world.invariants.set_paused(index, false, &world.scenario));
            set_paused(log, index, |tx, name| tx.resume(name, &Author::Hookhop)).await;
        }
        Happening::Freeze(span) => {
            with(|world| world.invariants.stands_still_until(now() + span));
            tokio::time::advance(span).await;
        }
        Happening::LoseLease(span) => {
            lease.give_up();
            with(|world| {
                world.lease_lost_until = world.lease_lost_until.max(now() + span);
                world.invariants.stands_still_until(world.lease_lost_until);
                world.broker.close_channels();
            });
        }
        Happening::Reconfigure(index, endpoint) => {
            with(|world| {
                world.scenario.endpoints[index] = endpoint;
                world.invariants.reconfigured(index);
            });
            current.replace(Settings::new(config(path)).unwrap());
        }
        Happening::Crash | Happening::CrashAndLoseLog => {
            let loses_log = matches!(happening, Happening::CrashAndLoseLog);
            with(|world| {
                world.invariants.crashed(&world.broker);
                world.broker.close_channels();
                if loses_log {
                    world.invariants.lost_log();
                    world.broker.bring_safety_copies_round();
                }
            });
            return Some(if loses_log { Ending::LostLog } else { Ending::Crashed });
        }
        Happening::LosePower(after) => {
            let began = now();
            power::fail_after(after, path).await;
            with(|world| {
                world.broker.close_channels();
                world.invariants.lost_last_commits(&world.broker, began);
            });
            return Some(Ending::LostPower);
        }
        Happening::LoseChannels => with(|world| {
            world.invariants.upset();
            world.broker.close_channels();
        }),
        Happening::DueLags(span) => with(|world| {
            world.invariants.upset();
            world.broker.due_lags_until = now() + span;
        }),
        Happening::LoseCopies => {
            with(|world| world.invariants.lost_copies(&world.broker.lose_copies()))
        }
        Happening::ClockAhead(span) => {
            CLOCK_AHEAD.set(span);
            with(|world| world.invariants.upset());
            with(|world| world.invariants.clock_has_jumped = true);
        }
        Happening::Replay => people::replay(committer, path).await,
        Happening::Cancel(index) => people::cancel(committer, path, index).await,
        Happening::Erase(index) => people::erase(committer, index).await,
        Happening::Claim(key) => people::claim(committer, key).await,
    }
    with(|world| world.broker_changed.notify_one());
    None
}

async fn set_paused(
    log: &Log,
    index: usize,
    change: fn(&mut Transaction<'_>, &str) -> store::Result<bool>,
) {
    let name = format!("e{index}");
    let server = with(|world| world.scenario.endpoints[index].server(index));
    // Built here, since the config may lack it just now.
    let settings = serde_json::json!({"protocol": "bluvo", "server_id": server});
    let mut settings = settings.as_object().unwrap().clone();
    settings.retain(|_, value| !value.is_null());
    let endpoint = endpoint_from_json(&name, &settings, &Default::default()).unwrap();
    log.write(move |tx| tx.assign_name(&endpoint).and_then(|()| change(tx, &name))).await;
    log.round_trip().await;
}

/// Hands messages over while their window has room.
async fn consume(pipeline: Arc<Pipeline>) {
    let (changed, term) = with(|world| (world.broker_changed.clone(), world.term));
    while with(|world| world.term) == term {
        let mut next = Duration::from_secs(3600) + now();
        for role in [QueueRole::Source, QueueRole::Due, QueueRole::Recheck] {
            while let Some(ready_at) = with(|world| ready_at(world, role)) {
                if ready_at > now() {
                    next = next.min(ready_at);
                    break;
                }
                let (message, keys, handle) = with(|world| hand_over(world, role));
                let pipeline = pipeline.clone();
                tokio::spawn(async move {
                    if role == QueueRole::Source {
                        with(|world| world.invariants.is_being_routed(&keys, &world.scenario));
                    }
                    pipeline.handle(message, role, handle).await
                });
            }
        }
        let _ = timeout(next - now(), changed.notified()).await;
    }
}

fn ready_at(world: &World, role: QueueRole) -> Option<Duration> {
    if world.cluster.as_ref().is_some_and(|cluster| !cluster.may_consume()) {
        return None;
    }
    let ready_at = world.broker.first_ready_at(role).filter(|_| world.broker.has_room(role))?;
    Some(ready_at.max(world.lease_lost_until))
}

fn hand_over(world: &mut World, role: QueueRole) -> (IncomingMessage, Vec<Key>, AckHandle) {
    let (tag, message) = world.broker.hand_over(role).unwrap();
    world.invariants.handed_over(&message);
    let origin = MessageOrigin::new("votes", UnixMillis::now());
    let incoming = IncomingMessage {
        raw: RawMessage { origin, bytes: message.body },
        persistent: true,
        forwarded: false,
        row: None,
        redelivered: message.redelivered,
    };
    (
        incoming,
        message.keys,
        AckHandle::new(tag, Arc::new(ModelWindow { role, epoch: world.broker.epoch })),
    )
}
