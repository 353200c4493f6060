//! The daemon's life: start, reload and stop, with signals, systemd and its own log lines. It wires
//! the parts of `engine` and `web` together, and holds no delivery logic.

pub mod logging;
mod member;
mod run;
mod signals;
mod standby;
mod start;
mod systemd;

pub use run::run;
pub use signals::Signals;
pub use standby::why_log_is_unfit;
