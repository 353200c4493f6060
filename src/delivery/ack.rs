//! The ack rule: an event leaves RabbitMQ only when its terminal status is on disk.

use super::State;

/// How far one of a message's deliveries got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The log holds this state; `on_disk` once an fsync has covered it.
    Logged { state: State, on_disk: bool },
    /// We cannot work on the message, and the broker has confirmed its move, whole, to or from the held queue.
    Moved,
    /// Work stopped early, for a shutdown or because the message went back to the broker.
    Abandoned,
}

/// Proof that [`may_ack`] said yes. The broker module acks nothing without one.
pub struct Permission(());

pub fn may_ack(deliveries: &[Standing]) -> Option<Permission> {
    let is_safe = |standing: &Standing| match standing {
        Standing::Logged { state, on_disk } => {
            *on_disk && (state.status.is_terminal() || (state.is_waiting() && state.confirmed))
        }
        Standing::Moved => true,
        Standing::Abandoned => false,
    };
    (!deliveries.is_empty() && deliveries.iter().all(is_safe)).then_some(Permission(()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::Status;

    fn logged(status: Status, confirmed: bool, on_disk: bool) -> Standing {
        Standing::Logged { state: State { status, confirmed, ..State::NEW }, on_disk }
    }

    #[test]
    fn one_unsafe_delivery_holds_the_whole_message() {
        let safe = [
            logged(Status::Delivered, false, true),
            logged(Status::Exhausted, false, true),
            logged(Status::Skipped, false, true),
            logged(Status::Failed, true, true),
            logged(Status::Pending, true, true),
            Standing::Moved,
        ];
        let not_safe = [
            logged(Status::Delivered, false, false),
            logged(Status::Failed, false, true),
            logged(Status::Failed, true, false),
            logged(Status::Pending, false, true),
            logged(Status::Sending, true, true),
            Standing::Abandoned,
        ];
        assert!(may_ack(&safe).is_some());
        assert!(may_ack(&[]).is_none());
        for standing in not_safe {
            assert!(may_ack(&[&safe[..], &[standing]].concat()).is_none(), "{standing:?}");
        }
    }
}
