//! The referral ingest endpoint's states.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use crate::event::Stage;

/// It forgets everything at this many events, since it is only for trying things out.
const MAX_REMEMBERED: usize = 1_000_000;

#[derive(Default)]
pub struct Ingest {
    /// By server and token. A token that is not here is `clicked`.
    stages: HashMap<(String, String), Stage>,
    /// The first token of each server and referee.
    first_touch: HashMap<(String, String), String>,
    seen: HashSet<(String, String, String)>,
}

impl Ingest {
    pub fn accept(&mut self, body: &[u8]) -> (u16, Value) {
        if self.seen.len() >= MAX_REMEMBERED {
            *self = Self::default();
        }
        self.apply(body).unwrap_or_else(|error| (400, json!({"error": error})))
    }

    fn apply(&mut self, body: &[u8]) -> Result<(u16, Value), String> {
        let body: Value = serde_json::from_slice(body).map_err(|_| "body is not valid JSON")?;
        let field = |name: &str| {
            let value = body[name].as_str().map(str::trim).filter(|value| !value.is_empty());
            value.map(str::to_owned).ok_or_else(|| format!("{name} is required"))
        };
        let stage: Stage = field("event")
            .ok()
            .and_then(|name| name.parse().ok())
            .ok_or("event must be one of registered|qualified|reversed")?;
        let token = field("token")?;
        let server = field("server_id")?;
        let event_id = field("server_event_id")?;
        let referee = (stage == Stage::Registered).then(|| field("referee_identity")).transpose();
        let referee = referee.map_err(|missing| format!("{missing} for a registered event"))?;
        let event_key = (token.clone(), stage.to_string(), event_id);
        let token_key = (server.clone(), token.clone());
        let current = self.stages.get(&token_key).copied();
        let follows = match (current, stage) {
            (None, _) => stage == Stage::Registered,
            (Some(current), _) => current as u8 <= stage as u8,
        };
        Ok(if body["test"] == true {
            (200, json!({"ok": true, "test": true}))
        } else if self.seen.contains(&event_key) {
            (200, json!({"ok": true, "duplicate": true}))
        } else if !follows {
            let from = current.map_or("clicked".into(), |stage| stage.to_string());
            (422, json!({"error": "invalid state transition", "from": from, "event": stage}))
        } else if referee.is_some_and(|referee| {
            *self.first_touch.entry((server, referee)).or_insert_with(|| token.clone()) != token
        }) {
            (200, json!({"ok": true, "ignored": "first_touch_conflict"}))
        } else {
            self.seen.insert(event_key);
            self.stages.insert(token_key, stage);
            (200, json!({"ok": true, "referral_id": format!("ref-{token}"), "state": stage}))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_moves_forward_only() {
        let mut ingest = Ingest::default();
        let script = [
            ("qualified", "a", "1", 422, r#""from":"clicked""#),
            ("registered", "a", "2", 200, r#""state":"registered""#),
            ("registered", "a", "2", 200, r#""duplicate":true"#),
            ("registered", "a", "3", 200, r#""state":"registered""#),
            ("registered", "b", "4", 200, "first_touch_conflict"),
            ("qualified", "a", "1", 200, r#""state":"qualified""#),
            ("registered", "a", "5", 422, r#""from":"qualified""#),
            ("reversed", "a", "6", 200, r#""state":"reversed""#),
            ("clicked", "a", "7", 400, "event must be one of"),
            ("qualified", " ", "8", 400, "token is required"),
        ];
        for (event, token, id, status, words) in script {
            let body = json!({"event": event, "token": token, "server_id": "s", "server_event_id": id, "referee_identity": "Al"});
            let (code, reply) = ingest.accept(body.to_string().as_bytes());
            assert!(
                code == status && reply.to_string().contains(words),
                "{event} {token} {id}: {code} {reply}"
            );
        }
    }
}
