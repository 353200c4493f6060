//! What the log keeps of a delivery, and the changes that the decisions are built from.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::diagnosis::Code;
use super::{
    CopyQueue, DeliveryId, FailureCause, MAX_RETRY_AFTER, Reason, Schedule, Status, WaitDelays,
};
use crate::event::{Event, EventLabels, Kind, MessageOrigin, RawMessage, Stage};
use crate::text::fold;
use crate::time::UnixMillis;

/// A copy or a result this late is taken for lost.
pub(super) const LATE_COPY_GRACE: Duration = Duration::from_secs(15);

/// A shorter value is in many ids by chance.
const MIN_TELLING_LENGTH: usize = 4;

/// What is delivered, and to whom.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delivery {
    #[serde(rename = "delivery_id")]
    pub id: DeliveryId,
    pub endpoint: Option<Arc<str>>,
    #[serde(flatten)]
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Payload {
    Event(Arc<Event>),
    /// A message that has no endpoint yet, and the event in it if it could be read. An erased
    /// delivery has this form too, with nothing but some labels.
    Unrouted {
        raw: Arc<RawMessage>,
        event: Option<Arc<Event>>,
        /// If not, what could be read of it.
        #[serde(default)]
        labels: Option<Arc<EventLabels>>,
    },
}

impl Delivery {
    pub fn routed(endpoint: Arc<str>, event: Arc<Event>) -> Self {
        let id = DeliveryId::of_event(Some(&endpoint), &event);
        Self { id, endpoint: Some(endpoint), payload: Payload::Event(event) }
    }

    pub fn event(&self) -> Option<&Event> {
        match &self.payload {
            Payload::Event(event) => Some(event),
            Payload::Unrouted { event, .. } => event.as_deref(),
        }
    }

    /// Whether the log has lost the event of a delivery in this state.
    pub fn is_damaged(&self, state: &State) -> bool {
        self.endpoint.is_some() && self.event().is_none() && !state.erased
    }

    /// The event's name, its id and its player, as far as they are known.
    pub fn labels(&self) -> [Option<&str>; 3] {
        match (&self.payload, self.event()) {
            (_, Some(event)) => [Some(&event.name), Some(&event.id), event.username()],
            (Payload::Unrouted { labels: Some(labels), .. }, None) => {
                [&labels.event, &labels.event_id, &labels.username].map(Option::as_deref)
            }
            _ => [None; 3],
        }
    }

    pub fn server_id(&self) -> Option<&str> {
        match (&self.payload, self.event()) {
            (_, Some(event)) => event.server_id.as_deref(),
            (Payload::Unrouted { labels, .. }, None) => labels.as_ref()?.server_id.as_deref(),
            (Payload::Event(_), None) => None,
        }
    }

    /// For a referral: the sequence that it is part of, and its place there.
    pub fn sequence(&self) -> Option<(DeliveryId, Stage)> {
        let event = self.event()?;
        let Kind::Referral(referral) = &event.kind else { return None };
        Some((DeliveryId::of_sequence(self.endpoint.as_deref()?, event)?, referral.stage))
    }

    /// Deliveries with the same key must go out in order.
    pub fn order_key(&self) -> Option<DeliveryId> {
        self.sequence().map(|(sequence, _)| sequence)
    }

    /// Keeps only its id, its endpoint, its server, and its event's name and id.
    pub fn erased(&self) -> Self {
        let [event, event_id, player] = self.labels();
        // A site may have made its id from the name or from an extra field. Of a message that
        // could not be read, those are not known.
        let is_neutral = |id: &&str| {
            let Some(event) = self.event() else { return false };
            let mut personal = player.into_iter().chain(event.extra().values().map(String::as_str));
            !personal
                .any(|value| value.len() >= MIN_TELLING_LENGTH && fold(id).contains(&fold(value)))
        };
        let labels = EventLabels {
            event: event.map(Into::into),
            event_id: event_id.filter(is_neutral).map(Into::into),
            server_id: self.server_id().map(Into::into),
            ..EventLabels::default()
        };
        let raw = RawMessage { origin: MessageOrigin::new("", UnixMillis(0)), bytes: Vec::new() };
        let payload =
            Payload::Unrouted { raw: raw.into(), event: None, labels: Some(labels.into()) };
        Self { id: self.id, endpoint: self.endpoint.clone(), payload }
    }

    /// About how much memory its event takes.
    pub fn size(&self) -> usize {
        match &self.payload {
            Payload::Event(event) => event.size(),
            Payload::Unrouted { raw, .. } => raw.bytes.len(),
        }
    }
}

