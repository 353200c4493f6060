//! What people do to deliveries that are in the log. `choice` finds them, and the others change them.

pub mod cancel;
pub mod choice;
pub mod held;
pub mod held_back;
mod kept_events;
pub mod players;
pub mod replay;
