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
    /// Each with its spacing, after which it may be forgotten.
    last_starts: Mutex<HashMap<Arc<str>, (Instant, Duration)>>,
}

impl Spacing {
    pub async fn wait(&self, endpoint: &Arc<str>, spacing: Duration) {
        let now = Instant::now();
        let start = {
            let mut last_starts = locked(&self.last_starts);
            if last_starts.len() == last_starts.capacity() {
                last_starts.retain(|_, (last, spacing)| now < *last + *spacing);
            }
            let due = last_starts.get(endpoint).map_or(now, |(last, _)| *last + spacing);
            let start = due.clamp(now, now + MAX_WAIT);
            last_starts.insert(endpoint.clone(), (start, spacing));
            start
        };
        if start > now {
            sleep_until(start).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_long_spacing_is_kept_while_other_endpoints_come_and_go() {
        let (spacing, gap) = (Spacing::default(), Duration::from_secs(2));
        let first = Instant::now();
        spacing.wait(&"slow".into(), gap).await;
        sleep_until(first + gap * 3 / 4).await;
        for other in 0..100 {
            spacing.wait(&other.to_string().into(), gap).await;
        }
        spacing.wait(&"slow".into(), gap).await;
        assert_eq!(first.elapsed(), gap);
    }
}
