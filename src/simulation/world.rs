//! All that outlives a crash of the daemon, and the model's side of each of the daemon's edges.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::sleep;

use super::broker::{Broker, Message};
use super::clock::now;
use super::cluster::Cluster;
use super::invariants::Invariants;
use super::rewards::Handling;
use super::scenario::{Key, Receiver, Scenario, TIMEOUT, key_of};
use crate::broker::{OwnQueue, Window};
use crate::delivery::envelope::Envelope;
use crate::delivery::{AttemptDetail, CopyQueue, Delivery, FailureCause, Verdict};
use crate::endpoint::Endpoint;
use crate::engine::Settings;
use crate::engine::intake::routing::QueueRole;
use crate::engine::send::attempt::{Attempt, not_made};
use crate::engine::send::exchange::Exchange;
use crate::engine::send::sender::Sender;
use crate::protocol::Reply;
use crate::time::UnixMillis;
use crate::transport::{Failure, Reuse, WriteGate};

pub struct World {
    pub scenario: Scenario,
    pub broker: Broker,
    pub invariants: Invariants,
    pub serial_free_at: HashMap<usize, Duration>,
    pub lease_lost_until: Duration,
    pub broker_changed: std::sync::Arc<tokio::sync::Notify>,
    /// Counts a cluster's leaders.
    pub term: u64,
    pub cluster: Option<Cluster>,
}

thread_local! {
    pub static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

pub fn with<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| work(world.as_mut().unwrap()))
}

pub fn cluster<T>(work: impl FnOnce(&mut Cluster) -> T) -> T {
    with(|world| work(world.cluster.as_mut().unwrap()))
}

pub struct ModelWindow {
    pub role: QueueRole,
    pub epoch: u64,
}

impl Window for ModelWindow {
    fn is_open(&self) -> bool {
        with(|world| world.broker.epoch == self.epoch)
    }

    fn is_crowded(&self) -> bool {
        with(|world| world.broker.is_crowded(self.role))
    }

    fn release(&self, tag: u64) {
        if self.is_open() {
            with(|world| {
                let message = world.broker.ack(tag);
                world.invariants.acked(
                    &message,
                    &world.broker,
                    world.cluster.as_ref().map(|it| &it.postgres),
                );
                world.broker_changed.notify_one();
            });
        }
    }
}

/// The confirm may come after the copy has been handed over again.
pub async fn take_copy(queue: OwnQueue, body: Vec<u8>) {
    let OwnQueue::Copies(queue) = queue else { panic!("{queue:?}") };
    let pause = || sleep(Duration::from_millis(with(|world| world.scenario.rng.u64(..20))));
    pause().await;
    with(|world| {
        let keys: Vec<_> = key_of(&Envelope::open(&body).unwrap().delivery).into_iter().collect();
        keys.iter().for_each(|key| world.invariants.published(*key));
        let role = if queue == CopyQueue::Safety { QueueRole::Recheck } else { QueueRole::Due };
        world
            .broker
            .publish(Message { role, body, keys, redelivered: false }, now() + queue.delay());
        world.broker_changed.notify_one();
    });
    pause().await;
}

pub struct ModelReceivers {
    pub term: u64,
}

impl Sender for ModelReceivers {
    fn send<'a>(
        &'a self,
        settings: &'a Settings,
        delivery: &'a Delivery,
        reuse: Reuse,
        gate: Option<WriteGate<'a>>,
    ) -> BoxFuture<'a, Attempt> {
        Box::pin(async move {
            let name = delivery.endpoint.as_deref().unwrap();
            let Some(key) = key_of(delivery) else {
                let (_, verdict) = with(|world| world.answer(name[1..].parse().unwrap(), 1, reuse));
                return Attempt::new(verdict, AttemptDetail::default());
            };
            let endpoint = settings.config.endpoints.get(name).unwrap();
            let url = &endpoint.url.as_ref().unwrap().0;
            with(|world| {
                assert!(
                    now() >= world.lease_lost_until && self.term == world.term,
                    "Bounded repeats: {key:?} has a second sender"
                );
                world.invariants.check_receiver(key, url.path(), &world.scenario);
                world.invariants.request_started(key, delivery, &world.scenario);
            });
            let started = now();
            let mut attempt = if endpoint.retries_in_doubt() {
                let (took, verdict) = with(|world| world.answer(key.0, key.1, reuse));
                sleep(took).await;
                Attempt::new(verdict, AttemptDetail::default())
            } else {
                send_without_id(endpoint, delivery, key, gate).await
            };
            if with(|world| world.term) == self.term {
                with(|world| {
                    world.invariants.request_ended(key, delivery, attempt.verdict, &world.scenario)
                });
            }
            // As the real sender measures it, with any freeze.
            attempt.detail.duration_ms = Some((now() - started).as_millis() as u32);
            attempt
        })
    }
}

