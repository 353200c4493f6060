//! Publishes with confirms, in batches, and waits out whatever stands in the way.
//!
//! It has a connection of its own, because an alarm blocks a publishing connection whole.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::{Channel, Confirmation};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::message::Destination;
use super::timeout::{BROKER_CALL_TIMEOUT, with_call_timeout};
use super::{BrokerNodes, Connection, Error, OutgoingMessage, OwnQueue, QueueLayout, Result};
use crate::error::Problem;
use crate::fault::{Backoff, Fault};

const MAX_BATCH_MESSAGES: usize = 1024;

type PublishResult = std::result::Result<(), PublishError>;

/// Proof that the broker has taken a message.
pub struct Confirmed(());

#[derive(Clone)]
enum PublishError {
    Temporary(Problem),
    /// The broker will never take this message.
    Permanent(Problem),
}

struct PublishRequest {
    message: Arc<OutgoingMessage>,
    caller: oneshot::Sender<PublishResult>,
}

#[derive(Clone)]
pub struct Publisher {
    requests: mpsc::Sender<PublishRequest>,
    /// Publishes that have failed and are being tried again.
    retrying: Arc<AtomicUsize>,
    close: mpsc::Sender<()>,
    pub fault: Fault,
}

struct PublishChannel {
    connection: Connection,
    channel: Channel,
    declared: Vec<OwnQueue>,
}

struct Worker {
    nodes: BrokerNodes,
    layout: QueueLayout,
    link: Option<PublishChannel>,
    retrying: Arc<AtomicUsize>,
    fault: Fault,
}

/// Counts as one stuck publish until it is dropped.
struct RetryGuard<'a>(&'a AtomicUsize, &'a Fault);

impl<'a> RetryGuard<'a> {
    fn new(count: &'a AtomicUsize, fault: &'a Fault) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count, fault)
    }
}

impl Drop for RetryGuard<'_> {
    fn drop(&mut self) {
        if self.0.fetch_sub(1, Relaxed) == 1 {
            self.1.clear();
        }
    }
}

impl Publisher {
    /// Connects when there is something to publish.
    pub fn start(nodes: BrokerNodes, layout: QueueLayout) -> Self {
        let (requests, inbox) = mpsc::channel(MAX_BATCH_MESSAGES);
        let retrying = Arc::<AtomicUsize>::default();
        let fault = Fault::new("publishing works again");
        let (close, closing) = mpsc::channel(1);
        tokio::spawn(
            Worker { nodes, layout, link: None, retrying: retrying.clone(), fault: fault.clone() }
                .run(inbox, closing),
        );
        Self { requests, retrying, close, fault }
    }

    /// A model broker, which answers once it has taken the message.
    #[cfg(test)]
    pub fn model<F: Future<Output = ()> + Send + 'static>(
        take: impl Fn(OwnQueue, Vec<u8>) -> F + Send + 'static,
    ) -> Self {
        let (requests, mut inbox) = mpsc::channel(MAX_BATCH_MESSAGES);
        tokio::spawn(async move {
            while let Some(PublishRequest { message, caller }) = inbox.recv().await {
                let Destination::Own(queue) = message.destination else { continue };
                let taken = take(queue, message.body.clone());
                tokio::spawn(async move {
                    taken.await;
                    let _ = caller.send(Ok(()));
                });
            }
        });
        Self {
            requests,
            retrying: Arc::default(),
            close: mpsc::channel(1).0,
            fault: Fault::new(""),
        }
    }

    /// Says goodbye to the broker, which otherwise logs a warning for a dropped connection.
    pub async fn close(&self) {
        let _ = self.close.try_send(());
        let _ = timeout(Duration::from_secs(1), self.close.closed()).await;
    }

    /// Returns once the broker has confirmed the message, however long that takes. Fails only for
    /// one that is larger than the broker allows.
    pub async fn publish(
        &self,
        message: OutgoingMessage,
    ) -> std::result::Result<Confirmed, Problem> {
        let message = Arc::new(message);
        let mut backoff = Backoff::default();
        let mut retrying = None;
        loop {
            match self.submit(message.clone()).await {
                Ok(()) => return Ok(Confirmed(())),
                Err(PublishError::Permanent(problem)) => return Err(problem),
                Err(PublishError::Temporary(problem)) => self.fault.raise(problem),
            }
            retrying.get_or_insert_with(|| RetryGuard::new(&self.retrying, &self.fault));
            backoff.wait().await;
        }
    }

    /// One try, for a caller that must not make duplicates or wait.
    pub async fn try_publish(&self, message: OutgoingMessage) -> std::result::Result<(), Problem> {
        let verdict = self.submit(Arc::new(message)).await;
        verdict.map_err(|(PublishError::Temporary(problem) | PublishError::Permanent(problem))| {
            problem
        })
    }

    async fn submit(&self, message: Arc<OutgoingMessage>) -> PublishResult {
        let (caller, verdict) = oneshot::channel();
        let _ = self.requests.send(PublishRequest { message, caller }).await;
        verdict
            .await
            .unwrap_or_else(|_| Err(PublishError::Temporary(Error::Silent.problem("publish"))))
    }
}

