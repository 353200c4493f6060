//! Gives the scheduler a clock, and carries its actions to the tasks that wait for them.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout_at;
use tokio_util::task::TaskTracker;

use crate::broker::Window;
use crate::delivery::scheduler::{
    Action, BacklogLeft, Cooldown, LaneSettings, RequestEnd, RequestId, Scheduler, SharedRate,
    Waiter,
};
use crate::delivery::{Delivery, Reason};
use crate::engine::settings::EVENT_MEMORY_FACTOR;
use crate::engine::{CurrentSettings, Lease};
use crate::mutex::locked;
use crate::store::WritePriority;

const MAX_OPEN_PROBES: usize = 64;

/// Gets a turn, or the reason to join the backlog.
type Answer = oneshot::Sender<Result<RequestId, Reason>>;

pub struct Dispatcher {
    scheduler: Mutex<Scheduler<Answer>>,
    settings: CurrentSettings,
    lease: Lease,
    tasks: TaskTracker,
    /// Each entry counts as an open request, so the scheduler's limits bound this channel.
    backlog_turns: mpsc::UnboundedSender<RequestId>,
    timer_changed: Notify,
    /// Probes are for paused endpoints, so they do not go through a lane.
    probe_places: Arc<Semaphore>,
    /// Nor do tests. Each holds a token while it is open.
    pub tests: TaskTracker,
}

/// Permission to make one request. Dropping it frees its place in the lane.
pub struct SendPermit {
    dispatcher: Arc<Dispatcher>,
    request: Option<RequestId>,
    end: RequestEnd,
    pub endpoint: Arc<str>,
    pub room_for_event: usize,
    pub lane_is_slow: bool,
    pub follows_own_fault: bool,
    /// For the commit that comes before the request.
    pub priority: WritePriority,
}

/// Permits that the scheduler has given for sending from a backlog.
pub struct BacklogTurns(Arc<Dispatcher>, mpsc::UnboundedReceiver<RequestId>);

impl Dispatcher {
    pub fn start(
        settings: CurrentSettings,
        lease: Lease,
        tasks: TaskTracker,
    ) -> (Arc<Self>, BacklogTurns) {
        let (backlog_turns, turns) = mpsc::unbounded_channel();
        let scheduler = Mutex::new(Scheduler::new(settings.get().shared_limits()));
        let timer_changed = Notify::new();
        let this = Arc::new(Self {
            scheduler,
            settings,
            lease,
            tasks,
            backlog_turns,
            timer_changed,
            probe_places: Arc::new(Semaphore::new(MAX_OPEN_PROBES)),
            tests: TaskTracker::new(),
        });
        tokio::spawn(this.clone().tick_forever());
        tokio::spawn(this.clone().watch_settings());
        (this.clone(), BacklogTurns(this, turns))
    }

    fn with_scheduler(&self, event: impl FnOnce(&mut Scheduler<Answer>, Instant)) {
        let now = tokio::time::Instant::now().into_std();
        let mut scheduler = locked(&self.scheduler);
        let timer = scheduler.next_timer();
        scheduler.set_may_send(self.lease.is_held() && !self.tasks.is_closed(), now);
        event(&mut scheduler, now);
        // Sending on these channels fails only at shutdown.
        for action in scheduler.take_actions() {
            match action {
                Action::Send(waiter, request) => _ = waiter.send(Ok(request)),
                Action::JoinBacklog(waiter, reason) => _ = waiter.send(Err(reason)),
                Action::SendFromBacklog(request) => _ = self.backlog_turns.send(request),
            }
        }
        if scheduler.next_timer() != timer {
            self.timer_changed.notify_one();
        }
    }

    async fn tick_forever(self: Arc<Self>) {
        loop {
            self.tick();
            let next = locked(&self.scheduler).next_timer();
            match next {
                Some(at) => _ = timeout_at(at.into(), self.timer_changed.notified()).await,
                None => self.timer_changed.notified().await,
            }
        }
    }

    async fn watch_settings(self: Arc<Self>) {
        let mut changes = self.settings.subscribe();
        let mut applied = self.settings.get();
        while changes.changed().await.is_ok() {
            let settings = self.settings.get();
            let of_lane = |name: &str| settings.lane_settings(name);
            self.with_scheduler(|scheduler, now| {
                scheduler.settings_changed(settings.shared_limits(), of_lane, now)
            });
            // Freeing a large config takes a while.
            let old = std::mem::replace(&mut applied, settings);
            crate::store::blocking(move || drop(old)).await;
        }
    }

