use std::io::IsTerminal;
use std::process::ExitCode;

use indicatif::ProgressBar;

use super::args::{CommandResult, ConfigFile, FilterArgs};
use super::confirm::confirm;
use super::output::{count, delivery_line, print_line, print_note, record};
use super::{replay_held, show};
use crate::config::{Config, Secrets};
use crate::delivery::Status;
use crate::error::Problem;
use crate::manage::operator;
use crate::store::{self, DeliveryRecord, Filter, Log, Reader};

const BATCH: usize = 2048;

#[derive(clap::Args)]
#[command(after_help = "Without --status, filters take only exhausted and skipped deliveries.\n\n\
    Examples:\n  hookhop replay 3f9c2a7d41b08e65c7d1a2f0\n  hookhop replay --status exhausted --endpoint my-server --since 1d")]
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
        return replay_held::run(&config, args.dry_run, args.yes).await;
    }
    let mut ids = Vec::new();
    let mut choose = |delivery: DeliveryRecord| {
        if args.dry_run {
            record(&delivery, args.json, delivery_line);
        }
        ids.push((delivery.id, delivery.status));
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
    let delivered = ids.iter().filter(|(_, status)| *status == Status::Delivered).count();
    if delivered > 0 {
        print_note(format!(
            "warning: {} delivered already; a receiver that does not ignore repeats will reward the player again",
            count(delivered, "of these was", "of these were")
        ));
    }
    let is_plain_choice =
        !args.ids.is_empty() && (delivered == 0 || !std::io::stdin().is_terminal());
    confirm(&amount, args.yes || is_plain_choice)?;
    replay(&config, &ids).await
}

fn named(config: &Config, ids: &[String]) -> CommandResult<Vec<DeliveryRecord>> {
    let mut chosen: Vec<DeliveryRecord> = Vec::new();
    for id in ids {
        let mut found = Reader::with(&config.audit.path, |reader| reader.named(id))?;
        if found.is_empty() {
            return Err(show::unknown(id));
        }
        // An event id should not send again to the endpoints that have the event.
        let needs_it = |delivery: &DeliveryRecord| {
            delivery.status != Status::Delivered
                && delivery.reason != Some(crate::delivery::Reason::Rerouted)
        };
        if found.iter().any(needs_it) {
            found.retain(needs_it);
        } else if found.len() > 1 {
            found.retain(|delivery| delivery.status == Status::Delivered);
        }
        found.retain(|delivery| chosen.iter().all(|other| other.id != delivery.id));
        chosen.extend(found);
    }
    Ok(chosen)
}

async fn replay(config: &Config, ids: &[operator::ReplayChoice]) -> CommandResult {
    let log = Log::open(&config.audit.path)?;
    let bar = ProgressBar::new(ids.len() as u64);
    let mut replayed = 0;
    for batch in ids.chunks(BATCH) {
        let done = log.fault.or_fail(operator::replay(&log, batch)).await?;
        for (id, why) in &done.refused {
            bar.suspend(|| print_note(format!("error: cannot replay {id}: {why}")));
        }
        replayed += done.count;
        bar.inc(batch.len() as u64);
    }
    bar.finish_and_clear();
    if replayed > 0 && !store::has_daemon(&config.audit.path) {
        print_note(
            "warning: no daemon is running; the replay is in the log, and the daemon starts it when it can",
        );
    }
    print_line(format!("replayed {}", count(replayed, "delivery", "deliveries")));
    Ok(if replayed == ids.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
