//! What people do to deliveries that are in the log. `choice` finds them, `change` replays, cancels or confirms them, and `players` erases them.

pub mod cancel;
pub mod change;
pub mod choice;
pub mod confirm;
pub mod held;
pub mod held_back;
pub mod kept_events;
pub mod players;
pub mod replay;
