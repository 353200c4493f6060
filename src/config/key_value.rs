//! Reads the value of one of an endpoint's keys, by the key's kind.

use std::time::Duration;

use super::section::Section;
use crate::endpoint::keys;
use crate::endpoint::validate::{MAX_GAPS, gap};
use crate::error::Problem;
use crate::protocol::key::{Key, Kind, Rule, Value};
use crate::time::{UnixMillis, parse_span};

pub(super) fn read_value(table: &Section<'_>, key: &Key) -> Result<Option<Value>, Problem> {
    let name = key.name;
    let check = |rule: Rule, text: &str| rule(text).map_err(|bad| table.refuse(name, bad));
    Ok(match key.kind {
        Kind::Secret => table.secret(name, table.secrets())?.map(Value::Secret),
        _ if !table.has(name) => None,
        Kind::Text(rule) => {
            table.text(name)?.map(|it| check(rule, &it)).transpose()?.map(Value::Text)
        }
        Kind::Url => table.text(name)?.map(|text| Value::Secret(text.into())),
        Kind::Path => table.path(name)?.map(Value::Path),
        Kind::Flag => table.flag(name)?.map(Value::Flag),
        Kind::Number(most) => {
            table.number(name, u32::from(!key.can_be_off)..=most)?.map(Value::Number)
        }
        Kind::Statuses => {
            let status = |text: &str| text.parse().ok().filter(|it| (200..600).contains(it));
            let statuses = table.parsed_list(name, "statuses such as [200, 302]", status)?;
            statuses.filter(|list| !list.is_empty()).map(Value::Statuses)
        }
        Kind::Tables(fields) => {
            let in_key = |problem| Problem { field: Some(name.into()), ..problem };
            let tables = read_tables(&table.table(name)?, fields).map_err(in_key)?;
            (!tables.is_empty()).then_some(Value::Tables(tables))
        }
        Kind::Span(longest) => {
            let is_off = |text: &str| text == "0" || parse_span(text) == Some(Duration::ZERO);
            let span = |text: &str| match gap(text) {
                None if key.can_be_off && is_off(text) => Some(Duration::ZERO),
                span => span.filter(|span| Some(*span) <= parse_span(longest)),
            };
            let expected = format!("a span from \"1ms\" to \"{longest}\"");
            table.parsed(name, &expected, span)?.map(Value::Span)
        }
        Kind::Time => {
            let expected = "a time such as \"2026-06-01T12:00:00Z\"";
            table.parsed(name, expected, UnixMillis::parse)?.map(Value::Time)
        }
        Kind::Texts(rule) => {
            let texts = table.texts(name)?.unwrap_or_default();
            Some(Value::Texts(texts.iter().map(|it| check(rule, it)).collect::<Result<_, _>>()?))
        }
        Kind::Spans => {
            let expected = "spans from \"1ms\" to \"30d\", such as [\"1m\", \"5m\"]";
            let gaps = table.parsed_list(name, expected, gap)?.unwrap_or_default();
            if gaps.len() > MAX_GAPS {
                return Err(table.bad(name, "is too long", format!("use at most {MAX_GAPS} gaps")));
            }
            Some(Value::Spans(gaps.into_iter().collect()))
        }
        Kind::Table(rule, _) => {
            let inner = table.table(name)?;
            let mut entries = Vec::new();
            for entry in inner.keys() {
                let text = check(rule, &inner.text(entry)?.unwrap_or_default())?;
                let is_header = name == keys::HEADERS.name;
                let entry = if is_header { entry.to_ascii_lowercase() } else { entry.to_owned() };
                entries.push((entry, text.into()));
            }
            (!entries.is_empty()).then_some(Value::Table(entries))
        }
    })
}

fn read_tables(
    all: &Section<'_>,
    fields: &[(&str, Rule)],
) -> Result<Vec<(String, Vec<String>)>, Problem> {
    let names: Vec<_> = fields.iter().map(|(name, _)| *name).collect();
    let read_one = |name: &str| {
        let table = all.table(name)?.expecting(&names)?;
        let read_field = |(field, rule): &(&str, Rule)| {
            let missing =
                || table.bad(field, "is missing", format!("give {}", names.join(" and ")));
            rule(&table.text(field)?.ok_or_else(missing)?).map_err(|bad| table.refuse(field, bad))
        };
        Ok((name.to_owned(), fields.iter().map(read_field).collect::<Result<_, Problem>>()?))
    };
    all.keys().map(read_one).collect()
}