/// The daemon's own code judges the reply.
async fn send_without_id(
    endpoint: &Endpoint,
    delivery: &Delivery,
    key: Key,
    gate: Option<WriteGate<'_>>,
) -> Attempt {
    let connecting = with(|world| world.scenario.rng.u64(..60));
    sleep(Duration::from_millis(connecting)).await;
    if let Some(Err(why)) = OptionFuture::from(gate).await {
        return not_made(why);
    }
    let (needs, handling) = with(|world| {
        let handling = match world.scenario.endpoints[key.0].receiver {
            Receiver::Hobbyist => Handling::of_hobbyist(&mut world.scenario.rng),
            _ => Handling::WELL,
        };
        world.invariants.rewards.reached_its_server(key, handling);
        (world.work_for(key.0, key.1).0, handling)
    });
    let took = needs.min(TIMEOUT);
    sleep(took).await;
    let exchange = Exchange {
        endpoint,
        event: delivery.event().unwrap(),
        signer: endpoint.signer("", UnixMillis::now()),
        sent_to: &endpoint.url.as_ref().unwrap().0,
        is_get: true,
        took,
    };
    match handling.reply {
        _ if needs >= TIMEOUT => exchange.failed(&Failure::after_sending(FailureCause::Timeout)),
        None => exchange.failed(&Failure::after_sending(FailureCause::Closed)),
        Some((status, body)) => exchange.replied(&Reply {
            status,
            body: body.into(),
            complete: true,
            ..Reply::default()
        }),
    }
}

pub fn disk_delay() -> Duration {
    with(|world| world.scenario.slowest_commit.mul_f64(world.scenario.rng.f64().powi(3)))
}

impl World {
    pub fn publish(&mut self, body: String, keys: Vec<Key>) {
        let message =
            Message { role: QueueRole::Source, body: body.into(), keys, redelivered: false };
        self.broker.publish(message, now());
        self.broker_changed.notify_one();
    }

    /// `last_copied_at` is when the former leader last committed to PostgreSQL.
    pub fn begin_term(&mut self, last_copied_at: Duration) {
        self.term += 1;
        self.broker.close_channels();
        self.invariants.lost_last_commits(&self.broker, last_copied_at);
        // A frozen leader may still wait on the old one, and would take the next one's wake-up.
        self.broker_changed = Default::default();
    }

    /// How long a request takes, and how it ends.
    fn answer(&mut self, index: usize, event: usize, reuse: Reuse) -> (Duration, Verdict) {
        let (needs, accepts) = self.work_for(index, event);
        let endpoint = &self.scenario.endpoints[index];
        let may_be_stale = endpoint.receiver == Receiver::Flaky
            && endpoint.per_minute.is_none()
            && reuse == Reuse::Allowed;
        let verdict = match accepts {
            _ if needs >= TIMEOUT => Verdict::NoReply(FailureCause::Timeout),
            true => Verdict::Delivered(None),
            false if may_be_stale && self.scenario.rng.u8(..4) == 0 => Verdict::StaleConnection,
            false => Verdict::Retry,
        };
        (needs.min(TIMEOUT), verdict)
    }

    /// How long the receiver takes, and whether it accepts.
    fn work_for(&mut self, endpoint: usize, event: usize) -> (Duration, bool) {
        let quick = Duration::from_millis(self.scenario.rng.u64(20..120));
        match self.scenario.endpoints[endpoint].receiver {
            Receiver::Flaky => (quick, self.scenario.rng.bool()),
            Receiver::TurnsSlow(at) | Receiver::VeryQuickUntil(at) if now() > at => {
                (Duration::from_secs(8), true)
            }
            Receiver::VeryQuickUntil(_) => (Duration::from_millis(2), true),
            Receiver::Quick | Receiver::Hobbyist | Receiver::TurnsSlow(_) => (quick, true),
            Receiver::Slow(took) => (took, true),
            Receiver::Serial(each) => {
                let free_at = self.serial_free_at.entry(endpoint).or_default();
                *free_at = now().max(*free_at) + each;
                (*free_at - now(), true)
            }
            Receiver::DownUntil(at) => (quick, now() > at && !event.is_multiple_of(3)),
            Receiver::Dead => (Duration::MAX, false),
        }
    }
}
