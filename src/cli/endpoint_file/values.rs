//! Gives a value that was written as text the type of its key.

use serde_json::Value;

use crate::endpoint::keys;
use crate::error::Problem;
use crate::protocol::key::Kind;
use crate::time::parse_span;

const SEPARATORS: [char; 8] = [',', ';', '|', '\n', '[', ']', '{', '}'];
const QUOTES: [char; 2] = ['"', '\''];

/// `NULL` and `\N` are how databases print no value.
pub fn is_null(trimmed: &str) -> bool {
    matches!(trimmed, "" | "NULL" | "\\N")
}

pub fn typed(key: &str, text: &str) -> Result<Value, Problem> {
    let trimmed = text.trim();
    let lower = trimmed.to_lowercase();
    Ok(match keys::kind_of(key) {
        _ if is_null(trimmed) => Value::Null,
        Some(Kind::Secret) => text.into(),
        Some(Kind::Flag) => match lower.as_str() {
            "true" | "t" | "yes" | "y" | "1" | "wahr" | "vrai" | "verdadero" => true.into(),
            "false" | "f" | "no" | "n" | "0" | "falsch" | "faux" | "falso" => false.into(),
            _ => trimmed.into(),
        },
        Some(Kind::Number(_)) => {
            let whole =
                trimmed.trim_end_matches(".00").trim_end_matches(".0").trim_end_matches(",0");
            whole.parse::<u32>().map_or(trimmed.into(), Into::into)
        }
        Some(Kind::Texts(_) | Kind::Statuses) => items(trimmed).collect(),
        Some(Kind::Spans) => gaps(key, trimmed)?,
        Some(Kind::Table(..) | Kind::Tables(_)) => {
            serde_json::from_str(trimmed).unwrap_or(trimmed.into())
        }
        _ => trimmed.into(),
    })
}

/// Spaces separate items too, unless the items are in quotes.
fn items(list: &str) -> impl Iterator<Item = &str> {
    let has_quotes = list.contains(QUOTES);
    let separates =
        move |c| SEPARATORS.contains(&c) || QUOTES.contains(&c) || (c == ' ' && !has_quotes);
    list.split(separates).map(str::trim).filter(|item| !item.is_empty())
}

/// `1m 5m` is two gaps. In quotes or between commas, `1h 30m` is one.
fn gaps(key: &str, list: &str) -> Result<Value, Problem> {
    let is_gap = |part: &&str| !part.trim().is_empty();
    let parts: Vec<_> =
        list.split(QUOTES).flat_map(|it| it.split(SEPARATORS)).filter(is_gap).collect();
    let mut gaps = Vec::new();
    for part in &parts {
        let is_set_apart = parts.len() > 1 || list.contains(QUOTES);
        let words: Vec<_> = part.split_whitespace().collect();
        match words.iter().map(|word| parse_span(word)).collect::<Option<Vec<_>>>() {
            Some(spans) if spans.is_sorted() => gaps.extend(words),
            Some(spans) if is_set_apart && spans.is_sorted_by(|a, b| a > b) => {
                gaps.push(part.trim())
            }
            // Such as `5 min`, or no span at all.
            None if is_set_apart || words.len() <= 2 => gaps.push(part.trim()),
            _ => {
                let what = format!(
                    "`{key}` does not show whether spans such as 1h 30m are one gap or two"
                );
                return Err(Problem::usage(what, "write it as [\"1m\", \"1h 30m\"]"));
            }
        }
    }
    Ok(gaps.into())
}
