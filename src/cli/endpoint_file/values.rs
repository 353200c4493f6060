//! Gives a value that was written as text the type of its key.

use serde_json::Value;

use crate::endpoint::keys;
use crate::protocol::key::Kind;

/// `NULL` and `\N` are how databases print no value.
pub fn is_null(trimmed: &str) -> bool {
    matches!(trimmed, "" | "NULL" | "\\N")
}

pub fn typed(key: &str, text: &str) -> Value {
    let trimmed = text.trim();
    let lower = trimmed.to_lowercase();
    match keys::kind_of(key) {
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
        Some(Kind::Texts(_) | Kind::Spans | Kind::Statuses) => {
            let items = trimmed.split([',', ';', ' ', '|', '\n', '[', ']', '{', '}', '"', '\'']);
            items.filter(|item| !item.is_empty()).collect()
        }
        Some(Kind::Table(..) | Kind::Tables(_)) => {
            serde_json::from_str(trimmed).unwrap_or(trimmed.into())
        }
        _ => trimmed.into(),
    }
}
