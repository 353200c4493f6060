//! Remembers the id that each message with none of its own was given. If the broker takes the message
//! back and hands it out again, it gets the same one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::routing::new_event_id;
use crate::broker::{IncomingMessage, Window};
use crate::delivery::DeliveryId;
use crate::mutex::locked;

/// Past this many, those are forgotten whose message another consumer may have taken.
const MAX_REMEMBERED: usize = 20_000;

/// By the hash of each unacked message. Equal messages are separate events, so each has an entry.
#[derive(Default)]
pub struct GeneratedIds(Mutex<HashMap<DeliveryId, Vec<Entry>>>);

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
        let mut unacked = locked(&self.0);
        if unacked.len() > MAX_REMEMBERED {
            unacked.retain(|_, entries| entries.iter().any(|entry| entry.window.is_open()));
        }
        let entries = unacked.entry(hash).or_default();
        let is_its_own = |entry: &Entry| message.redelivered && !entry.window.is_open();
        let known = entries.iter().position(is_its_own).map(|place| entries.swap_remove(place));
        // Keep the first answer: the rows that must carry it may not have been written yet.
        let may_be_second = known.as_ref().map_or(message.redelivered, |known| known.may_be_second);
        let id = known.map_or_else(new_event_id, |known| known.id);
        entries.push(Entry { id: id.clone(), may_be_second, window: window.clone() });
        GeneratedId { hash, id, may_be_second }
    }

    /// To be called at the message's ack. An equal one that comes later is another event.
    pub fn forget(&self, generated: &GeneratedId) {
        let mut unacked = locked(&self.0);
        let Some(entries) = unacked.get_mut(&generated.hash) else { return };
        entries.retain(|entry| entry.id != generated.id);
        if entries.is_empty() {
            unacked.remove(&generated.hash);
        }
    }
}
