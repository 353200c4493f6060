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
        "it may still take effect; do it again once the cluster has a leader",
    ))
}

/// For a command on a machine of a cluster whose daemon is down.
pub(super) async fn daemon_is_down(config: &Config) -> Refusal {
    let leader = cluster::look(config, None).await.ok().and_then(|seen| seen.members.leader);
    let own_name = config.cluster.as_ref().map(|cluster| cluster.name.as_str());
    let leader = leader.as_deref().filter(|leader| Some(*leader) != own_name);
    Refusal::unavailable(not_the_leader("this machine's daemon is not running", leader))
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
