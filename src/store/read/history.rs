//! All that the log has about one delivery, for `show`, an export and the pages.

use std::collections::BTreeMap;

use serde::Serialize;

use super::reader::Reader;
use super::records::{AttemptRecord, DeliveryRecord, Rfc3339};
use crate::delivery::diagnosis::{self, Diagnosis};
use crate::delivery::{Payload, Reason, backlog};
use crate::event::suggest;
use crate::store::schema::columns::{Columns, columns};
use crate::store::{Result, StoredDelivery};
use crate::text;

/// Every test of a vote endpoint has the same event id.
const MAX_HISTORIES: usize = 100;
const MAX_ATTEMPTS_SHOWN: i64 = 1000;

/// One delivery, all that happened to it, and what to try.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct DeliveryHistory {
    #[serde(flatten)]
    pub delivery: DeliveryRecord,
    pub run: u32,
    pub duplicates: u32,
    pub replayable: bool,
    /// Its player, its message and its replies have been erased.
    pub erased: bool,
    /// The event's data, or the message as it came if it has no endpoint.
    pub body: String,
    /// A vote's extra fields.
    pub extra: BTreeMap<String, String>,
    pub history: Vec<AttemptRecord>,
    /// Who has replayed, cancelled or erased it, the oldest first.
    pub actions: Vec<DeliveryAction>,
    /// The URL of the last request that failed, with whatever may be a secret masked.
    pub url: Option<String>,
    pub diagnosis: Option<Diagnosis>,
    /// For the operator.
    pub advice: Vec<String>,
    /// One for each optional field that was left out, and for a period that was guessed.
    pub warnings: Vec<String>,
    /// The lines of a `[[sources]]` table that would read a skipped message.
    pub suggested_source: Vec<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct DeliveryAction {
    pub at: Rfc3339,
    pub by: String,
    pub action: String,
}

columns!(DeliveryAction { at, by = "author", action });

impl Reader {
    pub fn histories(&self, id: &str) -> Result<Vec<DeliveryHistory>> {
        self.named(id)?
            .into_iter()
            .take(MAX_HISTORIES)
            .filter_map(|delivery| self.history(delivery).transpose())
            .collect()
    }

    pub fn history(&self, record: DeliveryRecord) -> Result<Option<DeliveryHistory>> {
        let Some(StoredDelivery { seq, delivery, state }) = self.row(record.seq)? else {
            return Ok(None);
        };
        let sql = self.select_attempts() + " WHERE a.delivery = ? ORDER BY a.seq DESC LIMIT ?";
        let mut history: Vec<_> = self
            .sql
            .prepare(&sql)?
            .query_map([seq, MAX_ATTEMPTS_SHOWN], AttemptRecord::read)?
            .collect::<rusqlite::Result<_>>()?;
        history.reverse();
        let diagnosis = self.diagnosis_of(&record)?;
        let suggested_source = match &delivery.payload {
            Payload::Unrouted { raw, .. }
                if state.reason != Some(Reason::Rerouted) && !state.erased =>
            {
                suggest::source_lines(raw)
            }
            _ => Vec::new(),
        };
        let endpoint = delivery.endpoint.as_deref().unwrap_or_default();
        let body = match &delivery.payload {
            Payload::Event(event) => event.data(event.at).into_owned(),
            Payload::Unrouted { raw, .. } => text::decode(&raw.bytes)
                .map_or_else(|_| raw.bytes.escape_ascii().to_string(), Into::into),
        };
        Ok(Some(DeliveryHistory {
            advice: diagnosis
                .iter()
                .filter(|_| !state.erased)
                .flat_map(|it| diagnosis::advise(it, state.reason, endpoint))
                .collect(),
            url: history.iter().rev().find_map(|attempt| attempt.detail.url.clone()),
            warnings: delivery.event().map(|event| event.all_warnings()).unwrap_or_default(),
            extra: delivery.event().map(|event| event.extra().clone()).unwrap_or_default(),
            diagnosis,
            suggested_source,
            replayable: backlog::replay(state).is_ok(),
            erased: state.erased,
            run: state.progress.run,
            duplicates: state.duplicates,
            actions: self.actions_on(seq)?,
            delivery: record,
            body,
            history,
        }))
    }

    fn actions_on(&self, delivery: i64) -> Result<Vec<DeliveryAction>> {
        let columns = DeliveryAction::select_list("a");
        let sql = format!(
            "SELECT {columns} FROM delivery_actions a WHERE delivery = ? ORDER BY seq DESC LIMIT ?"
        );
        let mut select = self.sql.prepare_cached(&sql)?;
        let newest = select.query_map([delivery, MAX_ATTEMPTS_SHOWN], DeliveryAction::read)?;
        let mut actions = newest.collect::<rusqlite::Result<Vec<_>>>()?;
        actions.reverse();
        Ok(actions)
    }
}
