//! hookhop's own queues. Their names and arguments are part of the stored format.

use std::sync::Arc;

use lapin::types::{AMQPValue, FieldTable};

use crate::config::Config;
use crate::delivery::{CopyQueue, WaitDelays};
use crate::time::{format_span, millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnQueue {
    Copies(CopyQueue),
    /// Where safety copies go when their hour is over.
    Recheck,
    Held,
}

#[derive(Clone, Debug, PartialEq)]
pub struct QueueLayout {
    pub prefix: Arc<str>,
    pub wait_delays: WaitDelays,
}

impl OwnQueue {
    pub const DUE: Self = Self::Copies(CopyQueue::Due);
    pub const SAFETY_COPIES: Self = Self::Copies(CopyQueue::Safety);
}

impl QueueLayout {
    pub fn of(config: &Config) -> Self {
        Self {
            prefix: config.broker.prefix.as_str().into(),
            wait_delays: config.wait_delays.clone(),
        }
    }

    /// A queue comes before those that dead-letter into it.
    pub fn queues(&self) -> impl Iterator<Item = OwnQueue> {
        let waits = self.wait_delays.delays().map(|delay| OwnQueue::Copies(CopyQueue::Wait(delay)));
        [OwnQueue::DUE, OwnQueue::Recheck, OwnQueue::SAFETY_COPIES]
            .into_iter()
            .chain(waits)
            .chain([OwnQueue::Held])
    }

    pub fn name(&self, queue: OwnQueue) -> String {
        let prefix = &self.prefix;
        match queue {
            OwnQueue::Copies(CopyQueue::Due) => format!("{prefix}.due"),
            OwnQueue::Copies(CopyQueue::Wait(delay)) => {
                format!("{prefix}.wait.{}", format_span(delay))
            }
            OwnQueue::Copies(CopyQueue::Safety) => format!("{prefix}.backlog"),
            OwnQueue::Recheck => format!("{prefix}.recheck"),
            OwnQueue::Held => format!("{prefix}.held"),
        }
    }

    pub(super) fn arguments(&self, queue: OwnQueue) -> FieldTable {
        let mut arguments = quorum_arguments();
        let mut set = |key: &str, value| _ = arguments.insert(key.into(), value);
        let text = |text: &str| AMQPValue::LongString(text.into());
        if let OwnQueue::Copies(waiting @ (CopyQueue::Wait(_) | CopyQueue::Safety)) = queue {
            let target =
                if queue == OwnQueue::SAFETY_COPIES { OwnQueue::Recheck } else { OwnQueue::DUE };
            set("x-message-ttl", AMQPValue::LongLongInt(millis(waiting.delay())));
            set("x-dead-letter-exchange", text(""));
            set("x-dead-letter-routing-key", text(&self.name(target)));
            // Without `reject-publish`, RabbitMQ silently ignores `at-least-once`.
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
