use std::io::IsTerminal;
use std::process::ExitCode;

use indicatif::ProgressBar;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, print_note};
use super::question::ask;
use super::selection::{Selection, change, deliveries};
use crate::action::Verb;
use crate::config::Secrets;
use crate::delivery::{Reason, Status};
use crate::error::Problem;
use crate::manage::commands::{Changes, Client};
use crate::manage::deliveries::choice::{Purpose, check_resend};
use crate::manage::deliveries::held::HeldQueue;
use crate::store;

#[derive(clap::Args)]
#[command(
    after_help = "Without --status, filters take only exhausted and skipped deliveries.\nThey take those in doubt, unconfirmed or cancelled only with that --reason.\n\n\
    Examples:\n  hookhop replay 3f9c2a7d41b08e65c7d1a2f0\n  hookhop replay --status exhausted --endpoint my-server --since 1d"
)]
pub struct Args {
    /// Put the messages in the held queue through again
    #[arg(long, conflicts_with_all = ["ids", "Filter", "json"])]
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
    let client = config.client(Secrets::Skip)?;
    if held {
        let held = HeldQueue::connect(&client.config).await?;
        let outcome = replay_held(&held, &args, &client).await;
        held.connection.close().await;
        return outcome.map(|()| ExitCode::SUCCESS);
    }
    let Some(mut ids) = args.choose(&client.config.audit.path, Purpose::Replay)? else {
        return Ok(ExitCode::SUCCESS);
    };
    if args.filter.reason == Some(Reason::Unconfirmed) {
        let endpoints = config.load_with_registry()?.endpoints;
        check_resend(&ids, &args.filter, &endpoints).map_err(|refusal| *refusal.problem)?;
    }
    let delivered = ids.iter().filter(|chosen| chosen.seen_as == Status::Delivered).count();
    if delivered > 0 {
        print_note(format!(
            "warning: {} delivered already; a receiver that does not ignore repeats will reward the player again",
            count(delivered, "of these was", "of these were")
        ));
    }
    let may_pay_again = || {
        let endpoints = config.load_with_registry().map(|it| it.endpoints).unwrap_or_default();
        ids.iter().any(|it| it.seen_as == Status::Delivered && it.lacks_id(&endpoints))
    };
    let is_plain_choice = !args.ids.is_empty()
        && (delivered == 0 || !(std::io::stdin().is_terminal() || may_pay_again()));
    if !args.yes && !is_plain_choice {
        ask(Verb::Replay, &deliveries(ids.len()))?;
    }
    let replayed = change(&client, Purpose::Replay, &mut ids).await?;
    if replayed > 0 && !store::has_daemon(&client.config.audit.path) {
        print_note(
            "warning: no daemon is running; the replay is in the log, and the daemon starts it when it can",
        );
    }
    print_line(format!("replayed {}", deliveries(replayed)));
    Ok(if replayed == ids.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn replay_held(held: &HeldQueue, args: &Selection, client: &Client) -> CommandResult<()> {
    let amount = |number| count(number, "held message", "held messages");
    match held.depth().await? {
        0 => print_note("no message is held"),
        depth if args.dry_run => print_note(format!("would replay {}", amount(depth))),
        depth => {
            if !args.yes {
                ask(Verb::Replay, &amount(depth))?;
            }
            let bar = ProgressBar::new(depth as u64);
            let moved = held.replay(depth, || bar.inc(1)).await;
            bar.finish_and_clear();
            let moved = moved?;
            if let Err(refusal) = client.record_replay_of_held(moved).await {
                print_note(format!(
                    "warning: the record of actions lacks this: {}",
                    refusal.problem.what
                ));
            }
            print_line(format!("replayed {}", amount(moved)));
        }
    }
    Ok(())
}
