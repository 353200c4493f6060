//! Makes the log searchable without an index for each thing that can be searched for.
//!
//! An index on players or event ids would cost a random page write for each delivery. Instead
//! each full block of rows gets one summary, and a search reads only the blocks that may match.
//! A block with no summary is always read, so a missing one costs time and never a result.

use rusqlite::{Connection, OptionalExtension, params};

use super::Result;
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

#[derive(Clone, Copy)]
pub enum Term<'a> {
    Endpoint(&'a str),
    Event(&'a str),
    User(&'a str),
    EventId(&'a str),
    /// For attempts, whose status never changes.
    Status(&'a str),
    EndpointStatus(&'a str, &'a str),
}

/// How usernames are compared.
pub fn fold(username: &str) -> String {
    let username = username.trim();
    // Upper case first, so that ß meets SS and ς meets σ.
    if username.is_ascii() {
        username.to_ascii_lowercase()
    } else {
        username.to_uppercase().to_lowercase()
    }
}

impl Term<'_> {
    /// FNV-1a. These are stored, so the function is part of the format.
    pub fn hash(self) -> [u8; 4] {
        let hash = |tag: u8, first: &str, second: &str| {
            let bytes = [tag].into_iter().chain(first.bytes()).chain(second.bytes());
            bytes
                .fold(0x811c_9dc5_u32, |hash, byte| {
                    (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
                })
                .to_be_bytes()
        };
        match self {
            Self::Endpoint(name) => hash(1, name, ""),
            Self::Event(name) => hash(2, name, ""),
            Self::User(name) => hash(3, &fold(name), ""),
            Self::EventId(id) => hash(4, id, ""),
            Self::Status(status) => hash(5, status, ""),
            Self::EndpointStatus(name, status) => hash(6, name, status),
        }
    }
}

/// False only when the block surely has no row with all of `terms` in the time between `span`.
pub fn may_match(
    sql: &Connection,
    table: Table,
    block: i64,
    terms: &[[u8; 4]],
    span: (Option<UnixMillis>, Option<UnixMillis>),
) -> Result<bool> {
    if terms.is_empty() && span == (None, None) {
        return Ok(true);
    }
    let mut summary = sql.prepare_cached(
        "SELECT first_at, last_at, terms FROM summaries WHERE of_table = ? AND block = ?",
    )?;
    let verdict = summary.query_row(params![<&str>::from(table), block], |row| {
        let first: UnixMillis = row.get(0)?;
        let last: UnixMillis = row.get(1)?;
        let (present, _) = row.get_ref(2)?.as_blob()?.as_chunks();
        let overlaps =
            span.0.is_none_or(|since| last >= since) && span.1.is_none_or(|until| first < until);
        Ok(overlaps && terms.iter().all(|term| present.binary_search(term).is_ok()))
    });
    Ok(verdict.optional()?.unwrap_or(true))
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
        if *cursor == 0 && open_block > 0 {
            let oldest: Option<i64> =
                sql.query_row(&format!("SELECT min(seq) FROM {table}"), [], |row| row.get(0))?;
            *cursor = oldest.map_or(open_block, |seq| seq / ROWS_PER_BLOCK);
        }
        while *cursor < open_block {
            let block = std::mem::replace(cursor, *cursor + 1);
            if !sql
                .prepare_cached("SELECT 1 FROM summaries WHERE of_table = ? AND block = ?")?
                .exists(params![<&str>::from(table), block])?
            {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    fn write(sql: &Connection, table: Table, block: i64) -> Result<()> {
        let mut statement = sql.prepare_cached(match table {
            Table::Deliveries => "SELECT created_at, endpoint, event, username, event_id, NULL FROM deliveries WHERE seq >= ? AND seq < ?",
            Table::Attempts => {
                "SELECT a.at, d.endpoint, d.event, d.username, NULL, a.status
                 FROM attempts a JOIN deliveries d ON d.seq = a.delivery WHERE a.seq >= ? AND a.seq < ?"
            }
        })?;
        let mut rows = statement.query([block * ROWS_PER_BLOCK, (block + 1) * ROWS_PER_BLOCK])?;
        let mut terms = Vec::new();
        let mut first = i64::MAX;
        let mut last = i64::MIN;
        while let Some(row) = rows.next()? {
            let at = row.get(0)?;
            first = first.min(at);
            last = last.max(at);
            let [endpoint, event, user, event_id, status] =
                [1, 2, 3, 4, 5].map(|column| row.get_ref(column).ok()?.as_str().ok());
            let both = endpoint
                .zip(status)
                .map(|(endpoint, status)| Term::EndpointStatus(endpoint, status));
            let found = [
                endpoint.map(Term::Endpoint),
                event.map(Term::Event),
                user.map(Term::User),
                event_id.map(Term::EventId),
                status.map(Term::Status),
                both,
            ];
            terms.extend(found.into_iter().flatten().map(|term| u32::from_be_bytes(term.hash())));
        }
        terms.sort_unstable();
        terms.dedup();
        let terms: Vec<_> = terms.into_iter().flat_map(u32::to_be_bytes).collect();
        sql.prepare_cached("INSERT INTO summaries VALUES (?, ?, ?, ?, ?)")?.execute(params![
            <&str>::from(table),
            block,
            first,
            last,
            terms
        ])?;
        Ok(())
    }

    /// For a delivery whose player or event has changed.
    pub(super) fn forget(&mut self, sql: &Connection, delivery: i64) -> Result<()> {
        let delete = "DELETE FROM summaries WHERE (of_table = 'deliveries' AND block = ?1 / ?2)
            OR (of_table = 'attempts' AND block IN (SELECT seq / ?2 FROM attempts WHERE delivery = ?1))";
        if sql.prepare_cached(delete)?.execute([delivery, ROWS_PER_BLOCK])? > 0 {
            self.complete_to = [0; 2];
        }
        Ok(())
    }
}
