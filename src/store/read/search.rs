//! Filtered listings. Each block is one short read, because a long one would let the WAL grow.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use super::conditions::Conditions;
use super::filter::Filter;
use crate::delivery::Status;
use crate::store::Result;
use crate::store::index::summary::{self, ROWS_PER_BLOCK, Table};
use crate::store::schema::columns::Columns;
use crate::time::UnixMillis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Oldest first, from after this seq.
    After(i64),
    /// Newest first, from before this seq.
    Before(i64),
}

impl Order {
    pub const NEWEST_FIRST: Self = Self::Before(i64::MAX);
}

pub struct Search<'a, T> {
    sql: &'a Connection,
    table: Table,
    query: String,
    /// Asks an index whether a block has a wanted status, which is quicker than its summary.
    status_check: Option<String>,
    conditions: Conditions,
    span: (Option<UnixMillis>, Option<UnixMillis>),
    seqs: RangeInclusive<i64>,
    blocks: RangeInclusive<i64>,
    descending: bool,
    found: VecDeque<T>,
}

impl<'a, T: Columns> Search<'a, T> {
    pub fn new(sql: &'a Connection, table: Table, filter: &Filter, order: Order) -> Result<Self> {
        let rows = match filter.reason {
            Some(reason) if table == Table::Deliveries => {
                format!("deliveries WHERE reason = '{reason}'")
            }
            _ => table.to_string(),
        };
        let bounds = format!(
            "SELECT ifnull((SELECT min(seq) FROM {rows}), 1), ifnull((SELECT max(seq) FROM {rows}), 0)"
        );
        let (oldest, newest): (i64, i64) = sql.query_row(&bounds, [], |row| row.try_into())?;
        let (seqs, descending) = match order {
            Order::After(seq) => (oldest.max(seq.saturating_add(1))..=newest, false),
            Order::Before(seq) => (oldest..=newest.min(seq.saturating_sub(1)), true),
        };
        let conditions = Conditions::of(filter, table, sql)?;
        let query = query::<T>(table, filter, &conditions.clauses, descending);
        let blocks = seqs.start() / ROWS_PER_BLOCK..=seqs.end() / ROWS_PER_BLOCK;
        let span = (filter.since, filter.until);
        Ok(Self {
            sql,
            table,
            query,
            status_check: status_check(table, filter),
            conditions,
            span,
            seqs,
            blocks,
            descending,
            found: VecDeque::new(),
        })
    }

    /// The newest seq that this search covers.
    pub fn end(&self) -> i64 {
        *self.seqs.end()
    }

    fn may_match(&self, block: i64) -> Result<bool> {
        let Conditions { requirements, alternatives, found_by_id, .. } = &self.conditions;
        let may_meet = |all, span| summary::may_match(self.sql, self.table, block, all, span);
        if !may_meet(requirements, self.span)? {
            return Ok(false);
        }
        for alternative in alternatives.chunks(1) {
            if may_meet(alternative, (None, None))? {
                return Ok(true);
            }
        }
        Ok(alternatives.is_empty() || found_by_id.is_some_and(|seq| seq / ROWS_PER_BLOCK == block))
    }

    fn read_block(&mut self, block: i64) -> Result<()> {
        let bounds = [
            (block * ROWS_PER_BLOCK).max(*self.seqs.start()),
            (block * ROWS_PER_BLOCK + ROWS_PER_BLOCK - 1).min(*self.seqs.end()),
        ];
        if let Some(check) = &self.status_check
            && !self.sql.prepare_cached(check)?.exists(bounds)?
        {
            return Ok(());
        }
        if self.may_match(block)? {
            let bounds = bounds.map(Value::from);
            let mut statement = self.sql.prepare_cached(&self.query)?;
            self.found = statement
                .query_map(params_from_iter(bounds.iter().chain(&self.conditions.values)), T::read)?
                .collect::<rusqlite::Result<_>>()?;
            if self.found.is_empty() && !self.blocks.is_empty() {
                self.pass_over_unused_blocks()?;
            }
        }
        Ok(())
    }

    fn pass_over_unused_blocks(&mut self) -> Result<()> {
        let (first, last) = self.blocks.clone().into_inner();
        self.blocks = if self.descending {
            first..=summary::last_used_block(self.sql, self.table, last)?.unwrap_or(first - 1)
        } else {
            summary::first_used_block(self.sql, self.table, first)?.unwrap_or(last + 1)..=last
        };
        Ok(())
    }
}

impl<T: Columns> Iterator for Search<'_, T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        // Each transaction takes locks and may empty the cache, so one covers the blocks passed over.
        let needs_transaction = self.found.is_empty() && self.sql.is_autocommit();
        let _transaction = needs_transaction.then(|| self.sql.unchecked_transaction().ok());
        while self.found.is_empty() {
            let block = if self.descending { self.blocks.next_back() } else { self.blocks.next() }?;
            if let Err(error) = self.read_block(block) {
                return Some(Err(error));
            }
        }
        self.found.pop_front().map(Ok)
    }
}

fn wants_only_undelivered(filter: &Filter) -> bool {
    let statuses = filter.wanted_statuses();
    !statuses.is_empty() && !statuses.contains(&Status::Delivered)
}

fn status_check(table: Table, filter: &Filter) -> Option<String> {
    let statuses: Vec<_> =
        filter.wanted_statuses().iter().map(|status| format!("'{status}'")).collect();
    (table == Table::Deliveries && wants_only_undelivered(filter)).then(|| {
        format!(
            "SELECT 1 FROM deliveries INDEXED BY deliveries_undelivered
             WHERE status <> 'delivered' AND status IN ({}) AND seq BETWEEN ? AND ?",
            statuses.join(", ")
        )
    })
}

/// The statement for one block. Its first two values are the block's bounds.
fn query<T: Columns>(table: Table, filter: &Filter, clauses: &str, descending: bool) -> String {
    let from = match table {
        Table::Deliveries if filter.reason.is_some() => {
            "deliveries d INDEXED BY deliveries_by_reason WHERE d.reason IS NOT NULL AND"
        }
        Table::Deliveries if wants_only_undelivered(filter) => {
            "deliveries d INDEXED BY deliveries_undelivered WHERE d.status <> 'delivered' AND"
        }
        Table::Deliveries => "deliveries d WHERE",
        Table::Attempts => "attempts a CROSS JOIN deliveries d ON d.seq = a.delivery WHERE",
    };
    let own = if table == Table::Deliveries { "d" } else { "a" };
    let columns = T::select_list(own);
    let order = if descending { "DESC" } else { "ASC" };
    format!(
        "SELECT {columns} FROM {from} {own}.seq BETWEEN ? AND ?{clauses} ORDER BY {own}.seq {order}"
    )
}
