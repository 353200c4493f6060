//! `replay --held`: moves the held queue's messages to the due queue, for the daemon to judge anew.

use std::process::ExitCode;
use std::time::Duration;

use indicatif::ProgressBar;
use tokio::time::timeout;

use super::args::CommandResult;
use super::confirm::confirm;
use super::output::{count, print_line, print_note};
use crate::broker::{
    self, BrokerNodes, Connection, Consumer, OutgoingMessage, OwnQueue, Publisher, QueueLayout,
};
use crate::config::Config;
use crate::error::Problem;

/// Held messages may be huge.
const PREFETCH: u16 = 2;

pub async fn run(config: &Config, dry_run: bool, yes: bool) -> CommandResult {
    let nodes = BrokerNodes::new(&config.broker)?;
    let layout = QueueLayout::of(config);
    let connection = nodes.connect("replay").await?;
    let held = layout.name(OwnQueue::Held);
    let outcome = async {
        let depth = match connection.depth(&held).await {
            Err(broker::Error::NotFound) => 0,
            depth => depth.map_err(|error| unreadable(&held, &error))? as usize,
        };
        let amount = count(depth, "held message", "held messages");
        if dry_run || depth == 0 {
            print_note(if depth == 0 {
                "no message is held".into()
            } else {
                format!("would replay {amount}")
            });
            return Ok(ExitCode::SUCCESS);
        }
        confirm(&amount, yes)?;
        let publisher = Publisher::start(nodes.clone(), layout.clone());
        let moved = move_to_due(&connection, &publisher, &held, depth).await;
        publisher.close().await;
        print_line(format!("replayed {}", count(moved?, "held message", "held messages")));
        Ok(ExitCode::SUCCESS)
    };
    let outcome = outcome.await;
    connection.close().await;
    outcome
}

fn unreadable(held: &str, error: &broker::Error) -> Problem {
    error.own_queue_problem(&format!("read queue {held:?}"))
}

/// Takes no more than `depth`, because what is still too large comes straight back.
async fn move_to_due(
    connection: &Connection,
    publisher: &Publisher,
    held: &str,
    depth: usize,
) -> CommandResult<usize> {
    let mut consumer = Consumer::start(connection, held, Some(OwnQueue::Held), PREFETCH)
        .await
        .map_err(|error| unreadable(held, &error))?;
    let bar = ProgressBar::new(depth as u64);
    let moving = async {
        for moved in 0..depth {
            let Ok(next) = timeout(Duration::from_secs(5), consumer.next()).await else {
                return Ok(moved);
            };
            let (message, ack_handle) = next.map_err(|error| unreadable(held, &error))?;
            let copy = if message.forwarded {
                OutgoingMessage::forward(OwnQueue::DUE, message.raw, message.row)
            } else {
                OutgoingMessage::own(OwnQueue::DUE, message.raw.bytes)
            };
            ack_handle.ack_moved(publisher.fault.or_fail(publisher.publish(copy)).await??);
            bar.inc(1);
        }
        Ok(depth)
    };
    let moved = moving.await;
    bar.finish_and_clear();
    consumer.close().await;
    moved
}
