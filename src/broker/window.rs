//! A consumer's unacknowledged messages, and when there are too many of them.

/// The messages that the broker has handed to one consumer, up to its prefetch limit. It is a
/// trait so that the simulation can model it.
pub trait Window: Send + Sync {
    /// False once the broker has taken the messages back.
    fn is_open(&self) -> bool;
    /// Whether slow requests should give up their places. See [`Crowding`].
    fn is_crowded(&self) -> bool;
    fn release(&self, tag: u64);
}

/// A window is crowded from when it is over half full until it is nearly empty again.
///
/// If it were so only while over half full, slow requests would keep it at just that. It would
/// then have little room for a burst, and RabbitMQ searches the unacked messages for each ack.
#[derive(Default)]
pub struct Crowding {
    is_crowded: bool,
}

impl Crowding {
    /// To be called with each change.
    pub fn update(&mut self, unacked: usize, prefetch: usize) {
        let threshold = if self.is_crowded { prefetch / 8 } else { prefetch / 2 };
        self.is_crowded = unacked > threshold;
    }

    pub fn is_crowded(&self) -> bool {
        self.is_crowded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_stays_crowded_until_it_is_nearly_empty() {
        let mut crowding = Crowding::default();
        let found = [1000, 1001, 251, 250, 1000].map(|unacked| {
            crowding.update(unacked, 2000);
            crowding.is_crowded()
        });
        assert_eq!(found, [false, true, true, false, false]);
    }
}
