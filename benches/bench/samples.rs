//! Votes and endpoints as a real site has them.

use crate::support::{reward, vote_for};

pub fn real_vote(server: usize) -> String {
    vote_for(
        &format!("s{server}"),
        &uuid::Uuid::new_v4().to_string(),
        &format!("Player{}", fastrand::u32(..100_000)),
    )
}

/// The endpoints `s0`, `s1` and so on.
pub fn endpoints(urls: &[String], more: &str) -> String {
    urls.iter().enumerate().map(|(server, url)| reward(&format!("s{server}"), url, more)).collect()
}
