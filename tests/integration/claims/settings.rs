//! Waiting votes follow the window, pauses and the endpoint's settings.

use super::calls::*;
use crate::support::client::get;
use crate::support::*;

#[test]
fn a_vote_ends_unclaimed_after_its_window_and_a_replay_offers_it_again() {
    let alerts = Receiver::always(200);
    let mut rig =
        Rig::running(&(config("claim_window = '2s'") + &site(&alerts.url, "'hookhop.*'")));
    rig.publish([vote_for("srv", "v0", "Al")]);
    wait_for_reasons(&rig, &["unclaimed"]);
    assert_eq!(ask(&rig, "take?player=Al"), "0");
    rig.configure(&config("")).reload();
    rig.cli("replay --reason unclaimed --yes");
    wait_for_reasons(&rig, &["awaiting_claim"]);
    assert_eq!(ask(&rig, "take?player=Al"), "1");
    assert_eq!(alerts.count(), 0);
}

#[test]
fn a_pause_offers_nothing_and_stops_the_window() {
    let rig = Rig::running(
        &(config("claim_window = '20s'") + &claim_endpoint("other", "claim_window = '20s'")),
    );
    publish(&rig, &["Al"]);
    rig.cli("pause srv");
    assert_eq!(
        ["check?player=Al", "take?player=Al", "votes?"].map(|it| ask(&rig, it)),
        ["0", "0", r#"{"votes":[]}"#]
    );
    rig.publish([vote_for("srv", "later", "Bo"), vote_for("other", "clock", "Cy")]);
    wait_for_reasons(&rig, &["paused", "paused", "unclaimed"]);
    rig.cli("resume srv");
    wait_for_reasons(&rig, &["awaiting_claim", "awaiting_claim", "unclaimed"]);
    assert_eq!(waiting(&rig, ""), ["v0", "later"]);
}

#[test]
fn an_ack_counts_for_a_vote_that_was_listed_before_a_pause() {
    let rig = with_votes("", &["Al"]);
    rig.cli("pause srv");
    rig.publish([vote_for("srv", "never-offered", "Bo")]);
    wait_for_reasons(&rig, &["paused", "paused"]);
    assert_eq!(ack(&rig, json!(["v0", "never-offered"])), 1);
}

#[test]
fn waiting_votes_follow_a_change_of_contract_both_ways() {
    let receiver = Receiver::always(200);
    let mut rig = with_votes("", &["Al"]);
    let pushed = |more| format!("{ADMIN}{FOR_OWNERS}{}", reward("srv", &receiver.url, more));
    rig.configure(&pushed("schedule = ['2s']")).reload();
    assert_eq!(receiver.wait_for(1)[0].id(), "v0");
    receiver.answer(|_| Answer::Status(500));
    rig.publish([vote_for("srv", "failed", "Bo")]);
    receiver.wait_for(2);
    rig.configure(&config("")).reload();
    wait_for_reasons(&rig, &["-", "awaiting_claim"]);
    assert_eq!(ask(&rig, "take?player=Bo"), "1");
}

#[test]
fn waiting_votes_follow_a_change_of_player() {
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    rig.configure(&config("")).start();
    rig.publish([vote_with_extra("srv", 1, "Al")]);
    rig.wait_for(1, "pending");
    rig.configure(&config("player = '{extra.steam_id}'")).reload();
    assert_eq!(ask(&rig, "take?player=Al"), "0");
    wait_until("the new offer", || ask(&rig, "take?player=76561198000000001") == "1");
}

#[test]
fn a_name_that_changes_hands_gives_the_new_server_nothing() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let save = |server: &str| {
        let settings = json!({"protocol": "claim", "server_id": server, "secret": SECRET});
        assert!(rig.api("PUT", "endpoints/srv", settings).0 < 300);
    };
    save("srv");
    publish(&rig, &["Al", "Bo"]);
    assert_eq!(ask(&rig, "take?player=Bo"), "1");
    save("another");
    assert_eq!(
        ["take?player=Al", "check?player=Bo", "votes?"].map(|it| ask(&rig, it)),
        ["0", "0", r#"{"votes":[]}"#]
    );
    assert_eq!(ack(&rig, json!(["v0"])), 0);
    wait_for_reasons(&rig, &["endpoint_unusable", "claimed"]);
    save("srv");
    wait_until("the offer to return", || waiting(&rig, "") == ["v0"]);
}

#[test]
fn a_new_endpoint_is_offered_the_votes_that_were_kept() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.publish([vote_for("srv", "kept", "Al")]);
    rig.wait_for(1, "skipped");
    let settings = json!({"protocol": "claim", "server_id": "srv"});
    let saved = rig.api("PUT", "endpoints/new?replay_since=1h", settings).1;
    let key = saved["secret"].as_str().unwrap();
    wait_until("the offer", || {
        get(&format!("{}claim/new/take?key={key}&player=Al", rig.portal())) == "1"
    });
}

#[test]
fn a_url_is_refused_and_a_missing_portal_is_a_warning() {
    let mut rig = Rig::new();
    let with_url = endpoint("srv", "claim", "https://play.example.com/", "server_id = 'srv'");
    assert_eq!(rig.configure(&with_url).try_cli("check").0, 78);
    let (code, output) = rig.configure(&claim_endpoint("srv", "")).try_cli("check --quiet");
    assert!(code == 0 && output.contains("[portal]"), "{output}");
}

#[test]
fn a_renamed_endpoint_is_offered_its_waiting_votes() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let settings = json!({"protocol": "claim", "server_id": "srv", "secret": SECRET});
    rig.api("PUT", "endpoints/old", settings.clone());
    publish(&rig, &["Al"]);
    rig.api("DELETE", "endpoints/old", Value::Null);
    assert_eq!(rig.api("PUT", "endpoints/srv?replay_since=1h", settings).1["replayed"], 1);
    wait_until("the offer", || waiting(&rig, "") == ["v0"]);
}

#[test]
fn a_pause_for_failed_requests_ends_when_the_server_claims_instead() {
    let receiver = Receiver::always(500);
    let pushed = reward("srv", &receiver.url, "pause_after_failures = 1");
    let mut rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}{pushed}"));
    rig.publish([vote("failed")]);
    rig.wait_for(1, "failed");
    rig.publish([vote("paused")]);
    rig.wait_for(1, "pending");
    rig.configure(&config("")).reload();
    wait_until("the offer", || waiting(&rig, "") == ["paused"]);
}
