//! Makes the log searchable without an index for each thing that can be searched for.
//!
//! An index on players or event ids would cost a random page write for each delivery. Instead
//! each full block of rows gets one summary, and a search reads only the blocks that may match.
//! A block with no summary is always read, so a missing one costs time and never a result.

use rusqlite::{Connection, OptionalExtension, Result, params};

use strum::VariantArray;

use super::terms::{
    Requirement, SERVER_ID_KEY, TOKEN_KEY, TermKind, Terms, stored_extra, stored_field,
};
use crate::time::UnixMillis;

pub const ROWS_PER_BLOCK: i64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Table {
    Deliveries = 0,
    Attempts = 1,
}

impl Table {
    pub const BOTH: [Self; 2] = [Self::Deliveries, Self::Attempts];
}

/// False only when the block surely has no row that meets all of `requirements` within `span`.
pub fn may_match(
    sql: &Connection,
    table: Table,
    block: i64,
    requirements: &[Requirement],
    span: (Option<UnixMillis>, Option<UnixMillis>),
) -> Result<bool> {
    let table = <&str>::from(table);
    if span != (None, None) {
        let mut times = sql.prepare_cached(
            "SELECT first_at, last_at FROM summaries WHERE of_table = ? AND block = ?",
        )?;
        let times: Option<(UnixMillis, UnixMillis)> =
            times.query_row((table, block), |row| row.try_into()).optional()?;
        if times.is_some_and(|(first, last)| {
            span.0.is_some_and(|since| last < since) || span.1.is_some_and(|until| first >= until)
        }) {
            return Ok(false);
        }
    }
    for requirement in requirements {
        let mut terms = sql.prepare_cached(
            "SELECT terms FROM block_terms WHERE of_table = ? AND block = ? AND kind = ?",
        )?;
        let is_met = terms.query_row((table, block, requirement.kind() as u8), |row| {
            Ok(requirement.may_be_met_by(row.get_ref(0)?.as_blob()?))
        });
        if is_met.optional()? == Some(false) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The first block from `block` on that has a row. Attempts have wide gaps between their seqs.
pub fn first_used_block(sql: &Connection, table: Table, block: i64) -> Result<Option<i64>> {
    let select = format!("SELECT min(seq) / ?2 FROM {table} WHERE seq >= ?1 * ?2");
    sql.prepare_cached(&select)?.query_row([block, ROWS_PER_BLOCK], |row| row.get(0))
}

/// The last block up to `block` that has a row.
pub fn last_used_block(sql: &Connection, table: Table, block: i64) -> Result<Option<i64>> {
    let select = format!("SELECT max(seq) / ?2 FROM {table} WHERE seq < (?1 + 1) * ?2");
    sql.prepare_cached(&select)?.query_row([block, ROWS_PER_BLOCK], |row| row.get(0))
}

#[derive(Default)]
pub struct Summaries {
    /// For each table, the first block that may lack a summary.
    complete_to: [i64; 2],
}

impl Summaries {
    /// Writes one missing summary. Returns false when there is none left to write.
    pub fn write_next(&mut self, sql: &Connection, last_seq: [i64; 2]) -> Result<bool> {
        for table in Table::BOTH {
            if let Some(block) = self.unsummarised(sql, table, last_seq[table as usize])? {
                Self::write(sql, table, block)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn unsummarised(
        &mut self,
        sql: &Connection,
        table: Table,
        last_seq: i64,
    ) -> Result<Option<i64>> {
        let cursor = &mut self.complete_to[table as usize];
        let open_block = last_seq / ROWS_PER_BLOCK;
        while *cursor < open_block {
            let block = *cursor;
            let select = "SELECT 1 FROM summaries WHERE of_table = ? AND block = ?";
            if sql.prepare_cached(select)?.exists(params![<&str>::from(table), block])? {
                *cursor += 1;
                continue;
            }
            *cursor = first_used_block(sql, table, block)?.unwrap_or(open_block);
            if *cursor == block {
                *cursor += 1;
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    fn write(sql: &Connection, table: Table, block: i64) -> Result<()> {
        let mut statement = sql.prepare_cached(match table {
            Table::Deliveries => "SELECT created_at, endpoint, event, username, event_id, NULL, NULL, ifnull(origin, body)
                FROM deliveries WHERE seq >= ? AND seq < ?",
            Table::Attempts => "SELECT a.at, d.endpoint, d.event, d.username, d.event_id, a.status, a.reason, ifnull(d.origin, d.body)
                FROM attempts a JOIN deliveries d ON d.seq = a.delivery WHERE a.seq >= ? AND a.seq < ?",
        })?;
        let mut rows = statement.query([block * ROWS_PER_BLOCK, (block + 1) * ROWS_PER_BLOCK])?;
        let mut terms = Terms::default();
        let mut first = i64::MAX;
        let mut last = i64::MIN;
        while let Some(row) = rows.next()? {
            let at = row.get(0).unwrap_or_default();
            first = first.min(at);
            last = last.max(at);
            let [endpoint, event, user, event_id, status, reason] =
                [1, 2, 3, 4, 5, 6].map(|column| row.get_ref(column).ok()?.as_str().ok());
            let json = row.get_ref(7)?.as_bytes().unwrap_or_default();
            terms.add(TermKind::Endpoint, endpoint);
            terms.add(TermKind::EventNames, event);
            terms.add(TermKind::User, user);
            terms.add(TermKind::EventId, event_id);
            terms.add(TermKind::ServerId, stored_field(json, SERVER_ID_KEY).as_deref());
            terms.add(TermKind::Token, stored_field(json, TOKEN_KEY).as_deref());
            if table == Table::Deliveries {
                stored_extra(json).iter().for_each(|field| terms.add(TermKind::Extra, Some(field)));
            }
            terms.add_outcome(endpoint, status);
            terms.add_outcome(endpoint, reason);
        }
        let table = <&str>::from(table);
        sql.prepare_cached(
            "INSERT INTO summaries (of_table, block, first_at, last_at) VALUES (?, ?, ?, ?)",
        )?
        .execute((table, block, first, last))?;
        let mut insert = sql.prepare_cached(
            "INSERT INTO block_terms (of_table, block, kind, terms) VALUES (?, ?, ?, ?)",
        )?;
        for kind in TermKind::VARIANTS {
            insert.execute((table, block, *kind as u8, terms.stored(*kind)))?;
        }
        Ok(())
    }

    /// For a delivery whose player or event has changed.
    pub fn forget(&mut self, sql: &Connection, delivery: i64) -> Result<()> {
        let delete = "DELETE FROM summaries WHERE (of_table = 'deliveries' AND block = ?1 / ?2)
            OR (of_table = 'attempts' AND block IN (SELECT seq / ?2 FROM attempts WHERE delivery = ?1))";
        if sql.prepare_cached(delete)?.execute([delivery, ROWS_PER_BLOCK])? > 0 {
            self.complete_to = [0; 2];
        }
        Ok(())
    }
}
