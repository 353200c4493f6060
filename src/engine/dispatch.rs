//! Gives the lanes a clock, and lets tasks wait in them.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{Notify, oneshot};
use tokio::time::timeout_at;

use crate::delivery::lanes::{LanePermit, Lanes, SharedLimits, Use};
use crate::delivery::{DeliveryId, Reason};
use crate::endpoint::Endpoint;
use crate::mutex::locked;

type Waiter = oneshot::Sender<Result<LanePermit, Reason>>;

pub struct Dispatcher {
    lanes: Mutex<Lanes<Waiter>>,
    earlier_tick_wanted: Notify,
    ticked: Notify,
}

/// A turn that gives itself back.
pub struct SendPermit {
    dispatcher: Arc<Dispatcher>,
    turn: Option<LanePermit>,
    used: Use,
}

impl Dispatcher {
    pub fn start(caps: SharedLimits) -> Arc<Self> {
        let dispatcher = Arc::new(Self {
            lanes: Mutex::new(Lanes::new(caps)),
            earlier_tick_wanted: Notify::new(),
            ticked: Notify::new(),
        });
        tokio::spawn(dispatcher.clone().keep_time());
        dispatcher
    }

    fn with<T>(&self, change: impl FnOnce(&mut Lanes<Waiter>, Instant) -> T) -> T {
        let mut lanes = locked(&self.lanes);
        let result = change(&mut lanes, Instant::now());
        // A waiter is gone only when the runtime is.
        lanes.answers().into_iter().for_each(|(waiter, answer)| _ = waiter.send(answer));
        if lanes.needs_earlier_tick() {
            self.earlier_tick_wanted.notify_one();
        }
        result
    }

    fn with_lane(
        &self,
        endpoint: &Endpoint,
        change: impl FnOnce(&mut Lanes<Waiter>, usize, Instant),
    ) {
        self.with(|lanes, now| {
            let lane = lanes.lane(&endpoint.name, &endpoint.host, endpoint.limits, now);
            change(lanes, lane, now);
        });
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let next = self.with(Lanes::tick);
            self.ticked.notify_one();
            match next {
                Some(at) => _ = timeout_at(at.into(), self.earlier_tick_wanted.notified()).await,
                None => self.earlier_tick_wanted.notified().await,
            }
        }
    }

    /// A turn, or the reason to park.
    pub async fn enter(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        id: DeliveryId,
    ) -> Result<SendPermit, Reason> {
        let (waiter, answer) = oneshot::channel();
        self.with_lane(endpoint, |lanes, lane, now| lanes.enter(lane, id, waiter, now));
        let turn = answer.await.unwrap_or(Err(Reason::EndpointBusy))?;
        Ok(SendPermit { dispatcher: self.clone(), turn: Some(turn), used: Use::None })
    }

    /// Waits until some lanes want parked deliveries back, and says how many.
    pub async fn wanted(&self) -> Vec<(Arc<str>, usize)> {
        loop {
            self.ticked.notified().await;
            let wanted = self.with(Lanes::wanted);
            if !wanted.is_empty() {
                return wanted;
            }
        }
    }

    pub fn recalled(&self, endpoint: &str, ids: impl IntoIterator<Item = DeliveryId>, more: bool) {
        self.with(|lanes, now| lanes.recalled(endpoint, ids, more, now));
    }

    pub fn note_backlog(&self, endpoint: &Endpoint) {
        self.with_lane(endpoint, |lanes, lane, _| lanes.note_backlog(lane));
    }

    pub fn set_paused(&self, endpoint: &Endpoint, paused: bool) {
        self.with_lane(endpoint, |lanes, lane, _| lanes.set_paused(lane, paused));
    }

    pub fn set_caps(&self, caps: SharedLimits) {
        self.with(|lanes, _| lanes.set_caps(caps));
    }

    pub fn clear(&self) {
        self.with(|lanes, _| lanes.clear());
    }

    pub fn open_requests(&self) -> usize {
        locked(&self.lanes).open_requests()
    }
}

impl SendPermit {
    pub fn end(mut self, used: Use) {
        self.used = used;
    }
}

impl Drop for SendPermit {
    fn drop(&mut self) {
        if let Some(turn) = self.turn.take() {
            self.dispatcher.with(|lanes, now| lanes.release(turn, self.used, now));
        }
    }
}
