//! The invariants, judged by what the model broker, the receivers and the log's file hold,
//! and never by what the daemon believes. Each failure starts with its invariant's name.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::broker::{Broker, Message};
use super::clock::now;
use super::postgres::Server;
use super::rewards::{Handling, Rewards};
use super::scenario::{GAPS, Key, NEW_OWNERS_PATH, Receiver, SECOND, Scenario, WITNESS, key_of};
use crate::delivery::{Delivery, DeliveryId, FailureCause, Reason, Status, Verdict};
use crate::engine::intake::routing::QueueRole;
use crate::store::Inspector;

/// A lane may hold back this long for its receiver's sake, or wait as long for a shared limit.
const LONGEST_WAIT_FOR_SHARE: Duration = Duration::from_secs(45);
const LONGEST_GAP: Duration = Duration::from_secs(60);
/// A copy that a freeze has delayed waits out the rest of its gap in the queues of 20 s and 1 s.
const HOPS_OF_LATE_COPY: usize = 2 + 19;

#[derive(Default)]
struct History {
    ids: HashSet<DeliveryId>,
    /// Requests that the receiver has accepted, or that ended in doubt.
    accepted: usize,
    requests: usize,
    publishes: usize,
    /// Replays, lost logs and second ids, each of which may start its schedule again.
    restarts: usize,
    /// Requests that a crash or a stale connection left with no result.
    interruptions: usize,
    is_open: bool,
    /// Of this leader's requests.
    ends: Vec<Duration>,
    /// Its next request goes out at once, in the same turn.
    met_stale_connection: bool,
    lost_its_copy: bool,
    /// Its source message was last routed while its endpoint was not in the config, and so was skipped.
    was_not_routed: bool,
    /// It ended in a log that has been lost since, or was lost together with its copy.
    is_written_off: bool,
    /// When it was cancelled or erased.
    stopped_at: Option<Duration>,
}

#[derive(Default)]
struct Lane {
    open: usize,
    last_start: Option<Duration>,
    /// Since when it has had nothing open, though it could have.
    idle_since: Duration,
}

#[derive(Default)]
pub struct Invariants {
    pub log: Option<Inspector>,
    pub rewards: Rewards,
    deliveries: HashMap<Key, History>,
    lanes: HashMap<usize, Lane>,
    /// By endpoint and server, since a pause stays with the server.
    paused_at: HashMap<(usize, Option<String>), Duration>,
    changed_at: HashMap<usize, Duration>,
    /// The witness's messages that have been handed over, and not yet been sent.
    witness_waits: HashMap<Key, Duration>,
    open_bytes: usize,
    /// A lane that has waited for a shared limit gets a moment to use the room.
    crowded_until: Duration,
    /// Crashes, lost channels, lags and the like, which may each cause a publish.
    upsets: usize,
    last_crash: Option<Duration>,
    pub clock_has_jumped: bool,
    /// The end of the last freeze, or of the last time without the lease.
    stood_still_until: Duration,
    /// What has piled up in the source queue meanwhile may take as long again to pass a small window.
    catches_up_until: Duration,
}

impl Invariants {
    fn log(&self) -> &Inspector {
        self.log.as_ref().unwrap()
    }

    fn statuses(&self, key: Key) -> Vec<(DeliveryId, Status)> {
        let ids = self.deliveries.get(&key).into_iter().flat_map(|history| &history.ids);
        let known: Vec<_> = ids.filter_map(|id| Some((*id, self.log().status(*id)?))).collect();
        if !known.is_empty() {
            return known;
        }
        let rows = self.log().rows_of(&format!("e{}", key.0));
        let of_key = rows.iter().filter(|row| key_of(&row.delivery) == Some(key));
        of_key.map(|row| (row.delivery.id, row.state.status)).collect()
    }

    pub fn handed_over(&mut self, message: &Message) {
        let due_to_be_sent = message.role != QueueRole::Recheck;
        for key in &message.keys {
            let history = self.deliveries.entry(*key).or_default();
            if key.0 == WITNESS && due_to_be_sent && !history.is_open && !message.redelivered {
                self.witness_waits.insert(*key, now());
            }
        }
    }

    /// The config may have changed since the message was handed over.
    pub fn is_being_routed(&mut self, keys: &[Key], scenario: &Scenario) {
        for key in keys {
            self.deliveries.entry(*key).or_default().was_not_routed =
                !scenario.endpoints[key.0].takes_its_events();
        }
    }

