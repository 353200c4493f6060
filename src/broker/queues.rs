//! hookhop's own queues. Their names and arguments are part of the stored format.

use std::sync::Arc;

use lapin::types::{AMQPValue, FieldTable};

use crate::config::Config;
use crate::delivery::{Ladder, Route};
use crate::time::{millis, spell};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnQueue {
    Route(Route),
    Held,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    pub prefix: Arc<str>,
    pub ladder: Ladder,
}

impl OwnQueue {
    pub const DUE: Self = Self::Route(Route::Due);
}

impl Topology {
    pub fn of(config: &Config) -> Self {
        Self { prefix: config.broker.prefix.as_str().into(), ladder: config.ladder.clone() }
    }

    /// The due queue comes first, since the wait queues dead-letter into it.
    pub fn queues(&self) -> impl Iterator<Item = OwnQueue> {
        let routes =
            [Route::Due, Route::Parked].into_iter().chain(self.ladder.rungs().map(Route::Wait));
        routes.map(OwnQueue::Route).chain([OwnQueue::Held])
    }

    pub fn name(&self, queue: OwnQueue) -> String {
        let prefix = &self.prefix;
        match queue {
            OwnQueue::Route(Route::Due) => format!("{prefix}.due"),
            OwnQueue::Route(Route::Wait(delay)) => format!("{prefix}.wait.{}", spell(delay)),
            OwnQueue::Route(Route::Parked) => format!("{prefix}.parked"),
            OwnQueue::Held => format!("{prefix}.held"),
        }
    }

    pub(super) fn arguments(&self, queue: OwnQueue) -> FieldTable {
        let mut arguments = quorum_arguments();
        let mut set = |key: &str, value| _ = arguments.insert(key.into(), value);
        let text = |text: &str| AMQPValue::LongString(text.into());
        if let OwnQueue::Route(route @ (Route::Wait(_) | Route::Parked)) = queue {
            set("x-message-ttl", AMQPValue::LongLongInt(millis(route.delay())));
            set("x-dead-letter-exchange", text(""));
            set("x-dead-letter-routing-key", text(&self.name(OwnQueue::DUE)));
            // Without the second, RabbitMQ silently ignores the first.
            set("x-dead-letter-strategy", text("at-least-once"));
            set("x-overflow", text("reject-publish"));
        }
        arguments
    }
}

pub(super) fn quorum_arguments() -> FieldTable {
    let mut arguments = no_delivery_limit();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    arguments
}

/// RabbitMQ 4 drops a message after 20 requeues by default, and 3.10 reads its "-1" as "at once".
pub(super) fn no_delivery_limit() -> FieldTable {
    let mut arguments = FieldTable::default();
    arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
    arguments
}
