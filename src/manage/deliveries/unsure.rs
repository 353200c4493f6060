//! Votes that are in doubt or unconfirmed, which a person confirms or sends again.

use serde::Serialize;

use super::choice::{Page, Purpose};
use crate::endpoint::Endpoints;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::manage::manager::{Manager, Result};
use crate::store::{self, Filter, Reader};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Confirmed {
    confirmed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

impl Manager {
    pub async fn confirm_page(&self, Page { chosen, next }: Page) -> Result<Confirmed> {
        let confirmed = self.change(Purpose::Confirm, chosen).await?.count;
        Ok(Confirmed { confirmed, more: next.is_some(), next })
    }
}

impl Reader {
    /// For a replay of unconfirmed votes. A server that works and never says so has months of them.
    pub fn check_resend(
        &self,
        endpoints: &Endpoints,
        filter: &Filter,
    ) -> store::Result<Result<()>> {
        if filter.since.is_some() || filter.ended_since.is_some() {
            return Ok(Ok(()));
        }
        for found in self.replayable(filter, 0)? {
            let name = found?.endpoint.unwrap_or_default();
            if endpoints.get(&name).is_none_or(|endpoint| !endpoint.retries_in_doubt()) {
                let what = "this would send every unconfirmed vote again to a server that gets no vote id, so each player may be paid twice";
                let hint = "give `since`, with the time from which rewards were missed";
                let problem = Problem { field: Some("since".into()), ..Problem::usage(what, hint) };
                return Ok(Err(Refusal::new(RefusalKind::Invalid, problem)));
            }
        }
        Ok(Ok(()))
    }
}