/// How far a delivery has come. Each copy carries this, so that retries outlive the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// From 1; a replay starts the next.
    pub run: u32,
    /// Counted attempts in this run.
    pub attempts: u32,
    /// 0 is the source message, and each new copy has the next number.
    pub copy: u32,
    pub not_before: Option<UnixMillis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    pub status: Status,
    pub reason: Option<Reason>,
    pub progress: Progress,
    /// The broker has taken the copy in `progress`, and has not handed it back.
    pub confirmed: bool,
    pub status_code: Option<u16>,
    pub interruptions: u32,
    pub duplicates: u32,
    /// When to stop waiting: for a retry's copy, for an unusable endpoint, for a claim, or for a request's result.
    pub overdue_at: Option<UnixMillis>,
    pub unusable_since: Option<UnixMillis>,
    /// Made by `hookhop test`: one request with no copy, or one offer.
    pub one_shot: bool,
    /// See [`Reason::Redelivered`].
    pub redelivered: bool,
    /// It has been sent as a probe in this run, and will not be again.
    pub probed: bool,
    /// When its [offer](super::offer) began, moved on by the time for which it was withdrawn.
    pub offered_at: Option<UnixMillis>,
    /// When that was withdrawn or claimed.
    pub offer_ended_at: Option<UnixMillis>,
    /// Finds an offer by its player.
    pub player_hash: Option<i64>,
    /// Its player and its event are gone from the log, and must never be written again.
    pub erased: bool,
}

/// The settings that a decision depends on, and the time.
#[derive(Clone, Copy)]
pub struct RetryRules<'a> {
    pub now: UnixMillis,
    pub schedule: &'a Schedule,
    pub timeout: Duration,
    pub wait_delays: &'a WaitDelays,
}

/// A decision: commit `state` and `entries`, then do `next`.
#[derive(Clone, Debug, PartialEq)]
pub struct Transition {
    pub state: State,
    pub entries: Vec<AttemptEntry>,
    pub next: NextAction,
    /// False if the entries must not count towards the endpoint's health.
    pub is_about_endpoint: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextAction {
    Send,
    Publish(CopyQueue),
    /// Another task is working on the delivery. Ask again in a moment.
    Wait,
    Nothing,
}

/// A line of the attempt log.
#[derive(Clone, Debug, PartialEq)]
pub struct AttemptEntry {
    pub run: u32,
    /// `None` when no request was due.
    pub attempt: Option<u32>,
    pub status: Status,
    pub reason: Option<Reason>,
    pub detail: AttemptDetail,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct AttemptDetail {
    pub status_code: Option<u16>,
    pub duration_ms: Option<u32>,
    pub response: Option<String>,
    pub error: Option<String>,
    pub cause: Option<FailureCause>,
    pub location: Option<String>,
    /// The receiver's clock minus ours, from the reply's `Date`.
    pub clock_skew_s: Option<i64>,
    pub diagnosis: Option<Code>,
    /// The URL that was called, masked. It is kept only where there is a diagnosis.
    pub url: Option<String>,
}

impl AttemptDetail {
    pub fn error(words: impl Into<String>) -> Self {
        Self { error: Some(words.into()), ..Self::default() }
    }
}

impl State {
    pub const NEW: Self = Self {
        status: Status::Pending,
        reason: None,
        progress: Progress { run: 1, attempts: 0, copy: 0, not_before: None },
        confirmed: false,
        status_code: None,
        interruptions: 0,
        duplicates: 0,
        overdue_at: None,
        unusable_since: None,
        one_shot: false,
        redelivered: false,
        probed: false,
        offered_at: None,
        offer_ended_at: None,
        player_hash: None,
        erased: false,
    };

    /// A test that failed is no delivery that was given up, so the counts leave it out.
    pub fn is_in_totals(&self) -> bool {
        !self.one_shot || self.status == Status::Delivered
    }

    /// Whether it waits for nothing but its lane.
    pub fn is_in_backlog(&self) -> bool {
        self.status == Status::Pending
            && !self.reason.is_some_and(|reason| Reason::OUTSIDE_BACKLOG.contains(&reason))
    }

    /// No message starts it again.
    pub fn is_cancelled(&self) -> bool {
        self.reason == Some(Reason::Cancelled) || self.erased
    }

    pub fn is_on_offer(&self) -> bool {
        self.reason == Some(Reason::AwaitingClaim)
    }

    pub(super) fn needs_copy(&self, copy: u32) -> bool {
        !self.status.is_terminal() && self.progress.copy == copy
    }

    /// The broker has taken `copy`. Changes nothing if the delivery has moved on meanwhile.
    pub fn confirm(mut self, copy: u32, queue: CopyQueue, now: UnixMillis) -> Self {
        if self.needs_copy(copy) {
            self.confirmed = true;
            if self.status == Status::Failed {
                self.overdue_at = Some(now + queue.delay() + LATE_COPY_GRACE);
            }
        }
        self
    }

