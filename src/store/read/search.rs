//! Filtered listings. Each block is one short read, because a long one would let the WAL grow.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use crate::delivery::{Reason, Status};
use crate::event::normal_id;
use crate::store::Result;
use crate::store::index::ids;
use crate::store::index::summary::{self, ROWS_PER_BLOCK, Table};
use crate::store::index::terms::{Requirement, TOKEN_KEY, TermKind};
use crate::store::schema::columns::{Columns, owed_sql, server_id_sql};
use crate::text::fold;
use crate::time::UnixMillis;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    pub endpoint: Option<String>,
    /// Any of these.
    pub statuses: Vec<Status>,
    /// A name, or the start of one and a `*`.
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub user: Option<String>,
    /// A part of a player's name.
    pub search: Option<String>,
    /// A part of a player's name, or the id of an event, a delivery or a server.
    pub find: Option<String>,
    /// A part of an endpoint's name.
    pub endpoint_part: Option<String>,
    pub server_id: Option<String>,
    pub token: Option<String>,
    /// An extra field, as `NAME=VALUE`. Only for deliveries.
    pub extra: Option<String>,
    pub reason: Option<Reason>,
    /// Only what is [owed](crate::store::Owed).
    pub only_owed: bool,
    pub tests: TestDeliveryFilter,
    pub since: Option<UnixMillis>,
    pub until: Option<UnixMillis>,
    pub ended_since: Option<UnixMillis>,
    pub ended_until: Option<UnixMillis>,
}

impl Filter {
    /// Those that a delivery has when it waits for a retry, or has ended and not arrived.
    pub const MISSED: [Status; 3] = [Status::Failed, Status::Exhausted, Status::Skipped];

