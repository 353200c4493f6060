//! What each route answers.

use std::sync::Barrier;

use super::calls::*;
use crate::support::browser::Browser;
use crate::support::client::{fetch, get};
use crate::support::*;

#[test]
fn a_players_votes_are_taken_oldest_first() {
    let rig = with_votes("", &["Zoë", "Zoe", "Zoë"]);
    let replies = ["check", "take", "check", "take", "check", "take"];
    assert_eq!(
        replies.map(|route| ask(&rig, &format!("{route}?player=ZOË"))),
        ["1", "1", "1", "1", "2", "0"]
    );
    assert_eq!(ask(&rig, "check?player=Zo"), "0");
    assert_eq!(
        brief(&rig.attempts(), "event_id attempt status reason protocol"),
        ["v0 1 delivered claimed claim", "v2 1 delivered claimed claim"]
    );
    assert_eq!(waiting(&rig, ""), ["v1"]);
    assert_eq!(rig.metric(r#"hookhop_attempts_total{status="delivered",reason="claimed"}"#), 2.0);
}

#[test]
fn spaces_and_the_unicode_form_make_no_other_player() {
    let rig = with_votes("", &["Tamsin ", "Zoe\u{308}", "Zoë"]);
    assert_eq!(rig.cli("export --user zoë").lines().count(), 2);
    let replies =
        ["Tamsin", "Zoe", "Zoë", "Zoe\u{308}"].map(|it| ask(&rig, &format!("take?player={it}")));
    assert_eq!(replies, ["1", "0", "1", "1"]);
}

#[test]
fn the_vrc_format_says_voted_and_claimed() {
    let rig = with_votes("", &["Al"]);
    let calls = [
        "check?player=Bo",
        "take?player=Bo",
        "check?player=Al",
        "take?player=Al",
        "take?player=Al",
        "check?player=Al",
    ];
    let replies =
        calls.map(|it| serde_json::from_str(&ask(&rig, &format!("{it}&format=vrc"))).unwrap());
    assert_eq!(
        brief(&replies, "voted claimed"),
        ["false false", "true false", "true false", "true true", "true false", "true true"]
    );
}

#[test]
fn of_twenty_claims_at_once_one_wins() {
    let players = ["a", "b", "c", "d", "e"];
    let rig = with_votes("", &players);
    for player in players {
        let url = format!("{}claim/srv/take?key={SECRET}&player={player}", rig.portal());
        let start = Barrier::new(20);
        let take = || {
            start.wait();
            get(&url)
        };
        let replies: Vec<_> = std::thread::scope(|scope| {
            let calls: Vec<_> = (0..20).map(|_| scope.spawn(take)).collect();
            calls.into_iter().map(|call| call.join().unwrap()).collect()
        });
        assert_eq!(sorted(replies).concat(), format!("{}1", "0".repeat(19)));
    }
    assert_eq!(rig.attempts().len(), players.len());
}

#[test]
fn head_never_claims_and_post_does() {
    let rig = with_votes("", &["Al"]);
    let url = format!("{}claim/srv/take?key={SECRET}&player=Al", rig.portal());
    assert_eq!(["HEAD", "POST"].map(|method| fetch(method, &url, &[], None).1), ["", "1"]);
}

#[test]
fn votes_are_listed_in_pages_until_they_are_acked() {
    let rig = with_votes("", &[["Offline"; 120].as_slice(), &["Al"]].concat());
    assert_eq!(waiting(&rig, ""), (0..100).map(|it| format!("v{it}")).collect::<Vec<_>>());
    assert_eq!(waiting(&rig, "after=v118"), ["v119", "v120"]);
    assert_eq!(waiting(&rig, "player=al"), ["v120"]);
    assert_eq!([1, 2].map(|_| ack(&rig, json!(["v119", "v119", "v120", "unknown"]))), [2, 0]);
    assert_eq!(waiting(&rig, "after=v117"), ["v118"]);
    assert!(waiting(&rig, "after=v119").is_empty());
    assert_eq!(ask(&rig, "check?player=Al"), "2");
}

#[test]
fn a_listed_vote_has_a_rewards_fields_and_the_named_player() {
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    rig.configure(&config("player = '{extra.steam_id}'\nsend_extra = ['ip']")).start();
    rig.publish([vote_with_extra("srv", 1, "Al").replacen('{', r#"{"timestamp":1780300000,"#, 1)]);
    rig.wait_for(1, "pending");
    let vote = r#"{"event":"heart.counted","server_id":"srv","username":"76561198000000001","heart_id":"srv-1","period":"2026-06","timestamp":1780300000,"ip":"203.0.113.1"}"#;
    assert_eq!(ask(&rig, "votes?player=76561198000000001"), format!(r#"{{"votes":[{vote}]}}"#));
    assert_eq!(ask(&rig, "check?player=Al"), "0");
}

#[test]
fn a_test_waits_like_a_vote_also_before_the_server_is_verified() {
    let rig = with_votes("verified = false\nevents = ['heart.counted']", &[]);
    for _ in 0..2 {
        assert_eq!(brief(&rig.json("test srv"), "status reason"), ["pending awaiting_claim"]);
    }
    assert_eq!([1, 2].map(|_| ask(&rig, "take?player=test-user")), ["1", "0"]);
    assert_eq!(rig.api("POST", "endpoints/srv/test", Value::Null).1["status"], "pending");
    assert_eq!(ack(&rig, json!(waiting(&rig, ""))), 1);
    assert_eq!(rig.count("exhausted"), 0);
}

#[test]
fn the_example_client_rewards_each_vote_once() {
    let players: Vec<_> = (0..230).map(|number| format!("Zoë{number}")).collect();
    let rig = with_votes("", &players.iter().map(String::as_str).collect::<Vec<_>>());
    rig.cli("test srv");
    let mut python = command("python3");
    python.arg(format!("{ROOT}/examples/claim.py")).arg(format!("{}claim/srv", rig.portal()));
    python.current_dir(rig.path("")).envs([("VOTE_SECRET", SECRET), ("POLL_SECONDS", "0.1")]);
    let client = Process::start(&mut python, rig.path("client.out"));
    rig.wait_for(231, "delivered");
    rig.cli("replay v7 --yes");
    wait_until("the second ack", || rig.attempts().len() == 232);
    let rewards: String = players.iter().map(|name| format!("reward \"{name}\"\n")).collect();
    assert_eq!(client.output(), rewards);
}

#[test]
fn the_portal_gives_a_vrc_file_that_works_and_says_when_the_server_asked() {
    let rig = with_votes("", &["Al"]);
    let url = rig.api("POST", "endpoints/srv/links", Value::Null).1["url"].clone();
    let browser = Browser::open(&rig, url.as_str().unwrap());
    browser.wait_for("#summary h2", &["Votes wait here until your server asks for them."]);
    let text = browser.texts(".sample pre").remove(2);
    let file: Value = serde_json::from_str(&text).unwrap();
    let call = |key: &str| {
        get(&file[key]
            .as_str()
            .unwrap()
            .replace("PASTE_YOUR_SECRET_HERE", SECRET)
            .replace("{USERNAME}", "Al"))
    };
    assert_eq!(call("check"), r#"{"claimed":false,"voted":true}"#);
    let not_yet = "Your server is asking for its votes, but it has not claimed one yet.";
    browser.wait_for("#summary h2", &[not_yet]);
    assert!(browser.texts("#summary p").concat().contains("under its player's name"));
    browser.wait_for("#settings time", &["just now"]);
    assert_eq!(call("claim"), r#"{"claimed":true,"voted":true}"#);
    browser.wait_for("#summary h2", &["Your server is asking for its votes."]);
}
