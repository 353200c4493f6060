//! Creates a source queue, and finds out whether an existing one can lose messages.
//!
//! AMQP has no way to ask how a queue was declared. So we make requests that the broker must
//! refuse, and read the reason. None of them can create, change or delete a queue.

use lapin::ExchangeKind;
use lapin::options::{BasicConsumeOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};

use super::error::Limit;
use super::queues::{no_delivery_limit, quorum_arguments};
use super::timeout::with_call_timeout;
use super::{Connection, Error, Result};
use crate::error::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceFlaw {
    Stream,
    AutoDelete,
    NotDurable,
    Expires,
}

impl SourceFlaw {
    pub fn problem(self, queue: &str) -> Problem {
        let (what, hint) = match self {
            Self::Stream => (
                "is a stream, which keeps no place for a consumer, so events published while hookhop is down would never be sent",
                "bind a quorum or classic queue to the same exchange, and name that in sources.queue",
            ),
            Self::AutoDelete => (
                "is auto-delete, so the broker deletes it and its messages as soon as hookhop stops",
                "have its producer declare it without auto-delete, or bind a new durable queue to the same exchange",
            ),
            Self::NotDurable => (
                "is not durable, so a restart of the broker deletes it and its messages",
                "have its producer declare it durable",
            ),
            Self::Expires => (
                "has x-expires, so the broker deletes it and its messages if hookhop is down for that long",
                "have its producer declare it without x-expires",
            ),
        };
        let what = format!("queue {queue:?} {what}");
        if self == Self::Stream { Problem::config(what, hint) } else { Problem::new(what, hint) }
    }
}

/// A consumer that polls with `basic.get`, as Symfony Messenger does, is not counted as one.
pub fn poller_notice(queue: &str) -> String {
    format!(
        "a sender that polls queue {queue:?} with basic.get, as Symfony Messenger does, cannot be seen from here; hint: such a poller shows as a \"Get\" rate on the queue's management page"
    )
}

pub fn uncounted_consumers(queue: &str) -> String {
    format!(
        "the broker will not say whether queue {queue:?} has another consumer; hint: run `rabbitmqctl list_queues name consumers`"
    )
}

impl Connection {
    /// For a queue that is known to be missing. It gets the vhost's default type and no arguments, so
    /// that a producer can declare it too. If that type is a stream, it is a quorum queue.
    /// Returns a warning, if there is one.
    pub async fn create_source(&self, queue: &str) -> Result<Option<Problem>> {
        let create = |arguments| self.declare(queue, QueueDeclareOptions::durable(), arguments);
        // No type takes both arguments, and the refusal names the default type.
        let mut impossible = no_delivery_limit();
        impossible.insert("x-max-age".into(), AMQPValue::LongString("1D".into()));
        let refusal = match create(impossible).await {
            Err(Error::Mismatch(words)) => words,
            other => return other.map(|_| None),
        };
        if refusal.ends_with("rabbit_stream_queue") {
            return create(quorum_arguments()).await.map(|_| None);
        }
        create(FieldTable::default()).await?;
        Ok(refusal.ends_with("rabbit_quorum_queue").then(|| {
            Problem::new(
                format!("queue {queue:?} was created as a quorum queue, which on RabbitMQ 4 drops a message after 20 redeliveries"),
                "raise its delivery-limit with a policy, as docs/queues.md shows",
            )
        }))
    }

    /// A new exchange that routes every key to `queue`, for [`Self::delete_exchange`] to remove.
    pub async fn exchange_into(
        &self,
        queue: &str,
        prefix: &str,
    ) -> std::result::Result<String, Problem> {
        let name = format!("{prefix}.publish.{}", uuid::Uuid::new_v4().simple());
        let exchange = name.as_str();
        let declare_and_bind = |channel: lapin::Channel| async move {
            let options = ExchangeDeclareOptions { auto_delete: true, ..Default::default() };
            channel
                .exchange_declare(
                    exchange.into(),
                    ExchangeKind::Fanout,
                    options,
                    Default::default(),
                )
                .await?;
            channel
                .queue_bind(
                    queue.into(),
                    exchange.into(),
                    "".into(),
                    Default::default(),
                    Default::default(),
                )
                .await
        };
        if let Err(error) = self.call(declare_and_bind).await {
            self.delete_exchange(&name).await;
            let hint =
                "name an exchange that is bound to the queue with --exchange, or use --dry-run";
            let what =
                format!("cannot bind an exchange to queue {queue:?} for the routing key: {error}");
            return Err(Problem::new(what, hint));
        }
        Ok(name)
    }

