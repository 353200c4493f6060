//! Finds all that is kept about exactly one player.

use crate::delivery::{Payload, Reason};
use crate::store::{DeliveryRecord, Filter, Order, Reader, Result};
use crate::text::{is_same_player, player_key};
use icu_normalizer::DecomposingNormalizerBorrowed;

/// With these, a row may hold a message whose player hookhop could not make out.
const UNREAD: [Reason; 4] =
    [Reason::Malformed, Reason::NoEndpoint, Reason::Rerouted, Reason::CopyRefused];

/// Parts of the keys whose values are surely no player's name.
const NOT_PLAYERS: [&str; 7] =
    ["server", "event", "heart", "type", "period", "streak", "timestamp"];
const QUOTES: [char; 2] = ['"', '\''];

/// All that is given must match. Either a name or an extra field is.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Player {
    pub name: Option<String>,
    pub extra: Option<ExtraField>,
    pub server_id: Option<String>,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct ExtraField {
    pub name: String,
    pub value: String,
}

impl Reader {
    /// The oldest first.
    pub fn deliveries_of(&self, player: &Player) -> Result<Vec<DeliveryRecord>> {
        let of_server = Filter { server_id: player.server_id.clone(), ..Filter::default() };
        let filter = Filter {
            user: player.name.clone(),
            extra: player.extra.as_ref().map(|field| format!("{}={}", field.name, field.value)),
            ..of_server.clone()
        };
        let mut all = Vec::new();
        for found in self.deliveries(&filter, Order::After(0))? {
            let found = found?;
            let name = found.username.as_deref().unwrap_or_default();
            if player.name.as_deref().is_none_or(|wanted| is_same_player(wanted, name)) {
                all.push(found);
            }
        }
        for reason in UNREAD {
            let filter = Filter { reason: Some(reason), ..of_server.clone() };
            for found in self.deliveries(&filter, Order::After(0))? {
                let found = found?;
                if self.unread_message_names(&found, player)? {
                    all.push(found);
                }
            }
        }
        all.sort_by_key(|found| found.seq);
        all.dedup_by_key(|found| found.seq);
        Ok(all)
    }

    fn unread_message_names(&self, found: &DeliveryRecord, player: &Player) -> Result<bool> {
        let name = player.name.as_deref();
        let is_known = match (found.username.as_deref(), name) {
            (Some(own), Some(wanted)) if !is_same_player(own, wanted) => return Ok(false),
            (own, _) => own.is_some(),
        };
        // An event that was read, and has its player, was found by its fields if at all.
        if found.endpoint.is_some() || (is_known && found.reason == Some(Reason::NoEndpoint)) {
            return Ok(false);
        }
        let Some(row) = self.row(found.seq)? else { return Ok(false) };
        let Payload::Unrouted { raw, .. } = &row.delivery.payload else { return Ok(false) };
        let text =
            crate::text::decode(&raw.bytes).unwrap_or_else(|_| String::from_utf8_lossy(&raw.bytes));
        let is_players = |key: &str| !NOT_PLAYERS.iter().any(|other| key.contains(other));
        Ok(name
            .filter(|_| !is_known)
            .is_none_or(|name| keys_with(&text, name).iter().any(|key| is_players(key)))
            && player.extra.as_ref().is_none_or(|field| {
                keys_with(&text, &field.value).contains(&field.name.to_lowercase())
            }))
    }
}

/// The keys that have exactly `value`, in any letter case, in JSON or a form that may be broken.
fn keys_with(text: &str, value: &str) -> Vec<String> {
    let text = player_key(text);
    // PHP and Python write other letters than ASCII as escapes.
    let escaped = |value: &str| {
        let units = value.encode_utf16().map(|unit| match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        });
        units.collect::<String>().to_lowercase()
    };
    let is_number = value.bytes().all(|byte| byte.is_ascii_digit());
    let key_at = |(start, found): (usize, &str)| {
        let (before, after) = (&text[..start], &text[start + found.len()..]);
        let (before, after, ends) = match before.trim_end().strip_suffix(QUOTES) {
            Some(before) => (before, after.trim_start(), &QUOTES[..]),
            None if is_number || before.ends_with('=') => {
                (before, after, &['&', ',', '}', ' ', '\r', '\n'][..])
            }
            None => return None,
        };
        let key = before.trim_end().strip_suffix([':', '='])?.trim_end().trim_end_matches(QUOTES);
        let key = key.rsplit(|c: char| !c.is_alphanumeric() && !"_-".contains(c)).next()?;
        (after.is_empty() || after.starts_with(ends)).then(|| key.to_owned())
    };
    let decomposed = DecomposingNormalizerBorrowed::new_nfd().normalize(value);
    let mut forms = vec![player_key(value), escaped(value), escaped(&decomposed)];
    forms.dedup();
    forms.iter().flat_map(|form| text.match_indices(form.as_str()).filter_map(key_at)).collect()
}

#[cfg(test)]
mod tests {
    use super::keys_with;

    #[test]
    fn only_a_whole_value_counts() {
        for (text, value, keys) in [
            (r#"{"who" : "MARISOL"#, "Marisol", "who"),
            ("a=1&who=Marisol&b=1", "Marisol", "who"),
            (r#"{"who":"Zo\u00eb"}"#, "Zoë", "who"),
            (r#"{"who":"Zoe\u0308"}"#, "Zoë", "who"),
            ("{\"who\":\" Zoe\u{308} \"}", "Zoë", "who"),
            (r#"{"steam_id": 42,"server_id":42}"#, "42", "steam_id server_id"),
            (r#"{"who":"Marísol"}"#, "Marisol", ""),
            (r#"{"who":"Marisol Ruiz"}"#, "Marisol", ""),
            (r#"{"a":null,"null":1}"#, "null", ""),
            (r#"{"a":142,"b":421}"#, "42", ""),
            (r#"{"ip":"203.0.113.77"}"#, "203.0.113.7", ""),
        ] {
            assert_eq!(keys_with(text, value).join(" "), keys, "{text}");
        }
    }
}
