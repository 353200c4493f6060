//! What one daemon knows of its cluster, for `status`, the metrics and its errors.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::config::ClusterSettings;
use crate::error::Problem;
use crate::fault::Fault;
use crate::mutex::locked;
use crate::registry::Cipher;

const LOG_PROGRESS_EVERY: Duration = Duration::from_secs(5);

pub struct ClusterStatus {
    /// This machine's.
    pub name: String,
    key: Mutex<Arc<Cipher>>,
    /// Raised while rows cannot move between PostgreSQL and our files.
    pub fault: Fault,
    members: Mutex<Members>,
    following: Mutex<Following>,
    progress: Mutex<Option<(Instant, String)>>,
}

/// As PostgreSQL last showed them.
#[derive(Clone, Debug, Default)]
pub struct Members {
    pub leader: Option<String>,
    pub standbys: Vec<StandbyView>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct StandbyView {
    pub name: String,
    /// For how long it has lacked changes. 0 while it keeps up.
    pub lag_seconds: f64,
}

struct Following {
    whole_as_of: Instant,
    is_behind: bool,
}

impl ClusterStatus {
    pub fn new(settings: &ClusterSettings) -> Result<Self, Problem> {
        Ok(Self {
            name: settings.name.clone(),
            key: Mutex::new(Cipher::from_file(&settings.key_file)?.into()),
            fault: Fault::new("the cluster works again"),
            members: Mutex::default(),
            following: Mutex::new(Following { whole_as_of: Instant::now(), is_behind: true }),
            progress: Mutex::default(),
        })
    }

    pub(super) fn key(&self) -> Arc<Cipher> {
        locked(&self.key).clone()
    }

    /// For a reload, which may follow a change of the registry's key.
    pub fn set_key(&self, key: Cipher) {
        *locked(&self.key) = key.into();
    }

    pub fn members(&self) -> Members {
        locked(&self.members).clone()
    }

    pub(super) fn set_members(&self, members: Members) {
        *locked(&self.members) = members;
    }

    /// Of a long upload or fill.
    pub fn progress(&self) -> Option<String> {
        locked(&self.progress).as_ref().map(|(_, words)| words.clone())
    }

    pub(super) fn show_progress(&self, words: Option<String>) {
        let mut progress = locked(&self.progress);
        let mut logged_at = progress.take().map_or_else(Instant::now, |(at, _)| at);
        let Some(words) = words else { return };
        if logged_at.elapsed() > LOG_PROGRESS_EVERY {
            logged_at = Instant::now();
            tracing::info!("{words}");
        }
        *progress = Some((logged_at, words));
    }

    pub(super) fn note_caught_up(&self, as_of: Instant) {
        *locked(&self.following) = Following { whole_as_of: as_of, is_behind: false };
    }

    pub(super) fn note_behind(&self) {
        locked(&self.following).is_behind = true;
    }

    /// Nothing for a standby whose last look was recent, and took all that there was.
    pub(super) fn lag(&self) -> Duration {
        let following = locked(&self.following);
        let lag = following.whole_as_of.elapsed();
        if following.is_behind || lag > Duration::from_secs(1) { lag } else { Duration::ZERO }
    }
}

/// For a change that this machine cannot make. `why` says what it is instead.
pub fn not_the_leader(why: &str, leader: Option<&str>) -> Problem {
    match leader {
        Some(leader) => Problem::new(
            format!("{why}, and the leader is {leader}"),
            format!("do this on {leader}"),
        ),
        None => Problem::new(
            format!("{why}, and no leader can be seen"),
            "try again in a few seconds, or see `hookhop status`",
        ),
    }
}
