//! Fills a new or restored log from the safety copies at once. Without this, each would take up to
//! an hour to come round.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use crate::broker::{Connection, Consumer, OwnQueue, Result};
use crate::engine::intake::routing::QueueRole;
use crate::engine::{Pipeline, Session};
use crate::store::Log;

/// The window for safety copies. It is small, so that they never stand in front of other work.
pub const RECHECK_PREFETCH: u16 = 64;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Copies that were counted may have moved on to the recheck queue since.
const MAX_WAIT_FOR_COPY: Duration = Duration::from_secs(5);

pub async fn recover_backlogs(log: Log, session: Arc<Session>, pipeline: Arc<Pipeline>) {
    loop {
        let connection = session.connected().await;
        let queue = session.layout().name(OwnQueue::SAFETY_COPIES);
        if log.write(|tx| tx.may_lack_backlog()).await
            && recheck_all(&connection, &queue, &pipeline).await.is_ok()
            && !pipeline.committer.tasks.is_closed()
        {
            log.write(|tx| tx.note_backlog_is_whole()).await;
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Takes only those that are there at the start, since each is published again at the queue's end.
async fn recheck_all(connection: &Connection, queue: &str, pipeline: &Pipeline) -> Result<()> {
    let mut left = connection.depth(queue).await?;
    if left == 0 {
        return Ok(());
    }
    tracing::warn!(copies = left, "the audit log is new, so its backlogs are read from the broker");
    let mut consumer =
        Consumer::start(connection, queue, Some(OwnQueue::SAFETY_COPIES), RECHECK_PREFETCH).await?;
    let mut handlers = FuturesUnordered::new();
    while left > 0 {
        tokio::select! {
            Some(()) = handlers.next() => {}
            next = timeout(MAX_WAIT_FOR_COPY, consumer.next()) => match next {
                Ok(next) => {
                    let (message, handle) = next?;
                    handlers.push(pipeline.handle(message, QueueRole::Recheck, handle));
                    left -= 1;
                }
                Err(_) if handlers.is_empty() => break,
                Err(_) => {}
            }
        }
    }
    handlers.collect::<()>().await;
    consumer.close().await;
    Ok(())
}
