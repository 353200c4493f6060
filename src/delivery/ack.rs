//! The ack rule: an event leaves RabbitMQ only when its terminal status is on disk. So a message is
//! acked when each of its deliveries has ended, or has a newer copy in the broker.

use super::{DeliveryId, State};

/// How far one of a message's deliveries got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckState {
    /// The log holds this state, and the message is the copy with this number, or 0 for the source's.
    Logged { id: DeliveryId, state: State, copy: u32 },
    /// We cannot work on the message, and the broker has confirmed its move, whole, to or from the held queue.
    Moved,
    /// Work stopped early, for a shutdown or because the message went back to the broker.
    Abandoned,
}

impl AckState {
    pub fn is_terminal(&self) -> bool {
        matches!(self, Self::Logged { state, .. } if state.status.is_terminal())
    }

    /// Whether this delivery can do without the message.
    pub fn is_safe(&self) -> bool {
        match self {
            Self::Logged { state, copy, .. } => {
                state.status.is_terminal() || (state.confirmed && state.progress.copy > *copy)
            }
            Self::Moved => true,
            Self::Abandoned => false,
        }
    }
}

/// Proof that [`may_ack`] said yes. The broker module acks nothing without one, and without
/// the proof of an fsync that came after it.
pub struct AckPermit(());

pub fn may_ack(deliveries: &[AckState]) -> Option<AckPermit> {
    (!deliveries.is_empty() && deliveries.iter().all(AckState::is_safe)).then_some(AckPermit(()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::Status;

    fn logged(status: Status, confirmed: bool) -> AckState {
        let mut state = State { status, confirmed, ..State::NEW };
        state.progress.copy = 1;
        AckState::Logged { id: DeliveryId::random(), state, copy: 0 }
    }

    #[test]
    fn one_unsafe_delivery_holds_the_whole_message() {
        let safe = [
            logged(Status::Delivered, false),
            logged(Status::Exhausted, false),
            logged(Status::Skipped, false),
            logged(Status::Failed, true),
            logged(Status::Pending, true),
            logged(Status::Sending, true),
            AckState::Moved,
        ];
        let not_safe = [
            logged(Status::Failed, false),
            logged(Status::Pending, false),
            logged(Status::Sending, false),
            // A copy does not stand in for itself.
            AckState::Logged {
                id: DeliveryId::random(),
                state: State { confirmed: true, ..State::NEW },
                copy: 0,
            },
            AckState::Abandoned,
        ];
        assert!(may_ack(&safe).is_some());
        assert!(may_ack(&[]).is_none());
        for ack_state in not_safe {
            assert!(may_ack(&[&safe[..], &[ack_state]].concat()).is_none(), "{ack_state:?}");
        }
    }
}