    pub(super) fn next_run(self) -> Self {
        let progress = Progress {
            run: self.progress.run.saturating_add(1),
            copy: self.progress.copy,
            ..Self::NEW.progress
        };
        Self { progress, duplicates: self.duplicates, redelivered: self.redelivered, ..Self::NEW }
    }

    pub fn has_tried(&self) -> bool {
        self.progress.attempts > 0 || self.interruptions > 0
    }

    pub fn copy_queue(&self, rules: &RetryRules<'_>) -> CopyQueue {
        if self.status != Status::Failed {
            return CopyQueue::Safety;
        }
        rules.wait_delays.route(self.wait_left(rules))
    }

    /// Until its retry. A time that is further off than any wait comes from a clock that was wrong.
    pub(super) fn wait_left(&self, rules: &RetryRules<'_>) -> Duration {
        let longest = rules.wait_delays.longest_wait().max(MAX_RETRY_AFTER);
        let left = self.progress.not_before.map(|at| at.since(rules.now));
        left.filter(|left| *left <= longest).unwrap_or_default()
    }
}

impl Transition {
    pub fn stay(state: State) -> Self {
        Self { state, entries: Vec::new(), next: NextAction::Nothing, is_about_endpoint: true }
    }

    pub(super) fn mark(mut self, status: Status, reason: Option<Reason>) -> Self {
        self.state.status = status;
        self.state.reason = reason;
        self
    }

    pub fn send(mut self, rules: &RetryRules<'_>) -> Self {
        self.state.progress.not_before = None;
        self.state.overdue_at = Some(rules.now + rules.timeout + LATE_COPY_GRACE);
        self.state.unusable_since = None;
        self.next = NextAction::Send;
        self.mark(Status::Sending, None)
    }

    /// Commits to the next copy, which goes wherever the state says that it must wait.
    pub(super) fn publish(self, rules: &RetryRules<'_>) -> Self {
        let mut change = self.outdate_copy();
        let queue = change.state.copy_queue(rules);
        if change.state.status == Status::Failed {
            change.state.overdue_at = Some(rules.now + queue.delay() + LATE_COPY_GRACE);
        }
        change.next = NextAction::Publish(queue);
        change
    }

    pub(super) fn outdate_copy(mut self) -> Self {
        self.state.progress.copy = self.state.progress.copy.saturating_add(1);
        self.state.confirmed = false;
        self
    }

    /// Makes it wait in the log, for its lane or for what `reason` names.
    pub(super) fn pend(mut self, reason: Option<Reason>) -> Self {
        self.state.progress.not_before = None;
        self.state.overdue_at = None;
        self.state.unusable_since = None;
        self.mark(Status::Pending, reason)
    }

    pub(super) fn retry_in(
        mut self,
        gap: Duration,
        reason: Reason,
        rules: &RetryRules<'_>,
    ) -> Self {
        self.state.progress.not_before = Some(rules.now + gap);
        self.mark(Status::Failed, Some(reason)).publish(rules)
    }

    pub(super) fn finish(mut self, status: Status, reason: Option<Reason>) -> Self {
        self.state.progress.not_before = None;
        self.state.overdue_at = None;
        self.next = NextAction::Nothing;
        self.mark(status, reason)
    }

    /// Logs the state as it now stands.
    pub(super) fn log(mut self, attempt: Option<u32>, mut detail: AttemptDetail) -> Self {
        let State { status, reason, progress, redelivered, .. } = self.state;
        if redelivered {
            let words =
                "redelivered: the message had no id, so an earlier row may be the same event";
            detail.error =
                Some(detail.error.map_or(words.into(), |error| format!("{error} ({words})")));
        }
        self.entries.push(AttemptEntry { run: progress.run, attempt, status, reason, detail });
        self
    }

    /// Logs a request whose result is unknown. It uses no attempt.
    pub(super) fn log_interruption(self, detail: AttemptDetail) -> Self {
        self.log_uncounted(Reason::Interrupted, detail)
    }

    /// Marks it as failed, and logs a request that uses no attempt.
    pub(super) fn log_uncounted(self, reason: Reason, detail: AttemptDetail) -> Self {
        let attempt = self.state.progress.attempts.saturating_add(1);
        self.mark(Status::Failed, Some(reason)).log(Some(attempt), detail)
    }

    /// Logs the request of a row that another process has left `sending`.
    pub(super) fn log_lost_request(mut self) -> Self {
        if self.state.status != Status::Sending {
            return self;
        }
        self.state.interruptions = self.state.interruptions.saturating_add(1);
        self.log_interruption(AttemptDetail::error(
            "hookhop stopped before it recorded a result; if the receiver gets an id, the request may have arrived",
        ))
    }
}
