//! Events and pieces of config that many tests use, and a short form of what comes back.

use serde_json::{Value, json};

pub const SECRET: &str = "correct-horse";
pub const TOKEN: &str = "admin-t0ken";
pub const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\ntoken = 'admin-t0ken'\n";

/// A portal, and a registry whose endpoints may be on loopback.
pub const FOR_OWNERS: &str =
    "[portal]\nlisten = '127.0.0.1:0'\n[registry]\nallow_networks = ['127.0.0.0/8']\n";

pub fn vote(id: &str) -> String {
    vote_for("srv", id, "Zoë😊")
}

pub fn vote_for(server: &str, id: &str, username: &str) -> String {
    json!({"event": "heart.counted", "server_id": server, "username": username, "heart_id": id, "period": "2026-06"}).to_string()
}

pub fn votes(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| vote(&format!("v{number}")))
}

pub fn referral(stage: &str, token: &str) -> String {
    json!({"event": stage, "token": token, "server_id": "srv", "server_event_id": format!("{stage}-{token}"), "referee_identity": token}).to_string()
}

/// An `[endpoints.NAME]` table. A `more` that sets the secret replaces the usual one.
pub fn endpoint(name: &str, protocol: &str, url: &str, more: &str) -> String {
    let secret = if more.lines().any(|line| line.starts_with("secret")) {
        String::new()
    } else {
        format!("secret = '{SECRET}'")
    };
    format!("[endpoints.{name}]\nprotocol = '{protocol}'\nurl = '{url}'\n{secret}\n{more}\n")
}

/// A vote endpoint whose name is also its server's id.
pub fn reward(server: &str, url: &str, more: &str) -> String {
    endpoint(server, "mmolove-reward", url, &format!("server_id = '{server}'\n{more}"))
}

pub fn ingest(url: &str, more: &str) -> String {
    endpoint("ingest", "mmolove-referral", url, &format!("server_id = 'srv'\n{more}"))
}

/// Some fields of each record, such as `"1 failed http_status"`, with `-` for null.
pub fn brief(records: &[Value], fields: &str) -> Vec<String> {
    let word = |value: &Value| {
        if value.is_null() {
            "-".into()
        } else {
            value.as_str().map_or(value.to_string(), str::to_owned)
        }
    };
    records
        .iter()
        .map(|record| {
            fields.split(' ').map(|field| word(&record[field])).collect::<Vec<_>>().join(" ")
        })
        .collect()
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

pub const WALLET_DATA: &str = r#"{"z": 1.10,"a":12345678901234567890123, "m":[1e2,"\u00e9"]}"#;

pub const WHSEC: &str = "whsec_bmV3LXNlY3JldC1vZi0yNC1ieXRlcyEh";

pub fn wallet_event(id: &str) -> String {
    format!(
        r#"{{"type":"wallet.updated","eventId":"{id}","timestamp":"2026-06-01T12:00:00Z","data":{WALLET_DATA}}}"#
    )
}

pub fn standard(url: &str, more: &str) -> String {
    endpoint("standard", "standard-webhooks", url, &format!("secret = '{WHSEC}'\n{more}"))
}

pub const WITHOUT_ID: &str = r#"{"type":"a.b","data":{}}"#;

pub fn crowd(url: &str) -> String {
    (0..2000).map(|number| reward(&format!("s{number}"), url, "schedule = []")).collect()
}

pub fn site(url: &str, events: &str) -> String {
    endpoint("site", "bluvo", url, &format!("events = [{events}]"))
}

/// For [`super::Rig::source_table`], to keep what [`vote_with_extra`] adds.
pub const EXTRA: &str = "extra = { ip = '/voter/ip', steam_id = '/steam_id' }";

/// The voter has the address `203.0.113.NUMBER`, and the Steam id `7656119800000000NUMBER`.
pub fn vote_with_extra(server: &str, number: u8, username: &str) -> String {
    let extra =
        format!(r#"{{"voter":{{"ip":"203.0.113.{number}"}},"steam_id":7656119800000000{number},"#);
    vote_for(server, &format!("{server}-{number}"), username).replacen('{', &extra, 1)
}

/// A claim endpoint whose name is also its server's id.
pub fn claim_endpoint(server: &str, more: &str) -> String {
    endpoint(server, "claim", "", &format!("server_id = '{server}'\n{more}"))
}

/// The endpoint of the server `srv`. Its script gets one parameter.
pub fn postback_with(url: &str, parameter: &str, more: &str) -> String {
    let keys = format!("server_id = 'srv'\nparams = {{ player = '{parameter}' }}\n{more}");
    endpoint("srv", "postback", url, &keys)
}

pub fn votes_of_players(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| vote_for("srv", &format!("v{number}"), &format!("p{number}")))
}