    /// Lets the scheduler see the time, a shutdown, and whether we still hold the prefix.
    pub fn tick(&self) {
        self.with_scheduler(Scheduler::time_passed);
    }

    /// A permit, or the reason to join the backlog. It must be awaited to its end, or the lane
    /// would lose a turn for good.
    pub async fn turn(
        self: &Arc<Self>,
        endpoint: &Arc<str>,
        settings: LaneSettings,
        delivery: &Delivery,
        window: &Arc<dyn Window>,
    ) -> Result<SendPermit, Reason> {
        let (reply_to, answer) = oneshot::channel();
        let bytes = EVENT_MEMORY_FACTOR * delivery.size();
        let order_key = delivery.order_key();
        let is_window_crowded = window.is_crowded();
        self.with_scheduler(|scheduler, since| {
            let waiter = Waiter { reply_to, bytes, order_key, since, is_window_crowded };
            scheduler.arrived(endpoint, settings, waiter);
        });
        let request = answer.await.unwrap_or(Err(Reason::EndpointBusy))?;
        Ok(self.permit(request))
    }

    fn permit(self: &Arc<Self>, request: RequestId) -> SendPermit {
        SendPermit {
            dispatcher: self.clone(),
            end: RequestEnd::NotMade,
            endpoint: request.endpoint.clone(),
            room_for_event: request.bytes / EVENT_MEMORY_FACTOR,
            lane_is_slow: request.lane_is_slow,
            follows_own_fault: request.follows_own_fault,
            priority: if request.is_urgent { WritePriority::Normal } else { WritePriority::Low },
            request: Some(request),
        }
    }

    pub fn backlog_grew(&self, endpoint: &Arc<str>) {
        if let Some(settings) = self.settings.get().lane_settings(endpoint) {
            self.with_scheduler(|scheduler, now| scheduler.backlog_grew(endpoint, settings, now));
        }
    }

    pub fn receiver_is_back(&self, endpoint: &Arc<str>) {
        self.with_scheduler(|scheduler, now| scheduler.receiver_is_back(endpoint, now));
    }

    pub fn set_pauses(&self, paused: &Arc<HashSet<Arc<str>>>) {
        self.with_scheduler(|scheduler, now| scheduler.pauses_changed(paused, now));
    }

    pub fn place_for_probe(&self) -> Option<OwnedSemaphorePermit> {
        self.probe_places.clone().try_acquire_owned().ok()
    }

    pub fn take_turn_for_probe(&self, rate: &SharedRate) -> bool {
        let mut has_turn = false;
        self.with_scheduler(|scheduler, now| has_turn = scheduler.take_turn_for_probe(rate, now));
        has_turn
    }

    pub fn open_requests(&self) -> usize {
        let probes = MAX_OPEN_PROBES - self.probe_places.available_permits();
        locked(&self.scheduler).open_requests() + probes + self.tests.len()
    }
}

impl BacklogTurns {
    pub async fn next(&mut self) -> Option<SendPermit> {
        self.1.recv().await.map(|request| self.0.permit(request))
    }
}

impl SendPermit {
    pub fn backlog_was_read(&self, event_size: usize, left: BacklogLeft) {
        let bytes = EVENT_MEMORY_FACTOR * event_size;
        if let Some(request) = &self.request {
            self.dispatcher.with_scheduler(|scheduler, now| {
                scheduler.backlog_was_read(request, bytes, left, now);
            });
        }
    }

    pub fn end(mut self, end: RequestEnd, cooldown: Option<Cooldown>) {
        if let Some((request, cooldown)) = self.request.as_ref().zip(cooldown) {
            self.dispatcher
                .with_scheduler(|scheduler, now| scheduler.cool_down(request, cooldown, now));
        }
        self.end = end;
    }
}

impl Drop for SendPermit {
    fn drop(&mut self) {
        if let Some(request) = self.request.take() {
            self.dispatcher
                .with_scheduler(|scheduler, now| scheduler.request_ended(request, self.end, now));
        }
    }
}
