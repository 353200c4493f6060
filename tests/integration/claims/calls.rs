//! Calls to the claim routes, as the server `srv` makes them.

use crate::support::client::{call, get};
use crate::support::*;

/// A daemon with the claim endpoint `srv`, and one waiting vote for each of these players.
pub fn with_votes(more: &str, players: &[&str]) -> Rig {
    let rig = Rig::running(&config(more));
    publish(&rig, players);
    rig
}

pub fn config(more: &str) -> String {
    format!("{ADMIN}{FOR_OWNERS}{}", claim_endpoint("srv", more))
}

/// Their ids are `v0`, `v1` and so on.
pub fn publish(rig: &Rig, players: &[&str]) {
    let vote = |(number, player): (usize, &&str)| vote_for("srv", &format!("v{number}"), player);
    rig.publish(players.iter().enumerate().map(vote));
    wait_until("the votes to wait", || {
        rig.json("deliveries -n 0 --reason awaiting_claim").len() == players.len()
    });
}

/// `route` has a query.
pub fn ask(rig: &Rig, route: &str) -> String {
    get(&format!("{}claim/srv/{route}&key={SECRET}", rig.portal()))
}

pub fn waiting(rig: &Rig, query: &str) -> Vec<String> {
    let reply: Value = serde_json::from_str(&ask(rig, &format!("votes?{query}"))).unwrap();
    brief(reply["votes"].as_array().unwrap(), "heart_id")
}

pub fn ack(rig: &Rig, ids: Value) -> Value {
    let url = format!("{}claim/srv/ack", rig.portal());
    call("POST", &url, SECRET, json!({"heart_ids": ids})).1["claimed"].clone()
}

#[track_caller]
pub fn wait_for_reasons(rig: &Rig, reasons: &[&str]) {
    wait_until(&reasons.join(", "), || brief(&rig.deliveries(), "reason") == reasons);
}