    pub async fn delete_exchange(&self, name: &str) {
        let delete = |channel: lapin::Channel| async move {
            channel.exchange_delete(name.into(), Default::default()).await
        };
        let _ = self.call(delete).await;
    }

    /// `None` if the broker will not say. A missing queue has none.
    pub async fn consumer_count(&self, queue: &str) -> Option<u32> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let ask = |channel: lapin::Channel| async move {
            channel.queue_declare(queue.into(), options, FieldTable::default()).await
        };
        match self.call(ask).await {
            Ok(found) => Some(found.consumer_count()),
            Err(Error::NotFound) => Some(0),
            Err(_) => None,
        }
    }

    /// As far as our rights let us find out. A missing queue has none.
    pub async fn source_flaws(&self, queue: &str) -> Result<Vec<SourceFlaw>> {
        let mut flaws = Vec::new();
        let mut options = QueueDeclareOptions::durable();
        // The broker compares an existing queue's arguments, and names the first that differs.
        // It checks a new queue's, and no queue can be made with this one.
        let mut arguments = FieldTable::default();
        arguments.insert("x-expires".into(), AMQPValue::LongInt(0));
        loop {
            let words = match self.declare(queue, options, arguments.clone()).await {
                Err(Error::Mismatch(words)) => words,
                Err(Error::Denied(_)) => break,
                Ok(_) | Err(Error::Locked | Error::NotFound | Error::AtLimit(Limit::Queues, _)) => {
                    return Ok(flaws);
                }
                Err(error) => return Err(error),
            };
            let differing = words.split_once("inequivalent arg '").map(|(_, rest)| rest);
            match differing.and_then(|rest| rest.split_once('\'')) {
                Some(("durable", _)) if options.durable => {
                    flaws.push(SourceFlaw::NotDurable);
                    options.durable = false;
                }
                Some(("auto_delete", _)) if !options.auto_delete => {
                    flaws.push(SourceFlaw::AutoDelete);
                    options.auto_delete = true;
                }
                Some(("x-expires", rest)) => {
                    if rest.contains("but current is '") {
                        flaws.push(SourceFlaw::Expires);
                    }
                    return Ok(flaws);
                }
                Some(_) => break,
                None => return Ok(flaws),
            }
        }
        if self.is_stream(queue).await? {
            flaws.push(SourceFlaw::Stream);
        }
        Ok(flaws)
    }

    /// Needs only the right to read. Other queues refuse the offset, and a stream refuses a
    /// consumer with no prefetch limit.
    async fn is_stream(&self, queue: &str) -> Result<bool> {
        let channel = self.channel().await?;
        let mut arguments = FieldTable::default();
        arguments.insert("x-stream-offset".into(), AMQPValue::LongString("next".into()));
        let options = BasicConsumeOptions::default();
        match with_call_timeout(channel.basic_consume(
            queue.into(),
            "hookhop".into(),
            options,
            arguments,
        ))
        .await
        {
            Err(Error::Mismatch(words)) => Ok(words.contains("consumer prefetch count is not set")),
            Err(
                Error::Denied(_) | Error::NotFound | Error::Locked | Error::ConsumedExclusively,
            ) => Ok(false),
            Err(error) => Err(error),
            // A broker with a default prefetch limit lets us consume the stream, from its end.
            Ok(_) => with_call_timeout(channel.close(200, "OK".into())).await.map(|()| true),
        }
    }
}
