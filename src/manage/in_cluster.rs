//! What a cluster adds to a change: only a leader makes it, and it counts once PostgreSQL has it.

use crate::cluster::{self, not_the_leader};
use crate::config::Config;
use crate::error::{Problem, Refusal};
use crate::{registry, store};

pub(super) fn nothing_was_changed(mut refusal: Refusal) -> Refusal {
    refusal.problem.hint += "; nothing was changed";
    refusal
}

pub(super) fn may_not_be_saved(cause: Problem) -> Refusal {
    let what = format!("the change has not been confirmed: {}", cause.what);
    Refusal::unavailable(Problem::new(
        what,
        "it may still take effect; do it again once hookhop is ready",
    ))
}

/// A cluster's files change only under a leader.
pub(super) async fn refuse_change_without_daemon(config: &Config) -> Result<(), Refusal> {
    let log = &config.audit.path;
    let problem = if let Some(own) = &config.cluster {
        let leader = cluster::look(config).await.ok().and_then(|seen| seen.members.leader);
        let leader = leader.as_deref().filter(|leader| *leader != own.name);
        not_the_leader("this machine's daemon is not running", leader)
    } else if store::is_in_cluster(log) {
        Problem::new(
            format!(
                "the audit log {} belongs to a cluster, and the config has none",
                log.display()
            ),
            "put [cluster] back, or start the daemon without it to leave the cluster",
        )
    } else {
        return Ok(());
    };
    Err(nothing_was_changed(Refusal::unavailable(problem)))
}

/// Makes plain files of a cluster's, for a config with no `[cluster]`. No other daemon may be running on them.
pub fn leave(config: &Config) -> Result<(), Problem> {
    let log = &config.audit.path;
    let was_in_cluster = store::is_in_cluster(log);
    if config.dry_run {
        let what = format!("the audit log {} belongs to a cluster", log.display());
        let hint = "give the dry run a config with an audit.path of its own";
        return if was_in_cluster { Err(Problem::config(what, hint)) } else { Ok(()) };
    }
    store::refuse_partial(log).map_err(|error| error.problem("use", log))?;
    registry::leave_cluster(&config.registry.path)?;
    store::leave_cluster(log).map_err(|error| error.problem("write", log))?;
    if was_in_cluster {
        tracing::warn!("the config has no [cluster], so these files have left theirs");
    }
    Ok(())
}