    /// It names the statuses too, so that an index finds them.
    pub fn owed(self) -> Self {
        let statuses = if self.statuses.is_empty() { Self::MISSED.into() } else { self.statuses };
        Self { only_owed: true, statuses, ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TestDeliveryFilter {
    #[default]
    All,
    /// As in the counts, where a test that failed is no delivery that was given up.
    OnlyDelivered,
}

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
    values: Vec<Value>,
    requirements: Vec<Requirement>,
    /// For `find`: a block must meet one of these, unless it has the delivery with that id.
    alternatives: Vec<Requirement>,
    found_by_id: Option<i64>,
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
        let found_by_id =
            filter.find.as_deref().map(|id| ids::seq_of_text(sql, id)).transpose()?.flatten();
        let (query, values) = query::<T>(table, filter, found_by_id, descending);
        let blocks = seqs.start() / ROWS_PER_BLOCK..=seqs.end() / ROWS_PER_BLOCK;
        let mut requirements = requirements(table, filter);
        if let Some(part) = filter.endpoint_part.as_deref() {
            requirements.extend(endpoints_with_part(sql, part)?);
        }
        let find = filter.find.as_deref().filter(|_| table == Table::Deliveries);
        let span = (filter.since, filter.until);
        Ok(Self {
            sql,
            table,
            query,
            status_check: status_check(table, filter),
            values,
            requirements,
            alternatives: find.map(alternatives).unwrap_or_default(),
            found_by_id,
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
        let may_meet = |all, span| summary::may_match(self.sql, self.table, block, all, span);
        if !may_meet(&self.requirements, self.span)? {
            return Ok(false);
        }
        for alternative in self.alternatives.chunks(1) {
            if may_meet(alternative, (None, None))? {
                return Ok(true);
            }
        }
        Ok(self.alternatives.is_empty()
            || self.found_by_id.is_some_and(|seq| seq / ROWS_PER_BLOCK == block))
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
                .query_map(params_from_iter(bounds.iter().chain(&self.values)), T::read)?
                .collect::<rusqlite::Result<_>>()?;
        }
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
    !filter.statuses.is_empty() && !filter.statuses.contains(&Status::Delivered)
}

fn status_check(table: Table, filter: &Filter) -> Option<String> {
    let statuses: Vec<_> = filter.statuses.iter().map(|status| format!("'{status}'")).collect();
    (table == Table::Deliveries && wants_only_undelivered(filter)).then(|| {
        format!(
            "SELECT 1 FROM deliveries INDEXED BY deliveries_undelivered
             WHERE status <> 'delivered' AND status IN ({}) AND seq BETWEEN ? AND ?",
            statuses.join(", ")
        )
    })
}

/// The statement for one block. Its first two values are the block's bounds.
fn query<T: Columns>(
    table: Table,
    filter: &Filter,
    found_by_id: Option<i64>,
    descending: bool,
) -> (String, Vec<Value>) {
    let (from, own, time) = match table {
        Table::Deliveries if filter.reason.is_some() => (
            "deliveries d INDEXED BY deliveries_by_reason WHERE d.reason IS NOT NULL AND",
            "d",
            "d.created_at",
        ),
        Table::Deliveries if wants_only_undelivered(filter) => (
            "deliveries d INDEXED BY deliveries_undelivered WHERE d.status <> 'delivered' AND",
            "d",
            "d.created_at",
        ),
        Table::Deliveries => ("deliveries d WHERE", "d", "d.created_at"),
        Table::Attempts => {
            ("attempts a CROSS JOIN deliveries d ON d.seq = a.delivery WHERE", "a", "a.at")
        }
    };
    let columns = T::select_list(own);
    let mut query = format!("SELECT {columns} FROM {from} {own}.seq BETWEEN ? AND ?");
    let mut values = Vec::new();
    let mut require = |clause: &str, value: Option<Value>| {
        if let Some(value) = value {
            query += &format!(" AND {clause}");
            values.push(value);
        }
    };
    let prefix = filter.event.as_deref().and_then(|event| event.strip_suffix('*'));
    require("d.endpoint = ?", filter.endpoint.clone().map(Value::from));
    require(
        "instr(lower(d.endpoint), lower(?)) > 0",
        filter.endpoint_part.clone().map(Value::from),
    );
    require("d.event = ?", filter.event.clone().filter(|_| prefix.is_none()).map(Value::from));
    require("instr(d.event, ?) = 1", prefix.map(|prefix| prefix.to_owned().into()));
    require("d.event_id = ?", filter.event_id.clone().map(Value::from));
    require("fold(d.username) = ?", filter.user.as_deref().map(|user| fold(user).into()));
    require(
        "instr(fold(d.username), ?) > 0",
        filter.search.as_deref().map(|part| fold(part).into()),
    );
    require(&format!("{own}.reason = ?"), filter.reason.map(|reason| reason.to_string().into()));
    let server_id = filter.server_id.clone().map(|id| normal_id(id).into());
    require(&format!("{} = ?", server_id_sql()), server_id);
    let token = format!("stored_field(ifnull(d.origin, d.body), '{TOKEN_KEY}') = ?");
    require("has_extra(ifnull(d.origin, d.body), ?)", filter.extra.clone().map(Value::from));
    require(&token, filter.token.clone().map(Value::from));
    require(
        "(NOT d.one_shot OR d.status = ?)",
        (filter.tests == TestDeliveryFilter::OnlyDelivered)
            .then(|| Status::Delivered.to_string().into()),
    );
    require(&format!("{time} >= ?"), filter.since.map(|at| at.0.into()));
    require(&format!("{time} < ?"), filter.until.map(|at| at.0.into()));
    // A duplicate or an erasure moves `updated_at`, so that only rules rows out.
    let ended = "d.status IN ('delivered', 'exhausted', 'skipped')
        AND (SELECT at FROM attempts WHERE delivery = d.seq ORDER BY seq DESC LIMIT 1)";
    require("d.updated_at >= ?", filter.ended_since.map(|at| at.0.into()));
    require(&format!("{ended} >= ?"), filter.ended_since.map(|at| at.0.into()));
    require(&format!("{ended} < ?"), filter.ended_until.map(|at| at.0.into()));
    if let Some(text) = &filter.find {
        query += &format!(
            " AND (instr(fold(d.username), ?) > 0 OR d.event_id IN (?, ?) OR {} = ? OR d.seq = ?)",
            server_id_sql()
        );
        let id = normal_id(text.clone());
        values.extend([fold(text), text.clone(), id.clone(), id].map(Value::from));
        values.push(found_by_id.into());
    }
    if filter.only_owed {
        query += &format!(" AND {}", owed_sql("d"));
    }
    if !filter.statuses.is_empty() {
        query += &format!(" AND {own}.status IN ({})", vec!["?"; filter.statuses.len()].join(", "));
        values.extend(filter.statuses.iter().map(|status| Value::from(status.to_string())));
    }
    (format!("{query} ORDER BY {own}.seq {}", if descending { "DESC" } else { "ASC" }), values)
}

fn alternatives(text: &str) -> Vec<Requirement> {
    let id = normal_id(text.to_owned());
    vec![
        Requirement::any_of(TermKind::EventId, [text, &id]),
        Requirement::exact(TermKind::ServerId, &id),
        Requirement::Part(TermKind::UserNames, fold(text)),
    ]
}

/// `None` if so many names have this part that reading every block is quicker.
fn endpoints_with_part(sql: &Connection, part: &str) -> Result<Option<Requirement>> {
    const MAX_NAMES: usize = 1000;
    let mut select =
        sql.prepare("SELECT name FROM endpoints WHERE instr(lower(name), lower(?)) > 0")?;
    let names = select.query_map([part], |row| row.get(0))?.take(MAX_NAMES);
    let names: Vec<String> = names.collect::<rusqlite::Result<_>>()?;
    let requirement = Requirement::any_of(TermKind::Endpoint, names.iter().map(String::as_str));
    Ok((1..MAX_NAMES).contains(&names.len()).then_some(requirement))
}

fn requirements(table: Table, filter: &Filter) -> Vec<Requirement> {
    let exact = [
        (TermKind::Token, filter.token.clone()),
        (TermKind::Extra, filter.extra.clone()),
        (TermKind::EventId, filter.event_id.clone()),
        (TermKind::User, filter.user.as_deref().map(fold)),
        (TermKind::Endpoint, filter.endpoint.clone()),
        (TermKind::ServerId, filter.server_id.clone().map(normal_id)),
    ];
    let mut all: Vec<_> = exact
        .into_iter()
        .filter_map(|(kind, value)| Some(Requirement::exact(kind, &value?)))
        .collect();
    if table == Table::Attempts {
        let endpoint = filter.endpoint.as_deref();
        if !filter.statuses.is_empty() {
            all.push(Requirement::outcome(endpoint, filter.statuses.iter().map(Into::into)));
        }
        all.extend(
            filter.reason.map(|reason| Requirement::outcome(endpoint, [reason.into()].into_iter())),
        );
    }
    let event = filter.event.as_deref().map(|name| name.trim_end_matches('*').to_owned());
    all.extend(event.map(|start| Requirement::Part(TermKind::EventNames, start)));
    all.extend(
        filter.search.as_deref().map(|part| Requirement::Part(TermKind::UserNames, fold(part))),
    );
    all
}
