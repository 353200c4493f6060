//! What operators and claiming servers do to deliveries. The invariants hear of each once it is durable.

use std::path::Path;
use std::sync::Arc;

use super::scenario::Key;
use super::world::with;
use crate::engine::record::Committer;
use crate::error::RefusalKind;
use crate::manage::deliveries::change::Outcome;
use crate::manage::deliveries::choice::{Choice, Purpose};
use crate::manage::{Manager, SharedRegistry};
use crate::store::{ReaderPool, StoredDelivery};

fn rows_of(index: usize) -> Vec<StoredDelivery> {
    with(|world| world.invariants.log.as_ref().unwrap().rows_of(&format!("e{index}")))
}

/// `None` if PostgreSQL is down. The change is then repeated, unless this leader gets it through.
async fn change(
    committer: &Arc<Committer>,
    log: &Path,
    purpose: Purpose,
    rows: &[StoredDelivery],
) -> Option<Outcome> {
    let choose = |row: &StoredDelivery| Choice {
        id: row.delivery.id,
        seen_as: row.state.status,
        run: row.state.progress.run,
        was_unsure: false,
        endpoint: None,
        stage: None,
    };
    let registry = SharedRegistry::new(committer.settings.clone(), Default::default());
    let manager = Manager::new(registry, ReaderPool::new(log, 1)).with_committer(committer.clone());
    let changed = manager.change(purpose, rows.iter().map(choose).collect()).await;
    if let Err(refusal) = &changed {
        assert!(committer.log.replication().is_some(), "{refusal:?}");
        assert_eq!(refusal.kind, RefusalKind::Unavailable);
    }
    changed.ok()
}

pub async fn replay(committer: &Arc<Committer>, log: &Path) {
    let rows = with(|world| world.invariants.log.as_ref().unwrap().given_up());
    with(|world| rows.iter().for_each(|row| world.invariants.replayed(&row.delivery)));
    change(committer, log, Purpose::Replay, &rows).await;
}

pub async fn cancel(committer: &Arc<Committer>, log: &Path, index: usize) {
    let mut rows = rows_of(index);
    let Some(outcome) = change(committer, log, Purpose::Cancel, &rows).await else { return };
    rows.retain(|row| outcome.refused.iter().all(|(id, _)| *id != row.delivery.id));
    with(|world| rows.iter().for_each(|row| world.invariants.stopped(&row.delivery)));
}

pub async fn erase(committer: &Arc<Committer>, index: usize) {
    // As with the command, which finds rows by a name that these no longer have.
    let rows: Vec<_> = rows_of(index).into_iter().filter(|row| !row.state.erased).collect();
    let ids: Vec<_> = rows.iter().map(|row| row.delivery.id).collect();
    let erased = committer.commit(move |tx| {
        ids.iter().try_for_each(|id| tx.log.find(*id)?.map_or(Ok(()), |row| tx.erase(&row)))
    });
    erased.await;
    committer.log.sync().await;
    with(|world| rows.iter().for_each(|row| world.invariants.stopped(&row.delivery)));
}

pub async fn claim(committer: &Arc<Committer>, key: Key) {
    let settings = committer.settings.get();
    let endpoint = settings.config.endpoints.get(&format!("e{}", key.0)).unwrap().clone();
    if committer.commit(move |tx| tx.take(&endpoint, &format!("p{}", key.1))).await.is_some() {
        committer.log.sync().await;
        with(|world| world.invariants.claimed(key));
    }
}
