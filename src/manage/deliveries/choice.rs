//! Chooses deliveries for a replay or a cancellation, and works through them in batches.

use super::held_back::HeldBack;
use crate::delivery::diagnosis::Code;
use crate::delivery::{DeliveryId, Status};
use crate::error::{Problem, Refusal, RefusalKind};
use crate::event::Stage;
use crate::manage::in_cluster::may_not_be_saved;
use crate::manage::manager::{Manager, Result};
use crate::store::{
    self, DeliveryRecord, Filter, Held, Reader, Replication, StoredDelivery, Transaction,
};

const DELIVERIES_PER_COMMIT: usize = 256;
/// One call of an API takes no more than this, and says when more remain.
const DELIVERIES_PER_PAGE: usize = 500;

#[derive(Clone, Copy)]
pub struct Choice {
    pub id: DeliveryId,
    /// Its status and its run when it was chosen.
    pub seen_as: Status,
    pub run: u32,
    /// For a step of a referral.
    pub stage: Option<Stage>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Replay,
    Cancel,
}

pub struct Outcome<Why> {
    pub count: usize,
    /// Of a replay's `count`.
    pub held_back: HeldBack,
    pub refused: Vec<(DeliveryId, Why)>,
}

/// `last` was the newest row when the first page was chosen, so that it ends while deliveries keep failing.
#[derive(Clone, Copy)]
pub struct Cursor {
    after: i64,
    last: i64,
}

pub struct Page {
    pub chosen: Vec<Choice>,
    /// The `cursor` of the next call.
    pub(super) next: Option<String>,
}

impl From<&DeliveryRecord> for Choice {
    fn from(record: &DeliveryRecord) -> Self {
        let stage = record.event.as_deref().and_then(|name| name.parse().ok());
        Self { id: record.id, seen_as: record.status, run: record.run, stage }
    }
}

impl Purpose {
    /// What this takes of the filter's matches, oldest first.
    pub fn matches<'a>(
        self,
        reader: &'a Reader,
        filter: &'a Filter,
        after: i64,
    ) -> store::Result<Box<dyn Iterator<Item = store::Result<DeliveryRecord>> + 'a>> {
        Ok(match self {
            Self::Replay => Box::new(reader.replayable(filter, after)?),
            Self::Cancel => Box::new(reader.unfinished(filter, after)?),
        })
    }
}

impl Manager {
    /// The oldest matches after `cursor`.
    pub async fn choose_page(
        &self,
        purpose: Purpose,
        filter: Filter,
        cursor: Option<Cursor>,
    ) -> Result<Page> {
        self.read_log(move |reader| {
            let Cursor { after, last } =
                cursor.unwrap_or(Cursor { after: 0, last: reader.newest()? });
            let is_in_bounds = |found: &store::Result<DeliveryRecord>| {
                !found.as_ref().is_ok_and(|found| found.seq > last)
            };
            let found = purpose.matches(reader, &filter, after)?.take_while(is_in_bounds);
            let mut found =
                found.take(DELIVERIES_PER_PAGE + 1).collect::<store::Result<Vec<_>>>()?;
            let has_more = found.len() > DELIVERIES_PER_PAGE;
            found.truncate(DELIVERIES_PER_PAGE);
            let next = found.last().filter(|_| has_more).map(|it| format!("{:x}-{last:x}", it.seq));
            Ok(Page { chosen: found.iter().map(Into::into).collect(), next })
        })
        .await
    }

    /// Calls `change` for each that the log still has. `progress` gets the size of each batch that is done.
    pub(super) async fn change_each<Why: Send + 'static>(
        &self,
        chosen: Vec<Choice>,
        progress: impl Fn(usize) + Send + 'static,
        change: impl Fn(&mut Transaction<'_>, &Choice, &StoredDelivery) -> Changed<Why>
        + Clone
        + Send
        + 'static,
    ) -> Result<Outcome<Why>> {
        let manager = self.clone();
        let change_all = |log: store::Log| async move {
            let mut all = Outcome { count: 0, held_back: HeldBack::default(), refused: Vec::new() };
            for (done, batch) in chosen.chunks(DELIVERIES_PER_COMMIT).map(<[_]>::to_vec).enumerate()
            {
                let must_wait = done > 0 && done % Replication::BATCHES_AHEAD == 0;
                if must_wait && manager.wait_until_replicated().await.is_err() {
                    return None;
                }
                let size = batch.len();
                let change = change.clone();
                let outcome = log.write(move |tx| change_batch(tx, &batch, &change)).await;
                progress(size);
                all.count += outcome.count;
                all.held_back.merge(outcome.held_back);
                all.refused.extend(outcome.refused);
            }
            Some(all)
        };
        let outcome = self.write_log(change_all).await?;
        outcome.ok_or_else(|| may_not_be_saved(Problem::new("it was cut short", "")))
    }
}

/// A change that was made may name what holds its delivery back.
pub(super) type Changed<Why> = store::Result<std::result::Result<Option<Code>, Why>>;

fn change_batch<Why>(
    tx: &mut Transaction<'_>,
    chosen: &[Choice],
    change: impl Fn(&mut Transaction<'_>, &Choice, &StoredDelivery) -> Changed<Why>,
) -> store::Result<Outcome<Why>> {
    let mut outcome = Outcome { count: 0, held_back: HeldBack::default(), refused: Vec::new() };
    for choice in chosen {
        let Some(row) = tx.find(choice.id)? else { continue };
        match change(tx, choice, &row)? {
            Ok(obstacle) => {
                outcome.count += 1;
                outcome.held_back.add(obstacle);
            }
            Err(why) => outcome.refused.push((choice.id, why)),
        }
    }
    tx.request_backlog_scan();
    tx.copy_before_sending(Held::AllDeliveries);
    Ok(outcome)
}

impl Cursor {
    pub fn parse(text: Option<&str>) -> Result<Option<Self>> {
        let Some(text) = text else { return Ok(None) };
        let number = |digits| i64::from_str_radix(digits, 16).ok();
        let bounds = text.split_once('-').and_then(|(after, last)| number(after).zip(number(last)));
        let hint = "pass the `next` of the last reply, or no cursor";
        let problem = Problem::usage("the cursor is not valid", hint);
        let (after, last) = bounds.ok_or(Refusal::new(RefusalKind::Invalid, problem))?;
        Ok(Some(Self { after, last }))
    }
}