    pub fn acked(&mut self, message: &Message, broker: &Broker, postgres: Option<&Server>) {
        for key in &message.keys {
            if !broker.carries(*key) && !self.deliveries[key].lost_its_copy {
                let statuses = self.statuses(*key);
                let has_ended = |(id, status): &(DeliveryId, Status)| {
                    postgres
                        .map_or(status.is_terminal(), |postgres| postgres.has_confirmed_end(*id))
                };
                let history = self.deliveries.entry(*key).or_default();
                let was_skipped = message.role == QueueRole::Source && history.was_not_routed;
                assert!(
                    was_skipped || statuses.iter().any(has_ended),
                    "Safety: {key:?} left the broker as {statuses:?} at {:?}",
                    now()
                );
                // A cluster never loses its log.
                history.is_written_off |= was_skipped || postgres.is_none();
            }
            // It was surplus, or else has been sent.
            if self.upsets > 0 {
                self.witness_waits.remove(key);
            }
        }
    }

    pub fn published(&mut self, key: Key) {
        let history = self.deliveries.entry(key).or_default();
        history.publishes += 1;
        let rounds = now().as_secs() as usize / 3600;
        // For each request: to join the backlog, to leave the window, and to wait for a retry.
        let mut allowed = (1 + rounds + 3 * history.requests) * (1 + self.upsets);
        if !self.stood_still_until.is_zero() {
            allowed += HOPS_OF_LATE_COPY;
        }
        assert!(
            history.publishes <= allowed,
            "Quiet: {key:?} was published {} times",
            history.publishes
        );
    }

    /// `path` is that of the URL to which the request goes.
    pub fn check_receiver(&self, key: Key, path: &str, scenario: &Scenario) {
        assert!(path != NEW_OWNERS_PATH, "Right receiver: {key:?} went to the name's new owner");
        assert!(
            scenario.endpoints[key.0].takes_its_events()
                || !self.is_long_ago(self.changed_at.get(&key.0)),
            "Right receiver: routing no longer gives {key:?} to its endpoint"
        );
    }

    /// Whether a decision from before this time must have been carried out by now.
    fn is_long_ago(&self, time: Option<&Duration>) -> bool {
        time.is_none_or(|time| now() > self.stood_still_until.max(*time) + SECOND / 2)
    }

    fn paused_since(&self, index: usize, scenario: &Scenario) -> Option<&Duration> {
        self.paused_at.get(&(index, scenario.endpoints[index].server(index)))
    }

    pub fn request_started(&mut self, key: Key, delivery: &Delivery, scenario: &Scenario) {
        let at = now();
        let endpoint = &scenario.endpoints[key.0];
        // An erasure does not wait for a request that is about to start.
        let status = self.log().status(delivery.id);
        assert!(
            status == Some(Status::Sending) || self.log().is_erased(delivery.id),
            "Safety: {key:?} is unrecorded, as {status:?} at {at:?}"
        );
        if delivery.sequence().is_some() {
            assert!(
                !self.log().has_unfinished_earlier_step(delivery.id),
                "Safety: {key:?} is out of order"
            );
        }
        let stopped_at = self.deliveries.get(&key).and_then(|history| history.stopped_at);
        assert!(
            stopped_at.is_none_or(|at| !self.is_long_ago(Some(&at))),
            "Right receiver: {key:?} was cancelled or erased"
        );
        let history = self.deliveries.entry(key).or_default();
        history.ids.insert(delivery.id);
        history.requests += 1;
        let runs = 1 + history.restarts;
        let allowed =
            runs * (GAPS + 1 + usize::from(endpoint.has_probes())) + history.interruptions;
        assert!(
            history.requests <= allowed,
            "Bounded repeats: {key:?} is sent too often at {at:?}"
        );
        assert!(
            history.accepted + usize::from(history.is_open) < runs + history.interruptions,
            "Bounded repeats: {key:?} has arrived before, and is sent at {at:?}"
        );
        history.is_open = true;
        let is_same_turn = std::mem::take(&mut history.met_stale_connection);
        self.witness_waits.remove(&key);

        self.open_bytes += 2 * delivery.size();
        assert!(self.open_bytes <= 24 << 20, "Bounded memory: {} bytes are open", self.open_bytes);

        assert!(
            self.paused_since(key.0, scenario).is_none_or(|since| !self.is_long_ago(Some(since))),
            "Current settings: {key:?} is paused"
        );
        // A probe goes past the lane, and a freeze can bunch requests whose turns were apart.
        let has_limits = self.is_long_ago(self.changed_at.get(&key.0)) && !endpoint.has_probes();
        // Just after a change, requests still start whose turns came at the former rate.
        let changed_at = self.changed_at.get(&key.0).map(|at| *at + SECOND / 2);
        let upset_at = self.last_crash.max(changed_at).unwrap_or_default();
        let undisturbed_from = upset_at.max(self.stood_still_until + SECOND);
        let lane = self.lanes.entry(key.0).or_default();
        lane.open += 1;
        let last_start = if is_same_turn { None } else { lane.last_start.replace(at) };
        let last_start = last_start.filter(|last| *last > undisturbed_from);
        if has_limits {
            assert!(
                lane.open <= endpoint.concurrency,
                "Current settings: {key:?} is past its concurrency"
            );
            if let Some(last) = last_start {
                let gap = at - last + Duration::from_millis(10) + 4 * scenario.slowest_commit;
                assert!(
                    gap >= endpoint.spacing(),
                    "Current settings: {key:?} is past its rate at {at:?}"
                );
            }
        }
    }

