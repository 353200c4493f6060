//! What people do to deliveries that are in the log. `choice` finds them, and the others change them.

pub mod cancel;
pub mod choice;
pub mod held;
mod kept_events;
pub mod players;
pub mod replay;
