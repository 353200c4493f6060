//! A model of RabbitMQ: queues with TTLs, prefetch windows, and messages that come back unacked.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::scenario::Key;
use crate::broker::window::Crowding;
use crate::engine::intake::routing::QueueRole;
use crate::engine::upkeep::lost_log::RECHECK_PREFETCH;

#[derive(Clone)]
pub struct Message {
    pub role: QueueRole,
    pub body: Vec<u8>,
    pub keys: Vec<Key>,
    pub redelivered: bool,
}

#[derive(Default)]
pub struct Broker {
    /// For each role, by the time from which it can be handed over.
    queues: [BTreeMap<(Duration, u64), Message>; 3],
    pub unacked: BTreeMap<u64, Message>,
    unacked_by_role: [usize; 3],
    crowding: [Crowding; 3],
    prefetch: usize,
    /// How many messages carry each delivery.
    carriers: HashMap<Key, usize>,
    last_number: u64,
    /// Changes when the channels close.
    pub epoch: u64,
    pub due_lags_until: Duration,
}

impl Broker {
    pub fn new(prefetch: usize) -> Self {
        Self { prefetch, ..Self::default() }
    }

    pub fn publish(&mut self, message: Message, ready_at: Duration) {
        message.keys.iter().for_each(|key| *self.carriers.entry(*key).or_default() += 1);
        self.last_number += 1;
        self.queues[message.role as usize].insert((ready_at, self.last_number), message);
    }

    pub fn carries(&self, key: Key) -> bool {
        self.carriers.get(&key).is_some_and(|count| *count > 0)
    }

    fn unacked_in(&self, role: QueueRole) -> usize {
        self.unacked_by_role[role as usize]
    }

    pub fn has_room(&self, role: QueueRole) -> bool {
        let window =
            if role == QueueRole::Recheck { RECHECK_PREFETCH.into() } else { self.prefetch };
        self.unacked_in(role) < window
    }

    pub fn is_crowded(&self, role: QueueRole) -> bool {
        self.crowding[role as usize].is_crowded()
    }

    fn set_unacked(&mut self, role: QueueRole, count: usize) {
        self.unacked_by_role[role as usize] = count;
        self.crowding[role as usize].update(count, self.prefetch);
    }

    pub fn first_ready_at(&self, role: QueueRole) -> Option<Duration> {
        let (at, _) = *self.queues[role as usize].keys().next()?;
        Some(if role == QueueRole::Due { at.max(self.due_lags_until) } else { at })
    }

    pub fn hand_over(&mut self, role: QueueRole) -> Option<(u64, Message)> {
        let ((_, tag), message) = self.queues[role as usize].pop_first()?;
        self.set_unacked(role, self.unacked_in(role) + 1);
        self.unacked.insert(tag, message.clone());
        Some((tag, message))
    }

    pub fn ack(&mut self, tag: u64) -> Message {
        let message = self.unacked.remove(&tag).unwrap();
        self.set_unacked(message.role, self.unacked_in(message.role) - 1);
        self.forget(&message);
        message
    }

    fn forget(&mut self, message: &Message) {
        message.keys.iter().for_each(|key| *self.carriers.get_mut(key).unwrap() -= 1);
    }

    pub fn close_channels(&mut self) {
        self.epoch += 1;
        self.unacked_by_role = [0; 3];
        for (tag, message) in std::mem::take(&mut self.unacked) {
            let queue = &mut self.queues[message.role as usize];
            queue.insert((Duration::ZERO, tag), Message { redelivered: true, ..message });
        }
    }

    /// Purges the wait queues and the backlog queue, and returns the deliveries that they carried.
    pub fn lose_copies(&mut self) -> Vec<Key> {
        let lost = [QueueRole::Due, QueueRole::Recheck]
            .map(|role| std::mem::take(&mut self.queues[role as usize]));
        let lost: Vec<_> = lost.into_iter().flat_map(BTreeMap::into_values).collect();
        lost.iter().for_each(|message| self.forget(message));
        lost.into_iter().flat_map(|message| message.keys).collect()
    }

    /// As the daemon has them do when its log is new.
    pub fn bring_safety_copies_round(&mut self) {
        let queue = &mut self.queues[QueueRole::Recheck as usize];
        let all = std::mem::take(queue).into_iter();
        queue.extend(all.map(|((_, number), message)| ((Duration::ZERO, number), message)));
    }

    pub fn redelivered(&self) -> impl Iterator<Item = &Message> {
        self.queues.iter().flat_map(BTreeMap::values).filter(|message| message.redelivered)
    }

    pub fn is_empty(&self) -> bool {
        self.unacked.is_empty() && self.queues.iter().all(BTreeMap::is_empty)
    }
}
