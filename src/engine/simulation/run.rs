//! One run: starts the daemon's parts, plays the script, and starts them again after each crash.

use std::cell::Cell;
use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Once};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::broker::{Broker, Message};
use super::clock::{CLOCK_AHEAD, TIME_BASE, now, wall_clock};
use super::scenario::{Happening, Key, Scenario};
use super::world::{self, ModelReceivers, ModelWindow, WORLD, World, with};
use crate::broker::{AckHandle, IncomingMessage, MAX_LEASE, Publisher};
use crate::config::{Config, Secrets, endpoint_from_json};
use crate::delivery::{PauseCause, Status};
use crate::engine::intake::routing::QueueRole;
use crate::engine::{CurrentSettings, DeliveryParts, Lease, Metrics, Pipeline, Settings, Shutdown};
use crate::event::{MessageOrigin, RawMessage};
use crate::manage::replay::ReplayChoice;
use crate::manage::{Manager, SharedRegistry};
use crate::store::{self, Inspector, Log, ReaderPool, SIMULATED_DISK, Transaction};
use crate::time::{SIMULATED_CLOCK, UnixMillis};

/// The longest chain to the slowest receiver ends within this. A dead one's must expire to do so.
const END_BY: Duration = Duration::from_secs(3400);
const CHECK_INTERVAL: Duration = Duration::from_millis(400);

type Script = VecDeque<(Duration, Happening)>;

#[derive(PartialEq)]
enum Ending {
    Crashed,
    LostLog,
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

pub fn run(mut scenario: Scenario) {
    notice_panics();
    // In memory if possible, since a run makes thousands of fsyncs.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let mut script = Script::from(std::mem::take(&mut scenario.script));
    WORLD.set(Some(World {
        broker: Broker::new(scenario.prefetch),
        scenario,
        invariants: Default::default(),
        serial_free_at: Default::default(),
        lease_lost_until: Duration::ZERO,
        broker_changed: Arc::default(),
    }));
    SIMULATED_CLOCK.set(Some(wall_clock));
    SIMULATED_DISK.set(Some(world::disk_delay));
    CLOCK_AHEAD.set(Duration::ZERO);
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
            Ending::Crashed => {}
        }
    }
}

fn settings(log: &Path) -> Settings {
    let path = log.with_file_name("config.toml");
    std::fs::write(&path, with(|world| world.scenario.config())).unwrap();
    Settings::new(Config::load(&path, Secrets::Read).unwrap()).unwrap()
}

/// One life of the daemon.
async fn live(path: &Path, script: &mut Script) -> Ending {
    let current = CurrentSettings::new(settings(path));
    let log = Log::open(path).unwrap();
    with(|world| world.invariants.log = Some(Inspector::open(path)));
    let lease = Lease::new(MAX_LEASE);
    let DeliveryParts { pipeline, maintenance, .. } = DeliveryParts::new(
        current.clone(),
        log.clone(),
        Publisher::model(world::take_copy),
        Box::new(ModelReceivers),
        lease.clone(),
        Metrics::new(),
        Shutdown::default(),
    );
    maintenance.start().await;
    tokio::spawn(keep_lease(lease.clone()));
    tokio::spawn(consume(pipeline));
    let mut checked_at = now();
    loop {
        assert!(!HAS_PANICKED.get(), "a task has failed, as printed above");
        while let Some((_, happening)) = script.pop_front_if(|(at, _)| *at <= now()) {
            if let Some(ending) = play(happening, &log, &current, &lease, path).await {
                return ending;
            }
        }
        if now() >= checked_at + CHECK_INTERVAL {
            checked_at = now();
            with(|world| world.invariants.check_waits(&world.scenario, &world.broker));
            let unfinished = with(|world| world.invariants.log.as_ref().unwrap().unfinished());
            if script.is_empty() && unfinished == 0 && finish(&log).await {
                return Ending::Done;
            }
            assert!(now() < END_BY, "Termination: {unfinished} deliveries have not ended");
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
    log: &Log,
    current: &CurrentSettings,
    lease: &Lease,
    path: &Path,
) -> Option<Ending> {
    match happening {
        Happening::Publish { body, keys } => with(|world| {
            let message =
                Message { role: QueueRole::Source, body: body.into(), keys, redelivered: false };
            world.broker.publish(message, now());
        }),
        Happening::Pause(index) => {
            set_paused(log, index, |tx, name| tx.pause(name, PauseCause::Operator)).await;
            with(|world| world.invariants.set_paused(index, true, &world.scenario));
        }
        Happening::Resume(index) => {
            with(|world| world.invariants.set_paused(index, false, &world.scenario));
            set_paused(log, index, |tx, name| tx.resume(name)).await;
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
            current.replace(settings(path));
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
        }
        Happening::Replay => {
            let rows = with(|world| world.invariants.log.as_ref().unwrap().given_up());
            with(|world| rows.iter().for_each(|row| world.invariants.replayed(&row.delivery)));
            let choose = |id| ReplayChoice { id, seen_as: Status::Exhausted, stage: None };
            let registry = SharedRegistry::new(current.clone(), Default::default());
            let manager =
                Manager::in_daemon(registry, ReaderPool::new(path, 1)).with_log(log.clone());
            manager.replay(rows.iter().map(|row| choose(row.delivery.id)).collect()).await.unwrap();
        }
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
    let endpoint = endpoint_from_json(&name, &settings).unwrap();
    log.write(move |tx| tx.assign_name(&endpoint).and_then(|()| change(tx, &name))).await;
}

/// Hands messages over while their window has room.
async fn consume(pipeline: Arc<Pipeline>) {
    let changed = with(|world| world.broker_changed.clone());
    loop {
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
