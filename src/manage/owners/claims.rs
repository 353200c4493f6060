//! What a server does with its key: ask for its votes, and claim them. A check never reaches the
//! log's writer, so no number of them delays a delivery.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::limits::{Limits, OwnerAction};
use crate::endpoint::Endpoint;
use crate::engine::features::claims::Offers;
use crate::engine::record::{Committer, EngineTransaction};
use crate::error::{Problem, Refusal};
use crate::event::Vote;
use crate::manage::manager::{Manager, Result};
use crate::mutex::locked;
use crate::protocol::vote;
use crate::store::{self, Reader, WritePriority};
use crate::time::UnixMillis;

const VOTES_PER_PAGE: usize = 100;
const MAX_IDS_PER_ACK: usize = 1000;
/// An ack costs one call of the allowance, and one more for this many ids.
const IDS_PER_CALL: usize = 20;
/// Acks take turns at the writer with this many ids, so that deliveries hardly wait.
const IDS_PER_COMMIT: usize = 100;
const MAX_OPEN_ACKS: usize = 8;
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The log's file may be replaced.
const REOPEN_LOG_AFTER: Duration = Duration::from_secs(1);

/// What all servers share.
pub struct Claims {
    manager: Manager,
    /// Opening the log takes longer than a check.
    reader: Mutex<Option<(Reader, Instant)>>,
    limits: Mutex<Limits>,
    ack_turns: Semaphore,
    last_calls: Mutex<HashMap<Arc<str>, LastCall>>,
}

struct LastCall {
    server_id: Option<String>,
    at: UnixMillis,
}

/// A server that has shown its key.
pub struct Claimer {
    endpoint: Arc<Endpoint>,
    claims: Arc<Claims>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlayersVotes {
    None,
    Waiting,
    Claimed,
}

fn try_again() -> Refusal {
    Refusal::unavailable(Problem::new("hookhop is starting, stopping or busy", "try again"))
}

impl Claims {
    pub(super) fn new(manager: Manager) -> Self {
        Self {
            manager,
            reader: Mutex::default(),
            limits: Mutex::default(),
            ack_turns: Semaphore::new(MAX_OPEN_ACKS),
            last_calls: Mutex::default(),
        }
    }

    /// `None` for a wrong key, and for a name that is no claim endpoint's. Neither uses its allowance.
    pub fn find(self: &Arc<Self>, name: &str, keys: &[&str]) -> Result<Option<Claimer>> {
        self.manager.refuse_on_standby()?;
        let config = self.manager.config()?;
        let endpoint = config.endpoints.get(name).filter(|it| it.claim_window().is_some());
        let secret = endpoint.filter(|_| config.portal.is_some()).and_then(|it| it.secret());
        // By their hashes, so that the time shows neither the length nor whether the name exists.
        let expected = Sha256::digest(secret.unwrap_or_default());
        let has_key = keys.iter().any(|key| Sha256::digest(key)[..].ct_eq(&expected[..]).into());
        let Some(endpoint) = endpoint.filter(|_| has_key && secret.is_some()) else {
            return Ok(None);
        };
        let mut last_calls = locked(&self.last_calls);
        if last_calls.len() > 2 * config.endpoints.count() {
            last_calls.retain(|name, _| config.endpoints.get(name).is_some());
        }
        let call = LastCall { server_id: endpoint.server_id.clone(), at: UnixMillis::now() };
        last_calls.insert(endpoint.name.clone(), call);
        let claimer = Claimer { endpoint: endpoint.clone(), claims: self.clone() };
        claimer.spend(1).map(|()| Some(claimer))
    }

    /// The daemon forgets calls when it stops, and then only the last claim is known.
    pub async fn last_call(&self, endpoint: Arc<Endpoint>) -> Result<Option<UnixMillis>> {
        if endpoint.claim_window().is_none() {
            return Ok(None);
        }
        if let Some(call) = locked(&self.last_calls).get(&endpoint.name)
            && call.server_id == endpoint.server_id
        {
            return Ok(Some(call.at));
        }
        self.manager.read_log(move |reader| reader.last_claim(&endpoint)).await
    }
}

impl Claimer {
    pub fn check(&self, player: &str) -> Result<PlayersVotes> {
        self.read(|offers| {
            Ok(if !offers.waiting(Some(player), 0, 1)?.is_empty() {
                PlayersVotes::Waiting
            } else if offers.was_claimed(player)? {
                PlayersVotes::Claimed
            } else {
                PlayersVotes::None
            })
        })
    }

    /// Returns whether this call has claimed a vote.
    pub async fn take(&self, player: String) -> Result<bool> {
        if self.read(|offers| offers.waiting(Some(&player), 0, 1))?.is_empty() {
            return Ok(false);
        }
        self.wait_until_log_is_current().await?;
        let manager = &self.claims.manager;
        manager.refuse_futile_change().await?;
        // The process could end between the claim and its reply, and the reward would be lost.
        let engine =
            manager.engine().filter(|it| !it.readiness.tasks.is_closed()).ok_or_else(try_again)?;
        let (reply, replied) = oneshot::channel();
        let taking =
            take_or_offer_again(engine.committer().clone(), self.endpoint.clone(), player, reply);
        engine.readiness.tasks.spawn_on(taking, &engine.runtime);
        let replied = engine.log.fault.or_fail(replied).await.map_err(Refusal::unavailable)?;
        replied.unwrap_or_else(|_| Err(try_again()))
    }

