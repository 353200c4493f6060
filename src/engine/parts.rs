//! Joins the parts that deliver: the scheduler, the pipeline and maintenance. The daemon and the
//! simulation both start them from here.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use super::intake::direct_to_backlog::DirectToBacklog;
use super::intake::unpack::{MAX_UNPACKED_DELIVERIES, Unpacker};
use super::record::Committer;
use super::send::copies::Copies;
use super::send::requests::Requests;
use super::send::sender::Sender;
use super::upkeep::maintenance::Maintenance;
use super::{CurrentSettings, Dispatcher, Lease, Metrics, Pipeline, features};
use crate::broker::Publisher;
use crate::cluster::Prefix;
use crate::store::Log;

pub struct DeliveryParts {
    pub dispatcher: Arc<Dispatcher>,
    pub pipeline: Arc<Pipeline>,
    pub maintenance: Arc<Maintenance>,
}

impl DeliveryParts {
    /// Nothing is sent until [`Maintenance::start`] has run.
    pub fn new(
        settings: CurrentSettings,
        log: Log,
        publisher: Publisher,
        sender: Box<dyn Sender>,
        lease: Lease,
        metrics: Metrics,
        tasks: TaskTracker,
    ) -> Self {
        let lease = lease.with_log(log.clone());
        let (dispatcher, backlog_turns) =
            Dispatcher::start(settings.clone(), lease.clone(), tasks.clone());
        let committer = Arc::new(Committer::new(log, settings, dispatcher.clone(), metrics, tasks));
        let copies = Arc::new(Copies::new(publisher.clone(), committer.clone()));
        let requests = Arc::new(Requests {
            sender,
            committer: committer.clone(),
            copies: copies.clone(),
            lease: lease.clone(),
            open: Default::default(),
            spacing: Default::default(),
        });
        tokio::spawn(requests.clone().serve_backlogs(backlog_turns));
        features::start(&requests);
        let maintenance = Arc::new(Maintenance {
            committer: committer.clone(),
            copies: copies.clone(),
            lease,
            open: requests.open.clone(),
            scan_done: Default::default(),
        });
        let pipeline = Arc::new(Pipeline {
            unpacker: Unpacker {
                committer: committer.clone(),
                publisher,
                generated_ids: Default::default(),
                room: Semaphore::new(MAX_UNPACKED_DELIVERIES),
            },
            direct: DirectToBacklog::new(committer.clone(), copies.clone()),
            committer,
            requests,
            copies,
        });
        Self { dispatcher, pipeline, maintenance }
    }

    /// What a leader tells its standbys.
    pub fn prefix(&self) -> Prefix {
        let Requests { lease, open, committer, .. } = &*self.pipeline.requests;
        let is_reconnecting = lease.was_renewed_lately() && !committer.tasks.is_closed();
        if lease.holds_prefix() {
            Prefix::Held
        } else if is_reconnecting || !open.is_empty() {
            Prefix::Awaited
        } else {
            Prefix::NotHeld
        }
    }
}