    pub fn request_ended(
        &mut self,
        key: Key,
        delivery: &Delivery,
        verdict: Verdict,
        scenario: &Scenario,
    ) {
        let history = self.deliveries.entry(key).or_default();
        history.is_open = false;
        history.ends.push(now());
        history.accepted += usize::from(matches!(
            verdict,
            Verdict::Delivered(_) | Verdict::Suspect | Verdict::InDoubt
        ));
        history.met_stale_connection = verdict == Verdict::StaleConnection;
        history.interruptions += usize::from(
            history.met_stale_connection || verdict == Verdict::NoReply(FailureCause::Local),
        );
        self.open_bytes -= 2 * delivery.size();
        let lane = self.lanes.entry(key.0).or_default();
        lane.open -= 1;
        lane.idle_since = now();
        // After a crash, the receiver is still busy with requests that the daemon has forgotten.
        if matches!(scenario.endpoints[key.0].receiver, Receiver::Serial(_))
            && self.last_crash.is_none()
            && !self.changed_at.contains_key(&key.0)
        {
            assert!(
                matches!(verdict, Verdict::Delivered(_)),
                "Safety: {key:?} timed out in an accept queue"
            );
        }
    }

    /// To be called often while the daemon runs.
    pub fn check_waits(&mut self, scenario: &Scenario, broker: &Broker) {
        let at = now();
        if at <= self.stood_still_until + SECOND {
            self.witness_waits.clear();
            self.lanes.values_mut().for_each(|lane| lane.idle_since = at);
            return;
        }
        for (key, since) in &self.witness_waits {
            assert!(at - *since <= SECOND, "Isolation: {key:?} has waited since {since:?}");
        }
        if let Some(ready_at) = broker.first_ready_at(QueueRole::Source) {
            let is_stuck =
                ready_at > Duration::ZERO && at > ready_at.max(self.catches_up_until) + 8 * SECOND;
            assert!(!is_stuck, "Isolation: the source queue has stood since {ready_at:?}");
        }
        let waiting: HashSet<usize> = self
            .log()
            .endpoints_with_backlog()
            .iter()
            .filter_map(|name| name[1..].parse().ok())
            .collect();
        let open_to = |host| {
            let on_host =
                self.lanes.iter().filter(|(index, _)| scenario.endpoints[**index].host == host);
            on_host.map(|(_, lane)| lane.open).sum::<usize>()
        };
        let is_crowded = open_to(WITNESS) * 2 > scenario.max_open_per_host
            || self.lanes.values().map(|lane| lane.open).sum::<usize>() * 2 > scenario.max_open
            || self.open_bytes > 8 << 20;
        if is_crowded {
            self.crowded_until = at + 3 * SECOND;
        }
        for (index, endpoint) in scenario.endpoints.iter().enumerate() {
            let is_paused = self.paused_since(index, scenario).is_some();
            let lane = self.lanes.entry(index).or_default();
            if lane.open > 0 || !waiting.contains(&index) || is_paused {
                lane.idle_since = at;
            }
            let may_hold_back = at < self.crowded_until
                || !matches!(
                    endpoint.receiver,
                    Receiver::Quick | Receiver::Flaky | Receiver::DownUntil(_)
                );
            let limit = if may_hold_back { LONGEST_WAIT_FOR_SHARE } else { 3 * SECOND };
            let hold = if endpoint.can_end_in_doubt() { LONGEST_GAP } else { Duration::ZERO };
            assert!(
                at - lane.idle_since <= limit + hold + endpoint.spacing(),
                "Progress: e{index} has stood since {:?}: {endpoint:?}",
                lane.idle_since
            );
        }
    }

    pub fn set_paused(&mut self, index: usize, is_paused: bool, scenario: &Scenario) {
        let endpoint = (index, scenario.endpoints[index].server(index));
        if is_paused {
            self.paused_at.entry(endpoint).or_insert(now());
        } else {
            self.paused_at.remove(&endpoint);
        }
    }

