//! One queue's consumer, on a channel and with a prefetch window of its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::Channel;
use lapin::options::{BasicCancelOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::types::FieldTable;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::acker::Acker;
use super::publisher::Confirmed;
use super::timeout::with_call_timeout;
use super::window::Window;
use super::{Connection, Error, IncomingMessage, OwnQueue, Result};
use crate::delivery::ack::AckPermit;
use crate::store::Synced;

/// A quorum queue drops the acks that it has not yet logged when their channel closes.
const ACK_SETTLE_TIME: Duration = Duration::from_millis(300);

pub struct Consumer {
    queue: String,
    is_own_queue: bool,
    channel: Channel,
    stream: lapin::Consumer,
    acker: Arc<Acker>,
    acking: JoinHandle<Result<()>>,
    has_delivered: bool,
}

/// Acks one message. If it is dropped, the message returns to its queue when the channel closes.
pub struct AckHandle {
    tag: u64,
    pub window: Arc<dyn Window>,
}

impl AckHandle {
    pub fn new(tag: u64, window: Arc<dyn Window>) -> Self {
        Self { tag, window }
    }

    pub fn ack(self, _: AckPermit, _: Synced) {
        self.window.release(self.tag);
    }

    /// For a message that was published whole to another queue, and is in no log.
    pub fn ack_moved(self, _: Confirmed) {
        self.window.release(self.tag);
    }
}

impl Consumer {
    pub async fn start(
        connection: &Connection,
        queue: &str,
        own_queue: Option<OwnQueue>,
        prefetch: u16,
    ) -> Result<Self> {
        let channel = connection.channel().await?;
        with_call_timeout(channel.basic_qos(prefetch, BasicQosOptions::default())).await?;
        let consume = channel.basic_consume(
            queue.into(),
            "hookhop".into(),
            BasicConsumeOptions::default(),
            FieldTable::default(),
        );
        let stream = with_call_timeout(consume).await?;
        let acker = Acker::new(channel.clone(), prefetch);
        let acking = tokio::spawn(acker.clone().run());
        Ok(Self {
            queue: queue.to_owned(),
            is_own_queue: own_queue.is_some(),
            channel,
            stream,
            acker,
            acking,
            has_delivered: false,
        })
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<(IncomingMessage, AckHandle)> {
        let delivery = tokio::select! {
            biased;
            delivery = self.stream.next() => delivery.ok_or(Error::Cancelled)??,
            ended = &mut self.acking => return Err(ended.ok().and_then(Result::err).unwrap_or(Error::Silent)),
        };
        self.acker.hold(delivery.delivery_tag);
        self.has_delivered = true;
        let ack_handle = AckHandle::new(delivery.delivery_tag, self.acker.clone());
        Ok((IncomingMessage::new(&self.queue, self.is_own_queue, delivery), ack_handle))
    }

    /// No more messages come. Those that have come can still be acked.
    pub async fn cancel(&self) {
        let _ = with_call_timeout(
            self.channel.basic_cancel(self.stream.tag(), BasicCancelOptions::default()),
        )
        .await;
    }

    /// Sends the acks that are ready. Every other message returns to its queue.
    pub async fn close(self) {
        if self.has_delivered
            && self.acker.is_open()
            && self.acker.send(Instant::now()).await.is_ok()
        {
            sleep(ACK_SETTLE_TIME).await;
        }
        let _ = with_call_timeout(self.channel.close(200, "OK".into())).await;
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.acking.abort();
    }
}
