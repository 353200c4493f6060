//! Chooses deliveries for a replay, a cancellation or a confirmation.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::action::Verb;
use crate::delivery::{DeliveryId, Reason, Status};
use crate::endpoint::Endpoints;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::event::Stage;
use crate::manage::manager::{Manager, Result};
use crate::store::{self, DeliveryRecord, Filter, Reader};

/// One call of an API takes no more than this, and says when more remain.
const DELIVERIES_PER_PAGE: usize = 500;

#[derive(Clone, Serialize, Deserialize)]
pub struct Choice {
    pub id: DeliveryId,
    /// Its status and its run when it was chosen.
    pub seen_as: Status,
    pub run: u32,
    pub was_unsure: bool,
    #[serde(skip)]
    pub endpoint: Option<String>,
    /// For a step of a referral.
    #[serde(skip)]
    pub stage: Option<Stage>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Purpose {
    Replay,
    Cancel,
    Confirm,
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
        let was_unsure = record.reason.is_some_and(|it| Reason::UNSURE.contains(&it));
        Self {
            id: record.id,
            seen_as: record.status,
            run: record.run,
            was_unsure,
            endpoint: record.endpoint.clone(),
            stage,
        }
    }
}

impl Purpose {
    pub fn verb(self) -> Verb {
        match self {
            Self::Replay => Verb::Replay,
            Self::Cancel => Verb::Cancel,
            Self::Confirm => Verb::Confirm,
        }
    }

    /// Puts a referral's steps into the order in which no later one is released too soon.
    pub fn sort(self, chosen: &mut [Choice]) {
        match self {
            Self::Replay | Self::Confirm => {
                chosen.sort_by_key(|choice| choice.stage.map(|stage| stage as u8))
            }
            Self::Cancel => {
                chosen.sort_by_key(|choice| Reverse(choice.stage.map(|stage| stage as u8)))
            }
        }
    }

    /// What this takes for a delivery's id, or an event's. Of an event's deliveries it leaves out
    /// those that do not need it, such as those that have arrived, unless that is all of them.
    pub fn named(self, reader: &Reader, id: &str) -> store::Result<Vec<DeliveryRecord>> {
        let mut found = reader.named(id)?;
        let needs_it = |delivery: &DeliveryRecord| match self {
            Self::Replay => {
                delivery.status != Status::Delivered && delivery.reason != Some(Reason::Rerouted)
            }
            Self::Cancel => {
                delivery.status != Status::Delivered
                    && !matches!(delivery.reason, Some(Reason::Rerouted | Reason::Cancelled))
            }
            Self::Confirm => delivery.reason.is_some_and(|it| Reason::UNSURE.contains(&it)),
        };
        if found.iter().any(needs_it) {
            found.retain(needs_it);
        } else if matches!(self, Self::Replay) && found.len() > 1 {
            found.retain(|delivery| delivery.status == Status::Delivered);
        }
        Ok(found)
    }

    /// What this takes of the filter's matches, oldest first.
    pub fn matches<'a>(
        self,
        reader: &'a Reader,
        filter: &'a Filter,
        after: i64,
    ) -> store::Result<Box<dyn Iterator<Item = store::Result<DeliveryRecord>> + 'a>> {
        Ok(match self {
            Self::Replay => Box::new(reader.replayable(filter, after)?),
            Self::Cancel => Box::new(reader.cancellable(filter, after)?),
            Self::Confirm => Box::new(reader.unsure(filter, after)?),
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
        let asked = filter.clone();
        let page = self.read_log(move |reader| {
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
        });
        let page = page.await?;
        if matches!(purpose, Purpose::Replay) {
            check_resend(&page.chosen, &asked, &self.config()?.endpoints)?;
        }
        Ok(page)
    }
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

impl Choice {
    /// Whether its server would pay again for a second request.
    pub fn lacks_id(&self, endpoints: &Endpoints) -> bool {
        let endpoint = self.endpoint.as_deref().and_then(|name| endpoints.get(name));
        endpoint.is_none_or(|endpoint| !endpoint.retries_in_doubt())
    }
}

/// For a replay by `filter`. A server that works and never says so has months of unconfirmed votes.
pub fn check_resend(chosen: &[Choice], filter: &Filter, endpoints: &Endpoints) -> Result<()> {
    let has_start = filter.since.is_some() || filter.ended_since.is_some();
    if filter.reason != Some(Reason::Unconfirmed)
        || has_start
        || !chosen.iter().any(|it| it.lacks_id(endpoints))
    {
        return Ok(());
    }
    let what = "this would send every unconfirmed vote again to a server that gets no vote id, so each player may be paid twice";
    let hint = "give `since`, with the time from which rewards were missed";
    let problem = Problem { field: Some("since".into()), ..Problem::usage(what, hint) };
    Err(Refusal::new(RefusalKind::Invalid, problem))
}
