use std::io::IsTerminal;
use std::process::ExitCode;

use indicatif::ProgressBar;

use super::args::{CommandResult, ConfigFile};
use super::confirm::confirm;
use super::output::{count, print_line, print_note};
use super::selection::{Selection, deliveries};
use crate::action::Verb;
use crate::config::{Config, Secrets};
use crate::delivery::Status;
use crate::error::Problem;
use crate::manage::Manager;
use crate::manage::deliveries::choice::{Choice, Outcome, Purpose};
use crate::manage::deliveries::held::HeldQueue;
use crate::store;

#[derive(clap::Args)]
#[command(
    after_help = "Without --status, filters take only exhausted and skipped deliveries.\nThey take those in doubt or cancelled only with that --reason.\n\n\
    Examples:\n  hookhop replay 3f9c2a7d41b08e65c7d1a2f0\n  hookhop replay --status exhausted --endpoint my-server --since 1d"
)]
pub struct Args {
    /// Put the messages in the held queue through again
    #[arg(long, conflicts_with_all = ["ids", "FilterArgs", "json"])]
    held: bool,
    #[command(flatten)]
    selection: Selection,
}

pub async fn run(Args { held, selection: args }: Args, config: &ConfigFile) -> CommandResult {
    if args.is_empty()? && !held {
        return Err(Problem::usage(
            "nothing says what to replay",
            "give ids, a filter such as --status exhausted, or --held",
        ));
    }
    let config = config.load(Secrets::Skip)?;
    if held {
        let held = HeldQueue::connect(&config).await?;
        let outcome = replay_held(&held, &args, Manager::in_command(config, print_note)).await;
        held.connection.close().await;
        return outcome.map(|()| ExitCode::SUCCESS);
    }
    let Some(ids) = args.choose(&config.audit.path, Purpose::Replay)? else {
        return Ok(ExitCode::SUCCESS);
    };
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
        confirm(Verb::Replay, &deliveries(ids.len()))?;
    }
    replay(config, &ids).await
}

async fn replay(config: Config, ids: &[Choice]) -> CommandResult {
    let log = config.audit.path.clone();
    let manager = Manager::in_command(config, print_note);
    let bar = ProgressBar::new(ids.len() as u64);
    let advance = bar.clone();
    let done =
        manager.replay_with_progress(ids.to_vec(), move |size| advance.inc(size as u64)).await;
    bar.finish_and_clear();
    let Outcome { count: replayed, held_back, refused } = done?;
    for (code, number) in held_back.0 {
        print_note(format!("warning: {} cannot be sent now: {}", deliveries(number), code.title()));
    }
    refused.iter().for_each(|(id, why)| print_note(format!("error: cannot replay {id}: {why}")));
    if replayed > 0 && !store::has_daemon(&log) {
        print_note(
            "warning: no daemon is running; the replay is in the log, and the daemon starts it when it can",
        );
    }
    print_line(format!("replayed {}", deliveries(replayed)));
    Ok(if replayed == ids.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn replay_held(held: &HeldQueue, args: &Selection, manager: Manager) -> CommandResult<()> {
    let amount = |number| count(number, "held message", "held messages");
    match held.depth().await? {
        0 => print_note("no message is held"),
        depth if args.dry_run => print_note(format!("would replay {}", amount(depth))),
        depth => {
            if !args.yes {
                confirm(Verb::Replay, &amount(depth))?;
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