    pub fn stands_still_until(&mut self, time: Duration) {
        self.upset();
        self.is_not_delivering_for(time - now());
    }

    pub fn is_not_delivering_for(&mut self, span: Duration) {
        let time = now() + span;
        self.stood_still_until = self.stood_still_until.max(time);
        self.catches_up_until = self.catches_up_until.max(now()) + 2 * span;
    }

    pub fn reconfigured(&mut self, endpoint: usize) {
        self.changed_at.insert(endpoint, now());
        self.lanes.entry(endpoint).or_default().idle_since = now();
    }

    pub fn upset(&mut self) {
        self.upsets += 1;
        self.witness_waits.clear();
    }

    pub fn lost_copies(&mut self, keys: &[Key]) {
        self.upset();
        for key in keys {
            let is_unknown = self.statuses(*key).is_empty();
            let history = self.deliveries.entry(*key).or_default();
            history.lost_its_copy = true;
            history.is_written_off |= is_unknown;
        }
    }

    pub fn replayed(&mut self, delivery: &Delivery) {
        self.upset();
        if let Some(key) = key_of(delivery) {
            let history = self.deliveries.entry(key).or_default();
            history.restarts += 1;
            self.rewards.replayed(key);
            history.stopped_at.take_if(|_| delivery.event().is_some());
            // Its message is long gone, so only the log has it.
            history.lost_its_copy = true;
        }
    }

    pub fn claimed(&mut self, key: Key) {
        let stopped_at = self.deliveries.get(&key).and_then(|history| history.stopped_at);
        assert_eq!(stopped_at, None, "Right receiver: {key:?} was cancelled or erased");
        self.rewards.reached_its_server(key, Handling::WELL);
    }

    /// It has been cancelled or erased.
    pub fn stopped(&mut self, delivery: &Delivery) {
        self.upset();
        self.deliveries.entry(key_of(delivery).unwrap()).or_default().stopped_at = Some(now());
    }

    pub fn crashed(&mut self, broker: &Broker) {
        for id in self.log().sending() {
            let sent = self.deliveries.values_mut().filter(|history| history.ids.contains(&id));
            sent.for_each(|history| history.interruptions += 1);
        }
        self.forget_process(broker.unacked.values());
    }

    /// A request may be repeated if it was open at the loss of the leader or of power, or ended within a second of that.
    pub fn lost_last_commits(&mut self, broker: &Broker, lost_at: Duration) {
        for history in self.deliveries.values_mut() {
            let recent = history.ends.drain(..).filter(|end| *end + SECOND >= lost_at).count();
            history.interruptions += recent + usize::from(history.is_open);
        }
        self.forget_process(broker.redelivered());
    }

    fn forget_process<'a>(&mut self, unacked: impl Iterator<Item = &'a Message>) {
        self.upset();
        self.last_crash = Some(now());
        self.open_bytes = 0;
        self.lanes.values_mut().for_each(|lane| lane.open = 0);
        // An event with no id may be given a second one.
        let with_many = unacked.filter(|message| message.keys.len() > 1);
        for key in with_many.flat_map(|message| &message.keys) {
            self.deliveries.entry(*key).or_default().restarts += 1;
        }
        self.deliveries.values_mut().for_each(|history| history.is_open = false);
    }

    pub fn lost_log(&mut self) {
        self.paused_at.clear();
        self.rewards.lost_log();
        for history in self.deliveries.values_mut() {
            history.restarts += 1;
            history.stopped_at = None;
            history.is_written_off |= history.lost_its_copy;
        }
    }

    pub fn check_end(&self, scenario: &Scenario) {
        let mut ended = HashSet::new();
        for row in self.log().all_rows() {
            let key = key_of(&row.delivery).unwrap();
            if scenario.endpoints[key.0].can_end_in_doubt() {
                self.rewards.check_end(key, &row.state);
            }
            // The wait for an endpoint that is out of the config goes by the time of day.
            let may_expire =
                matches!(scenario.endpoints[key.0].receiver, Receiver::Dead | Receiver::Hobbyist)
                    || (self.clock_has_jumped && self.changed_at.contains_key(&key.0));
            assert!(
                may_expire || row.state.reason != Some(Reason::Expired),
                "Termination: {key:?} expired"
            );
            let interruptions = self.deliveries.get(&key).map_or(0, |it| it.interruptions);
            assert!(
                self.upsets > 0 || row.state.interruptions as usize <= interruptions,
                "Progress: {key:?} was left as `sending` with no request"
            );
            ended.insert(key);
        }
        for (key, history) in &self.deliveries {
            assert!(ended.contains(key) || history.is_written_off, "Safety: {key:?} is lost");
        }
    }
}
