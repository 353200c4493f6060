//! Players who claim their votes with `take` at the server `claims`, and try again after a refusal.

use std::time::{Duration, Instant};

use super::client::try_get;
use super::{Rig, SECRET, claim_endpoint, vote_for, wait_up_to};

pub fn endpoint() -> String {
    claim_endpoint("claims", "")
}

/// Each votes once.
pub fn vote(rig: &Rig, players: std::ops::Range<usize>) {
    rig.publish(
        players.map(|it| vote_for("claims", &format!("claim-{it}"), &format!("player-{it}"))),
    );
}

/// Asks each of `portals` until one hands the vote out. If the vote turns out to be claimed though the
/// player was never told, the error is when the player began to ask.
pub fn take(player: usize, portals: impl Fn() -> Vec<String>) -> Result<(), Instant> {
    let began = Instant::now();
    let ask = |portal: &String, route: &str| {
        try_get(&format!("{portal}claim/claims/{route}?key={SECRET}&player=player-{player}"))
    };
    wait_up_to(Duration::from_secs(180), "a vote to claim", || {
        portals().iter().find_map(|portal| match ask(portal, "take")?.as_str() {
            "1" => Some(Ok(())),
            _ => (ask(portal, "check")? == "2").then_some(Err(began)),
        })
    })
}
