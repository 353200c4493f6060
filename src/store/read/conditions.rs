//! What each filter asks of a row, as SQL, and of a block's summary, so that a search can pass blocks over.

use rusqlite::Connection;
use rusqlite::types::Value;

use super::filter::Filter;
use crate::event::{ALERT_PREFIX, normal_id};
use crate::store::Result;
use crate::store::index::ids;
use crate::store::index::summary::Table;
use crate::store::index::terms::{Requirement, TOKEN_KEY, TermKind};
use crate::store::schema::columns::{owed_sql, server_id_sql};
use crate::text::fold;

/// With more names that have a part, reading every block is quicker than asking for each.
const MAX_NAMES_WITH_PART: usize = 1000;

#[derive(Default)]
pub struct Conditions {
    /// Each begins with `AND`. `d` is the delivery, and `a` the attempt.
    pub clauses: String,
    pub values: Vec<Value>,
    pub requirements: Vec<Requirement>,
    /// For `find`: a block must meet one of these, unless it has the delivery with that id.
    pub alternatives: Vec<Requirement>,
    pub found_by_id: Option<i64>,
}

impl Conditions {
    pub fn of(filter: &Filter, table: Table, sql: &Connection) -> Result<Self> {
        let (own, time) =
            if table == Table::Deliveries { ("d", "d.created_at") } else { ("a", "a.at") };
        let mut all = Self::default();
        let server = format!("{} = ?", server_id_sql());
        let token = format!("stored_field(ifnull(d.origin, d.body), '{TOKEN_KEY}') = ?");
        let extra = "has_extra(ifnull(d.origin, d.body), ?)";
        all.exact("d.endpoint = ?", TermKind::Endpoint, filter.endpoint.clone());
        all.exact("d.event_id = ?", TermKind::EventId, filter.event_id.clone());
        all.exact("fold(d.username) = ?", TermKind::User, filter.user.as_deref().map(fold));
        all.exact(&server, TermKind::ServerId, filter.server_id.clone().map(normal_id));
        // Our own events name a server, and do not go to it.
        if filter.server_id.is_some() && filter.event.is_none() && filter.endpoint.is_none() {
            all.add("instr(d.event, ?) IS NOT 1", [ALERT_PREFIX.to_owned()]);
        }
        all.exact(&token, TermKind::Token, filter.token.clone());
        all.exact(extra, TermKind::Extra, filter.extra.clone());
        if let Some(part) = filter.search.as_deref().map(fold) {
            all.add("instr(fold(d.username), ?) > 0", [part.clone()]);
            all.requirements.push(Requirement::Part(TermKind::UserNames, part));
        }
        if let Some(event) = &filter.event {
            let start = event.strip_suffix('*');
            let clause = if start.is_some() { "instr(d.event, ?) = 1" } else { "d.event = ?" };
            let name = start.unwrap_or(event).to_owned();
            all.add(clause, [name.clone()]);
            all.requirements.push(Requirement::Part(TermKind::EventNames, name));
        }
        if let Some(part) = &filter.endpoint_part {
            all.add("instr(lower(d.endpoint), lower(?)) > 0", [part.clone()]);
            all.requirements.extend(endpoints_with_part(sql, part)?);
        }
        if let Some(text) = &filter.find {
            all.find(text, table, sql)?;
        }

        let statuses = filter.wanted_statuses().iter().map(Into::into).collect();
        let reasons = filter.reason.iter().map(Into::into).collect();
        for (column, names) in [("status", statuses), ("reason", reasons)] {
            all.outcome(&format!("{own}.{column}"), names, filter.endpoint.as_deref(), table);
        }
        if filter.owed {
            all.clauses += &format!(" AND {}", owed_sql("d"));
        }
        if filter.failed_tests == Some(false) {
            all.clauses += " AND (NOT d.one_shot OR d.status = 'delivered')";
        }

        let ended = "d.status IN ('delivered', 'exhausted', 'skipped')
            AND (SELECT at FROM attempts WHERE delivery = d.seq ORDER BY seq DESC LIMIT 1)";
        for (column, comparison, bound) in [
            (time, ">=", filter.since),
            (time, "<", filter.until),
            // `updated_at` can move after the end, so it only rules rows out.
            ("d.updated_at", ">=", filter.ended_since),
            (ended, ">=", filter.ended_since),
            (ended, "<", filter.ended_until),
        ] {
            bound.inspect(|at| all.add(&format!("{column} {comparison} ?"), [at.0]));
        }
        Ok(all)
    }

    fn add(&mut self, clause: &str, values: impl IntoIterator<Item: Into<Value>>) {
        self.clauses += &format!(" AND {clause}");
        self.values.extend(values.into_iter().map(Into::into));
    }

    fn exact(&mut self, clause: &str, kind: TermKind, value: Option<String>) {
        let Some(value) = value else { return };
        self.requirements.push(Requirement::exact(kind, &value));
        self.add(clause, [value]);
    }

    /// Only an attempt's status and reason never change, so only those are in a summary.
    fn outcome(&mut self, column: &str, names: Vec<&'static str>, of: Option<&str>, table: Table) {
        if names.is_empty() {
            return;
        }
        let marks = vec!["?"; names.len()].join(", ");
        self.add(&format!("{column} IN ({marks})"), names.iter().map(ToString::to_string));
        if table == Table::Attempts {
            self.requirements.push(Requirement::outcome(of, names.into_iter()));
        }
    }

    fn find(&mut self, text: &str, table: Table, sql: &Connection) -> Result<()> {
        let id = normal_id(text.to_owned());
        self.found_by_id = ids::seq_of_text(sql, text)?;
        if table == Table::Deliveries {
            self.alternatives = vec![
                Requirement::any_of(TermKind::EventId, [text, &id]),
                Requirement::exact(TermKind::ServerId, &id),
                Requirement::Part(TermKind::UserNames, fold(text)),
            ];
        }
        let clause = format!(
            "(instr(fold(d.username), ?) > 0 OR d.event_id IN (?, ?) OR {} = ? OR d.seq = ?)",
            server_id_sql()
        );
        self.add(&clause, [fold(text), text.to_owned(), id.clone(), id]);
        self.values.push(self.found_by_id.into());
        Ok(())
    }
}

fn endpoints_with_part(sql: &Connection, part: &str) -> Result<Option<Requirement>> {
    let mut select =
        sql.prepare("SELECT name FROM endpoints WHERE instr(lower(name), lower(?)) > 0")?;
    let names = select.query_map([part], |row| row.get(0))?.take(MAX_NAMES_WITH_PART);
    let names: Vec<String> = names.collect::<rusqlite::Result<_>>()?;
    let requirement = Requirement::any_of(TermKind::Endpoint, names.iter().map(String::as_str));
    Ok((1..MAX_NAMES_WITH_PART).contains(&names.len()).then_some(requirement))
}