impl Worker {
    async fn run(
        mut self,
        mut inbox: mpsc::Receiver<PublishRequest>,
        mut closing: mpsc::Receiver<()>,
    ) {
        let mut batch = Vec::new();
        loop {
            tokio::select! {
                1.. = inbox.recv_many(&mut batch, MAX_BATCH_MESSAGES) => {}
                _ = closing.recv() => break,
            }
            let verdicts = self
                .send(&batch)
                .await
                .unwrap_or_else(|problem| vec![Err(PublishError::Temporary(problem)); batch.len()]);
            for (request, verdict) in batch.drain(..).zip(verdicts) {
                let _ = request.caller.send(verdict);
            }
        }
        if let Some(link) = self.link {
            link.connection.close().await;
        }
    }

    async fn send(
        &mut self,
        batch: &[PublishRequest],
    ) -> std::result::Result<Vec<PublishResult>, Problem> {
        let mut link = self.link().await?;
        let verdicts = self.send_on(&mut link, batch).await;
        self.link = link.connection.is_open().then_some(link);
        verdicts
    }

    async fn link(&mut self) -> std::result::Result<PublishChannel, Problem> {
        let connection = match self.link.take() {
            Some(link) if link.connection.is_open() && link.channel.status().connected() => {
                return Ok(link);
            }
            Some(link) if link.connection.is_open() => link.connection,
            _ => self.nodes.connect("publisher").await?,
        };
        let open = async {
            let channel = connection.channel().await?;
            with_call_timeout(channel.confirm_select(ConfirmSelectOptions::default()))
                .await
                .map(|()| channel)
        };
        let channel = open.await.map_err(|error| error.problem("open a channel to publish on"))?;
        Ok(PublishChannel { connection, channel, declared: Vec::new() })
    }

