//! What people do with votes that are in doubt or unconfirmed, and how an owner says what success is.

use crate::support::portal::{all_rights, link, portal, with_setup};
use crate::support::*;

/// The server `srv` has no id. `v0` is in doubt, and `v1` and `v2` are unconfirmed.
fn with_unsure_votes() -> (Rig, Receiver) {
    let receiver = Receiver::new(|it| Answer::Status(if it.index == 0 { 504 } else { 200 }));
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let settings =
        json!({"protocol": "postback", "params": {"user": "{username}"}, "concurrency": 1});
    rig.put_reward("srv", &receiver.url, settings);
    rig.publish(votes_of_players(3));
    rig.wait_for(2, "delivered");
    (rig, receiver)
}

fn reasons(rig: &Rig) -> Vec<String> {
    sorted(brief(&rig.deliveries(), "event_id status reason"))
}

#[test]
fn an_operator_confirms_by_id_by_filters_and_through_the_api() {
    let (rig, receiver) = with_unsure_votes();
    assert_eq!(
        brief(&rig.json("confirm --endpoint srv --dry-run"), "event_id"),
        ["v0", "v1", "v2"]
    );
    assert_eq!(rig.try_cli("confirm --endpoint srv").0, 2);
    assert_eq!(rig.cli("confirm v1"), "confirmed 1 delivery\n");
    assert_eq!(rig.try_cli("confirm v1").0, 1);
    rig.cli("confirm --reason in_doubt --yes");
    let (_, reply) = rig.api("POST", "confirm?endpoint=srv", Value::Null);
    assert_eq!(reply, json!({"confirmed": 1, "more": false, "next": null}));
    assert_eq!(reasons(&rig), ["v0", "v1", "v2"].map(|id| format!("{id} delivered confirmed")));
    assert_eq!(brief(&rig.json("actions")[..3], "action count"), ["confirm 1"; 3]);
    assert_eq!((rig.count("exhausted"), receiver.count()), (0, 3));
}

#[test]
fn with_no_id_unconfirmed_votes_are_sent_again_only_from_a_time() {
    let (rig, receiver) = with_unsure_votes();
    let (code, words) = rig.try_cli("replay --reason unconfirmed --yes");
    assert!(code == 2 && words.contains("may be paid twice"), "{words}");
    assert_eq!(rig.api("POST", "replay?reason=unconfirmed", Value::Null).0, 400);
    assert_eq!(rig.cli("replay --reason unconfirmed --since 1h --yes"), "replayed 2 deliveries\n");
    receiver.wait_for(3 + 2);

    rig.wait_for(2, "delivered");
    rig.api("PATCH", "endpoints/srv", json!({"params": {"id": "{heart_id}"}}));
    assert_eq!(rig.cli("replay --reason unconfirmed --yes"), "replayed 2 deliveries\n");
}

#[test]
fn an_owner_acts_on_exactly_what_was_counted() {
    let (rig, receiver) = with_unsure_votes();
    let token = link(&rig, "srv", all_rights());
    let post = |path: &str| portal(&rig, &token, "POST", path, Value::Null);
    assert_eq!([post("confirm?only=owed").0, post("replay?only=unconfirmed").0], [400, 400]);
    assert_eq!(post("replay?only=unconfirmed&cursor=0-ffff").0, 400);
    assert_eq!(post("confirm?only=in_doubt&until=1h").1["confirmed"], 0);
    assert_eq!(post("confirm?only=in_doubt&since=1h").1["confirmed"], 1);
    assert_eq!(post("replay?only=unconfirmed&since=1h").1["replayed"], 2);
    assert!(receiver.wait_for(5)[3..].iter().all(|it| !it.target.ends_with("p0")));
    let may_only_look = link(&rig, "srv", json!({"allow": []}));
    assert_eq!(portal(&rig, &may_only_look, "POST", "confirm?only=in_doubt", Value::Null).0, 403);
}

#[test]
fn a_test_of_unsaved_settings_changes_nothing() {
    let (broken, working) = (Receiver::always(500), Receiver::checking("a-new-secret"));
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &broken.url, json!({"schedule": [], "catch_up": "1d"}));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    let test = |rights, body| portal(&rig, &link(&rig, "srv", rights), "POST", "test", body);
    let settings = json!({"url": working.url, "secret": "a-new-secret"});
    assert_eq!(test(json!({"allow": ["test"]}), settings.clone()).0, 403);
    assert_eq!(test(all_rights(), settings.clone()).0, 400);
    assert_eq!(test(with_setup(), json!({"timeout": "1s"})).0, 400);
    assert_eq!(test(with_setup(), settings).1["status"], "delivered");

    let endpoint = rig.api("GET", "endpoints/srv", Value::Null).1;
    assert_eq!(brief(&[endpoint], "url state owed"), [format!("{}/ failing 1", broken.url)]);
    assert_eq!([broken.count(), working.count()], [1, 1]);
}

#[test]
fn what_success_looks_like_does_not_follow_an_owner_to_another_receiver() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let postback =
        json!({"protocol": "postback", "params": {"user": "{username}"}, "expect": "OK"});
    rig.put_reward("srv", "http://127.0.0.1:9/", postback);
    let token = link(&rig, "srv", with_setup());
    let settings = |changes| {
        let (status, reply) = portal(&rig, &token, "PATCH", "endpoint", changes);
        assert_eq!(status, 200, "{reply}");
        brief(&[reply["settings"].clone()], "expect expect_ok").remove(0)
    };
    assert_eq!(settings(json!({"protocol": "mmolove-reward"})), "- -");
    let votifier =
        json!({"protocol": "votifier-v1", "url": "votifier://127.0.0.1:9", "expect_ok": false});
    assert_eq!(settings(votifier), "- false");
    assert_eq!(settings(json!({"url": "votifier://127.0.0.1:7"})), "- -");
}
