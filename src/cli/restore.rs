use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::{count, print_line};
use crate::config::Secrets;
use crate::engine::features::restore::Restored;
use crate::error::Problem;
use crate::manage::backup;
use crate::store;
use crate::time::{UnixMillis, format_span};

#[derive(clap::Args)]
pub struct Args {
    /// A file that `hookhop backup` made; it is left as it is
    file: PathBuf,
    /// Also put this backup of the registry in place
    #[arg(long, value_name = "FILE", conflicts_with = "db")]
    registry: Option<PathBuf>,
    #[command(flatten)]
    database: LogFile,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let log = args.database.path(config)?;
    let is_in_cluster = match args.database.db {
        Some(_) => store::is_in_cluster(&log),
        None => config.load(Secrets::Skip).is_ok_and(|config| config.cluster.is_some()),
    };
    if is_in_cluster {
        return Err(Problem::new(
            "this machine is in a cluster, which fills its files from PostgreSQL",
            "to go back to a backup all the same, see \"Starting a cluster over\" in docs/cluster.md; nothing was changed",
        ));
    }
    let settings = match &args.registry {
        Some(_) => Some(config.load(Secrets::Skip)?.registry),
        None => None,
    };
    let registry = args.registry.as_deref().zip(settings.as_ref());
    let restored = backup::restore(&args.file, &log, registry)?;
    if let Some((copy, settings)) = registry {
        print_line(format!("restored {} from {}", settings.path.display(), copy.display()));
    }
    if let Some(kept) = &restored.old_registry {
        print_line(format!("the old registry is kept as {}", kept.display()));
    }
    if restored.has_ended_all_links {
        print_line("all links have ended, since the old registry cannot say which were revoked");
    }
    print_line(format!("restored {} from {}", log.display(), args.file.display()));
    if let Some(kept) = &restored.old_log {
        let kept = kept.display();
        print_line(format!("the old log is kept as {kept}; delete it when you no longer need it"));
    }
    print_age_and_repeats(&restored.log);
    Ok(ExitCode::SUCCESS)
}

fn print_age_and_repeats(restored: &Restored) {
    print_line(match restored.as_of {
        Some(time) => {
            let age = UnixMillis::now().since(time).as_secs();
            let unit = [24 * 3600, 3600, 60].into_iter().find(|unit| age >= 2 * unit).unwrap_or(1);
            let age = format_span(Duration::from_secs((age / unit * unit).max(1)));
            format!("the backup is {age} old: its newest entry is from {time}")
        }
        None => "the backup has no deliveries".into(),
    });
    if restored.given_up_since > 0 {
        let given_up = count(restored.given_up_since as usize, "delivery", "deliveries");
        print_line(format!(
            "only the old log has the events of {given_up} that it gave up since; `deliveries --db` lists them"
        ));
    }
    let unfinished = count(restored.unfinished as usize, "delivery", "deliveries");
    print_line(if restored.has_old_results {
        format!(
            "0 deliveries may be sent again, since the old log's results are kept; {unfinished} of the backup will go on"
        )
    } else {
        format!(
            "warning: the old log cannot be read or does not go on from this backup, so {unfinished} that had not ended in the backup may be sent again, and so may later ones whose copies still wait in RabbitMQ"
        )
    });
}
