//! The parts of the daemon that the admin routes use.

use std::sync::Arc;

use crate::manage::{Manager, Monitor};

#[derive(Clone)]
pub struct AdminState {
    pub manager: Manager,
    pub monitor: Arc<Monitor>,
    /// Where the portal listens.
    pub portal: Option<std::net::SocketAddr>,
    pub on_loopback: bool,
}
