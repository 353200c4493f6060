use std::io::IsTerminal;
use std::process::ExitCode;

use indicatif::ProgressBar;

use super::args::{CommandResult, ConfigFile, FilterArgs};
use super::confirm::confirm;
use super::output::{count, delivery_line, print_line, print_note, record};
use super::show;
use crate::config::{Config, Secrets};
use crate::delivery::Status;
use crate::error::Problem;
use crate::manage::Manager;
use crate::manage::held::HeldQueue;
use crate::manage::replay::{ReplayChoice, ReplayOutcome, needing_replay};
use crate::store::{self, DeliveryRecord, Filter, Reader};

#[derive(clap::Args)]
#[command(
    after_help = "Without --status, filters take only exhausted and skipped deliveries.\nThey take those in doubt only with --reason in_doubt.\n\n\
    Examples:\n  hookhop replay 3f9c2a7d41b08e65c7d1a2f0\n  hookhop replay --status exhausted --endpoint my-server --since 1d"
)]
pub struct Args {
    /// Delivery ids, or event ids
    #[arg(value_name = "ID", conflicts_with = "FilterArgs")]
    ids: Vec<String>,
    /// Put the messages in the held queue through again
    #[arg(long, conflicts_with_all = ["ids", "FilterArgs", "json"])]
    held: bool,
    /// List what would be replayed, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    /// With --dry-run, print one JSON object a line
    #[arg(long, requires = "dry_run")]
    json: bool,
    #[command(flatten)]
    filters: FilterArgs,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    args.filters.refuse_blank()?;
    let filter = args.filters.filter();
    if args.ids.is_empty() && !args.held && filter == Filter::default() {
        return Err(Problem::usage(
            "nothing says what to replay",
            "give ids, a filter such as --status exhausted, or --held",
        ));
    }
    let config = config.load(Secrets::Skip)?;
    if args.held {
        let held = HeldQueue::connect(&config).await?;
        let outcome = replay_held(&held, &args, Manager::in_command(config, print_note)).await;
        held.connection.close().await;
        return outcome.map(|()| ExitCode::SUCCESS);
    }
    let mut ids = Vec::new();
    let mut choose = |delivery: DeliveryRecord| {
        if args.dry_run {
            record(&delivery, args.json, delivery_line);
        }
        ids.push(ReplayChoice::from(&delivery));
    };
    if args.ids.is_empty() {
        Reader::with(&config.audit.path, |reader| {
            reader.replayable(&filter, 0)?.try_for_each(|delivery| delivery.map(&mut choose))
        })?;
    } else {
        named(&config, &args.ids)?.into_iter().for_each(choose);
    }
    let amount = count(ids.len(), "delivery", "deliveries");
    if args.dry_run || ids.is_empty() {
        print_note(if ids.is_empty() {
            "no delivery matches".into()
        } else {
            format!("would replay {amount}")
        });
        return Ok(ExitCode::SUCCESS);
    }
    let delivered = ids.iter().filter(|chosen| chosen.seen_as == Status::Delivered).count();
    if delivered > 0 {
        print_note(format!(
            "warning: {} delivered already; a receiver that does not ignore repeats will reward the player again",
            count(delivered, "of these was", "of these were")
        ));
    }
    let is_plain_choice =
        !args.ids.is_empty() && (delivered == 0 || !std::io::stdin().is_terminal());
    if !args.yes && !is_plain_choice {
        confirm(&amount)?;
    }
    replay(config, &ids).await
}

fn named(config: &Config, ids: &[String]) -> CommandResult<Vec<DeliveryRecord>> {
    let mut chosen: Vec<DeliveryRecord> = Vec::new();
    for id in ids {
        let mut found =
            needing_replay(Reader::with(&config.audit.path, |reader| reader.named(id))?);
        if found.is_empty() {
            return Err(show::unknown(id));
        }
        found.retain(|delivery| chosen.iter().all(|other| other.id != delivery.id));
        chosen.extend(found);
    }
    Ok(chosen)
}

async fn replay(config: Config, ids: &[ReplayChoice]) -> CommandResult {
    let log = config.audit.path.clone();
    let manager = Manager::in_command(config, print_note);
    let bar = ProgressBar::new(ids.len() as u64);
    let advance = bar.clone();
    let done =
        manager.replay_with_progress(ids.to_vec(), move |size| advance.inc(size as u64)).await;
    bar.finish_and_clear();
    let ReplayOutcome { count: replayed, refused } = done?;
    refused.iter().for_each(|(id, why)| print_note(format!("error: cannot replay {id}: {why}")));
    if replayed > 0 && !store::has_daemon(&log) {
        print_note(
            "warning: no daemon is running; the replay is in the log, and the daemon starts it when it can",
        );
    }
    print_line(format!("replayed {}", count(replayed, "delivery", "deliveries")));
    Ok(if replayed == ids.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn replay_held(held: &HeldQueue, args: &Args, manager: Manager) -> CommandResult<()> {
    let amount = |number| count(number, "held message", "held messages");
    match held.depth().await? {
        0 => print_note("no message is held"),
        depth if args.dry_run => print_note(format!("would replay {}", amount(depth))),
        depth => {
            if !args.yes {
                confirm(&amount(depth))?;
            }
            let bar = ProgressBar::new(depth as u64);
            let moved = held.replay(depth, || bar.inc(1)).await;
            bar.finish_and_clear();
            let moved = moved?;
            manager.record_replay_of_held(moved).await;
            print_line(format!("replayed {}", amount(moved)));
        }
    }
    Ok(())
}
