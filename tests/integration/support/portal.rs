//! Calls to the portal, as an owner makes them.

use super::client::call;
use super::{Rig, Value, json};

pub fn link(rig: &Rig, name: &str, request: Value) -> String {
    let (_, reply) = rig.api("POST", &format!("endpoints/{name}/links"), request);
    reply["token"].as_str().unwrap().to_owned()
}

pub fn all_rights() -> Value {
    json!({"allow": ["test", "replay", "edit"]})
}

pub fn portal(rig: &Rig, token: &str, method: &str, path: &str, body: Value) -> (u16, Value) {
    call(method, &format!("{}api/{path}", rig.portal()), token, body)
}

pub fn with_setup() -> Value {
    json!({"allow": ["test", "replay", "setup"]})
}

/// The address of a new link.
pub fn page(rig: &Rig, name: &str, request: Value) -> String {
    let (_, reply) = rig.api("POST", &format!("endpoints/{name}/links"), request);
    reply["url"].as_str().unwrap().to_owned()
}
