//! The portal's first sentence, as its API gives it.

use crate::support::client::get;
use crate::support::portal::{link, portal};
use crate::support::*;

#[track_caller]
fn wait_for_headline(rig: &Rig, expected: &str) {
    let token = link(rig, "srv", Value::Null);
    let headline =
        || brief(&[portal(rig, &token, "GET", "endpoint", Value::Null).1], "tone summary");
    wait_until(expected, || headline() == [expected]);
}

#[test]
fn it_is_not_green_while_votes_name_no_player() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN + FOR_OWNERS));
    rig.publish([vote("a")]);
    wait_for_headline(&rig, "good Votes are arriving.");
    rig.publish([vote_for("srv", "b", "")]);
    wait_for_headline(&rig, "warning The last vote was not delivered: no player name.");
}

#[test]
fn a_url_that_a_reload_has_changed_is_untried() {
    let receiver = Receiver::always(200);
    let config =
        |path: &str| reward("srv", &format!("{}{path}", receiver.url), "") + ADMIN + FOR_OWNERS;
    let mut rig = Rig::running(&config("/old"));
    rig.publish([vote("a")]);
    wait_for_headline(&rig, "good Votes are arriving.");
    rig.configure(&config("/new")).reload();
    rig.reload();
    wait_for_headline(&rig, "warning The change to the settings has not been tried yet.");
}

#[test]
fn a_server_that_has_stopped_asking_is_not_green() {
    let rig = Rig::running(&(claim_endpoint("srv", "claim_window = '1s'") + ADMIN + FOR_OWNERS));
    get(&format!("{}claim/srv/check?key={SECRET}&player=Al", rig.portal()));
    wait_for_headline(
        &rig,
        "warning Your server has not asked for its votes for longer than a vote waits.",
    );
}

#[test]
fn a_key_beside_a_placeholder_is_in_neither_the_settings_nor_a_test() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let hashes = json!({"sign": {"algorithm": "md5", "of": "{username}SITEKEY-2"}});
    let params = json!({"k": "SITEKEY-1:{username}", "s": "{sign}"});
    rig.put_reward(
        "srv",
        &receiver.url,
        json!({"protocol": "postback", "params": params, "hashes": hashes}),
    );
    let token = link(&rig, "srv", Value::Null);
    for (method, path) in [("GET", "endpoint"), ("POST", "test")] {
        let (status, reply) = portal(&rig, &token, method, path, Value::Null);
        assert!(status == 200 && !reply.to_string().contains("SITEKEY"), "{reply}");
    }
}
