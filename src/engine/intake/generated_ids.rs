//! Remembers the id that each message with none of its own was given. If the broker takes the message
//! back and hands it out again, it gets the same one. That holds also after its ack, which may be lost.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::routing::new_event_id;
use crate::broker::{IncomingMessage, Window};
use crate::delivery::DeliveryId;
use crate::mutex::locked;

/// Past this many, those are forgotten whose message another consumer may have taken.
const MAX_REMEMBERED: usize = 20_000;

/// More than the acks that a lost connection can take with it.
const MAX_ACKED_REMEMBERED: usize = 20_000;
/// An older ack has arrived, and an equal message is then another event.
const ACK_MAY_BE_LOST_FOR: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct GeneratedIds(Mutex<Remembered>);

#[derive(Default)]
struct Remembered {
    /// By the hash of the message. Equal messages are separate events, so each has an entry.
    unacked: HashMap<DeliveryId, Vec<Entry>>,
    /// `None` for a message that has had an equal one, since a redelivery could be either.
    acked: HashMap<DeliveryId, Option<(Instant, Entry)>>,
    oldest_acked_first: VecDeque<DeliveryId>,
}

struct Entry {
    id: String,
    may_be_second: bool,
    window: Arc<dyn Window>,
}

pub struct GeneratedId {
    hash: DeliveryId,
    pub id: String,
    /// The message was handed out before, to a process that may have given it another id.
    pub may_be_second: bool,
}

impl GeneratedIds {
    pub fn id_for(&self, message: &IncomingMessage, window: &Arc<dyn Window>) -> GeneratedId {
        let hash = DeliveryId::of_unreadable(&message.raw);
        let Remembered { unacked, acked, .. } = &mut *locked(&self.0);
        if unacked.len() > MAX_REMEMBERED {
            unacked.retain(|_, entries| entries.iter().any(|entry| entry.window.is_open()));
        }
        let entries = unacked.entry(hash).or_default();
        let is_its_own = |entry: &Entry| message.redelivered && !entry.window.is_open();
        let mut known = entries.iter().position(is_its_own).map(|place| entries.swap_remove(place));
        let may_be_lost = |(at, entry): &(Instant, Entry)| {
            at.elapsed() < ACK_MAY_BE_LOST_FOR && is_its_own(entry)
        };
        if known.is_none() && acked.get(&hash).and_then(Option::as_ref).is_some_and(may_be_lost) {
            known = acked.remove(&hash).flatten().map(|(_, entry)| entry);
        } else if let Some(earlier) = acked.get_mut(&hash) {
            *earlier = None;
        }
        // Keep the first answer: the rows that must carry it may not have been written yet.
        let may_be_second = known.as_ref().map_or(message.redelivered, |known| known.may_be_second);
        let id = known.map_or_else(new_event_id, |known| known.id);
        entries.push(Entry { id: id.clone(), may_be_second, window: window.clone() });
        GeneratedId { hash, id, may_be_second }
    }

    pub fn note_ack(&self, generated: &GeneratedId) {
        let Remembered { unacked, acked, oldest_acked_first } = &mut *locked(&self.0);
        let hash = generated.hash;
        let Some(mut entries) = unacked.remove(&hash) else { return };
        let own = entries.extract_if(.., |entry| entry.id == generated.id).next();
        let has_equals = !entries.is_empty() || acked.contains_key(&hash);
        if !entries.is_empty() {
            unacked.insert(hash, entries);
        }
        if acked
            .insert(hash, own.filter(|_| !has_equals).map(|own| (Instant::now(), own)))
            .is_none()
        {
            oldest_acked_first.push_back(hash);
        }
        if oldest_acked_first.len() > MAX_ACKED_REMEMBERED {
            oldest_acked_first.pop_front().map(|oldest| acked.remove(&oldest));
        }
    }
}
