//! Keeps the starts of an endpoint's requests apart. Its lane gives out turns at the right rate, but
//! several of them may then wait for one commit, or for one barrier.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::mutex::locked;

/// The delivery is `sending` meanwhile, so a pause no longer stops it.
const MAX_WAIT: Duration = Duration::from_millis(900);

#[derive(Default)]
pub struct Spacing {
    last_starts: Mutex<HashMap<Arc<str>, Instant>>,
}

impl Spacing {
    pub async fn wait(&self, endpoint: &Arc<str>, spacing: Duration) {
        let now = Instant::now();
        let start = {
            let mut last_starts = locked(&self.last_starts);
            if last_starts.len() == last_starts.capacity() {
                last_starts.retain(|_, last| now.saturating_duration_since(*last) < MAX_WAIT);
            }
            let due = last_starts.get(endpoint).map_or(now, |last| *last + spacing);
            let start = due.clamp(now, now + MAX_WAIT);
            last_starts.insert(endpoint.clone(), start);
            start
        };
        if start > now {
            sleep_until(start).await;
        }
    }
}
