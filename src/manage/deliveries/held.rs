//! Moves the held queue's messages to the due queue, for the daemon to judge anew.

use std::time::Duration;

use tokio::time::timeout;

use crate::broker::{
    self, BrokerNodes, Connection, Consumer, OutgoingMessage, OwnQueue, Publisher, QueueLayout,
};
use crate::config::Config;
use crate::error::Problem;

/// Held messages may be huge.
const PREFETCH: u16 = 2;

pub struct HeldQueue {
    pub connection: Connection,
    nodes: BrokerNodes,
    layout: QueueLayout,
}

impl HeldQueue {
    pub async fn connect(config: &Config) -> Result<Self, Problem> {
        let nodes = BrokerNodes::new(&config.broker)?;
        Ok(Self {
            connection: nodes.connect("replay").await?,
            nodes,
            layout: QueueLayout::of(config),
        })
    }

    pub async fn depth(&self) -> Result<usize, Problem> {
        match self.connection.depth(&self.layout.name(OwnQueue::Held)).await {
            Err(broker::Error::NotFound) => Ok(0),
            depth => Ok(depth.map_err(|error| self.unreadable(&error))? as usize),
        }
    }

    /// Takes no more than `most`, because what is still too large comes straight back.
    pub async fn replay(&self, most: usize, on_each: impl Fn()) -> Result<usize, Problem> {
        let held = self.layout.name(OwnQueue::Held);
        let consumer = Consumer::start(&self.connection, &held, Some(OwnQueue::Held), PREFETCH);
        let mut consumer = consumer.await.map_err(|error| self.unreadable(&error))?;
        let publisher = Publisher::start(self.nodes.clone(), self.layout.clone());
        let moving = async {
            for moved in 0..most {
                let Ok(next) = timeout(Duration::from_secs(5), consumer.next()).await else {
                    return Ok(moved);
                };
                let (message, ack_handle) = next.map_err(|error| self.unreadable(&error))?;
                let copy = if message.forwarded {
                    OutgoingMessage::forward(OwnQueue::DUE, message.raw, message.row)
                } else {
                    OutgoingMessage::own(OwnQueue::DUE, message.raw.bytes)
                };
                ack_handle.ack_moved(publisher.fault.or_fail(publisher.publish(copy)).await??);
                on_each();
            }
            Ok(most)
        };
        let moved = moving.await;
        consumer.close().await;
        publisher.close().await;
        moved
    }

    fn unreadable(&self, error: &broker::Error) -> Problem {
        error.own_queue_problem(&format!("read queue {:?}", self.layout.name(OwnQueue::Held)))
    }
}