    /// The oldest that wait, each as a reward's JSON with the vote's own time.
    pub async fn votes(&self, player: Option<&str>, after: Option<String>) -> Result<Vec<String>> {
        self.wait_until_log_is_current().await?;
        let after_seq = match after {
            Some(heart_id) => self.place_of(heart_id).await?,
            None => 0,
        };
        let rows = self.read(|offers| offers.waiting(player, after_seq, VOTES_PER_PAGE))?;
        let events = rows.iter().filter_map(|row| row.delivery.event());
        Ok(events.map(|event| vote::data(event, &self.endpoint.values, event.at).into()).collect())
    }

    /// Returns how many had not been claimed before.
    pub async fn ack(&self, heart_ids: Vec<String>) -> Result<usize> {
        if heart_ids.len() > MAX_IDS_PER_ACK {
            let hint = format!("send at most {MAX_IDS_PER_ACK} in one call; nothing was claimed");
            return Err(Refusal::invalid("heart_ids", "is too long", &hint));
        }
        self.spend(heart_ids.len() / IDS_PER_CALL)?;
        let mut claimed = 0;
        for ids in heart_ids.chunks(IDS_PER_COMMIT).map(<[_]>::to_vec) {
            let _turn = timeout(MAX_WAIT, self.claims.ack_turns.acquire())
                .await
                .map_err(|_| try_again())?;
            let endpoint = self.endpoint.clone();
            claimed += self.claims.manager.commit(move |tx| tx.ack(&endpoint, &ids)).await?;
        }
        Ok(claimed)
    }

    /// A stale log would hand out votes that were claimed from another. The broker says if it is one.
    async fn wait_until_log_is_current(&self) -> Result<()> {
        let engine = self.claims.manager.engine().ok_or_else(try_again)?;
        timeout(MAX_WAIT, engine.readiness.session.lease.held_once()).await.map_err(|_| try_again())
    }

    /// Only the writer can find a new row by its id at once.
    async fn place_of(&self, heart_id: String) -> Result<i64> {
        let endpoint = self.endpoint.clone();
        // A test that has been claimed cannot be found, and the list then starts again.
        let if_unknown = (heart_id == Vote::TEST_ID).then_some(0);
        let find = move |tx: &mut EngineTransaction<'_, '_>| tx.find_vote(&endpoint, &heart_id);
        let committer = self.claims.manager.committer()?;
        let found = committer.commit_event(0, WritePriority::Low, find);
        let row = timeout(MAX_WAIT, found).await.map_err(|_| try_again())?;
        let seq = row.map(|row| row.seq).or(if_unknown);
        let hint = "give a heart_id from the last reply, or leave it out";
        seq.ok_or_else(|| Refusal::invalid("after", "is no vote of this server's", hint))
    }

    fn spend(&self, calls: usize) -> Result<()> {
        let mut limits = locked(&self.claims.limits);
        limits.spend(&self.endpoint.name, OwnerAction::ClaimCall, calls, Instant::now())
    }

    /// On the caller's thread, since each query reads only a few rows by an index.
    fn read<T>(&self, query: impl FnOnce(Offers<'_>) -> store::Result<T>) -> Result<T> {
        let path = &self.claims.manager.readers.path;
        let mut kept = locked(&self.claims.reader);
        let read = || {
            let (reader, opened_at) = match kept.take() {
                Some((reader, at)) if at.elapsed() < REOPEN_LOG_AFTER => (reader, at),
                _ => (Reader::open(path)?, Instant::now()),
            };
            let found = query(reader.offers(&self.endpoint, UnixMillis::now()))?;
            *kept = Some((reader, opened_at));
            Ok(found)
        };
        read().map_err(|error: store::Error| Refusal::unavailable(error.problem("read", path)))
    }
}

/// A claim stands only if its caller is told of it. A caller that is refused tries again at once, so
/// the vote is back on offer before the refusal is sent.
async fn take_or_offer_again(
    committer: Arc<Committer>,
    endpoint: Arc<Endpoint>,
    player: String,
    mut reply: oneshot::Sender<Result<bool>>,
) {
    let Some(taken) = committer.commit(move |tx| tx.take(&endpoint, &player)).await else {
        return drop(reply.send(Ok(false)));
    };
    let save = async {
        committer.log.flush().await;
        committer.log.share_or_fail().await
    };
    let is_saved = tokio::select! {
        saved = timeout(MAX_WAIT, save) => matches!(saved, Ok(Ok(()))),
        () = reply.closed() => false,
    };
    let undo = || committer.commit(move |tx| tx.undo_take(&taken));
    if !is_saved {
        undo().await;
        let _ = reply.send(Err(try_again()));
    } else if reply.send(Ok(true)).is_err() {
        undo().await;
    }
}