    async fn send_on(
        &self,
        link: &mut PublishChannel,
        batch: &[PublishRequest],
    ) -> std::result::Result<Vec<PublishResult>, Problem> {
        for request in batch {
            let destination = &request.message.destination;
            if let Destination::Own(queue) = destination
                && !link.declared.contains(queue)
            {
                self.with_timeout(
                    &link.connection,
                    link.connection.declare_own(&self.layout, *queue),
                )
                .await
                .map_err(|error| self.problem(&error, destination))?;
                link.declared.push(*queue);
            }
        }
        let publishes =
            try_join_all(batch.iter().map(|request| self.publish(&link.channel, &request.message)));
        let confirms = match self.with_timeout(&link.connection, publishes).await {
            Ok(confirms) => confirms,
            // Our properties break no precondition, so this error means that a message is too large.
            Err(Error::Mismatch(words)) => return Ok(self.fail_largest(batch, words)),
            Err(error) => {
                // A late confirm or return must not be taken for one of the next batch's.
                link.connection.close().await;
                return Err(self.problem(&error, &batch[0].message.destination));
            }
        };
        // lapin attaches a return to whichever confirm comes next, so after one, none can be trusted.
        if let Some(returned) = confirms.iter().find_map(returned_from) {
            link.declared.clear();
            let lost = batch
                .iter()
                .map(|request| &request.message.destination)
                .find(|destination| self.name(destination) == returned);
            return Err(
                self.problem(&Error::NotFound, lost.unwrap_or(&batch[0].message.destination))
            );
        }
        if confirms.iter().any(Confirmation::is_nack) {
            // A quorum queue goes on refusing a channel that it has once refused, also when it has room.
            let _ = with_call_timeout(link.channel.close(200, "OK".into())).await;
        }
        let verdict = |(confirm, request): (&Confirmation, &PublishRequest)| {
            if confirm.is_ack() {
                Ok(())
            } else {
                Err(PublishError::Temporary(
                    self.problem(&Error::Refused, &request.message.destination),
                ))
            }
        };
        Ok(confirms.iter().zip(batch).map(verdict).collect())
    }

    /// The broker does not say which message is too large. The largest must be, so fail that one.
    fn fail_largest(&self, batch: &[PublishRequest], words: String) -> Vec<PublishResult> {
        let error = Error::TooLarge(words);
        let largest = batch.iter().map(|request| request.message.body.len()).max();
        let verdict = |PublishRequest { message, .. }: &PublishRequest| {
            let is_largest = Some(message.body.len()) == largest;
            let error_kind =
                if is_largest { PublishError::Permanent } else { PublishError::Temporary };
            Err(error_kind(self.problem(&error, &message.destination)))
        };
        batch.iter().map(verdict).collect()
    }

    async fn publish(&self, channel: &Channel, message: &OutgoingMessage) -> Result<Confirmation> {
        let queue = self.name(&message.destination);
        let [exchange, routing_key] = message.route().unwrap_or(["", &queue]);
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        Ok(channel
            .basic_publish(
                exchange.into(),
                routing_key.into(),
                options,
                &message.body,
                message.properties(),
            )
            .await?
            .await?)
    }

    /// A deadline that stands still during an alarm: a new connection would be blocked as well.
    async fn with_timeout<T>(
        &self,
        connection: &Connection,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut work = std::pin::pin!(work);
        let mut deadline = Instant::now() + BROKER_CALL_TIMEOUT;
        let mut retrying = None;
        loop {
            match timeout(Duration::from_millis(500), &mut work).await {
                Ok(done) => return done,
                Err(_) if !connection.is_open() => return Err(connection.lost().await),
                Err(_) if connection.is_blocked() => {
                    retrying.get_or_insert_with(|| RetryGuard::new(&self.retrying, &self.fault));
                    self.fault.raise(Error::Alarm.problem("publish"));
                    deadline = Instant::now() + BROKER_CALL_TIMEOUT;
                }
                Err(_) if Instant::now() > deadline => return Err(Error::Silent),
                Err(_) => {}
            }
        }
    }

    fn name(&self, destination: &Destination) -> String {
        match destination {
            Destination::Own(queue) => self.layout.name(*queue),
            Destination::Source(queue) => queue.clone(),
        }
    }

    fn problem(&self, error: &Error, destination: &Destination) -> Problem {
        let action = format!("publish to queue {:?}", self.name(destination));
        if matches!(destination, Destination::Own(_)) {
            error.own_queue_problem(&action)
        } else {
            error.problem(&action)
        }
    }
}

fn returned_from(confirm: &Confirmation) -> Option<&str> {
    match confirm {
        Confirmation::Ack(returned) | Confirmation::Nack(returned) => {
            returned.as_ref().map(|returned| returned.delivery.routing_key.as_str())
        }
        Confirmation::NotRequested => None,
    }
}
