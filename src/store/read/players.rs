//! Finds all that is kept about exactly one player.

use crate::delivery::{Payload, Reason};
use crate::protocol::claim::is_same_player;
use crate::store::{DeliveryRecord, Filter, Order, Reader, Result};

/// With these, a row may hold a message whose player hookhop could not make out.
const UNREAD: [Reason; 4] =
    [Reason::Malformed, Reason::NoEndpoint, Reason::Rerouted, Reason::TooLarge];

/// All that is given must match. Either a name or an extra field is.
#[derive(Clone, Debug)]
pub struct Player {
    pub name: Option<String>,
    pub extra: Option<ExtraField>,
    pub server_id: Option<String>,
}

#[derive(Clone, Debug)]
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
            let name = found.username.as_deref().unwrap_or_default().trim();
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
            (Some(own), Some(wanted)) if !is_same_player(own.trim(), wanted) => return Ok(false),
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
        let value = player.extra.as_ref().map(|field| field.value.as_str());
        Ok(name
            .filter(|_| !is_known)
            .into_iter()
            .chain(value)
            .all(|wanted| has_value(&text, wanted)))
    }
}

/// Whether `text` has `value` as a whole word that is no key, in any letter case.
fn has_value(text: &str, value: &str) -> bool {
    let text = text.to_lowercase();
    let is_in_word = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    // PHP and Python write other letters than ASCII as escapes.
    let escaped: String = value
        .encode_utf16()
        .map(|unit| match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        })
        .collect();
    [value, &escaped].map(str::to_lowercase).iter().any(|value| {
        text.match_indices(value).any(|(start, _)| {
            let after = &text[start + value.len()..];
            let is_key = after.trim_start_matches(['"', '\'', ' ']).starts_with([':', '=']);
            !(text[..start].ends_with(is_in_word) || after.starts_with(is_in_word) || is_key)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::has_value;

    #[test]
    fn only_a_whole_value_counts() {
        for (text, value, expected) in [
            (r#"{"who":"MARISOL""#, "Marisol", true),
            ("who=Marisol&a=1", "Marisol", true),
            (r#"{"who":"Zo\u00eb"}"#, "Zoë", true),
            (r#"{"who":"Marísol"}"#, "Marisol", false),
            (r#"{"who":"Marisol_2"}"#, "Marisol", false),
            (r#"{"event" : 1}"#, "event", false),
            (r#"{"ip":"203.0.113.77"}"#, "203.0.113.7", false),
            (r#"{"a":"heart.counted"}"#, "heart", false),
        ] {
            assert_eq!(has_value(text, value), expected, "{text}");
        }
    }
}
