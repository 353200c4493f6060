//! What an endpoint is owed, and an owner's replay of it.

use crate::support::portal::{link, portal};
use crate::support::*;

const NO_BODY: Value = Value::Null;

#[test]
fn owed_is_what_a_replay_can_still_deliver() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", "", NO_BODY);
    rig.publish([vote("skipped")]);
    rig.wait_for(1, "skipped");
    rig.put_reward("srv", &receiver.url, json!({"schedule": []}));
    let test = vote("test").replace("heart.counted", "heart.test");
    rig.publish([
        vote("given-up"),
        vote_for("srv", "erased", "Gone"),
        vote_for("srv", "no-name", ""),
        test,
    ]);
    rig.wait_for(4, "exhausted");
    rig.put_reward("srv", &receiver.url, NO_BODY);
    rig.publish([vote("retry"), vote("cancelled")]);
    rig.wait_for(2, "failed");
    rig.cli("cancel cancelled");
    rig.cli("erase --user Gone --yes");
    rig.try_cli("test srv");

    let token = link(&rig, "srv", NO_BODY);
    let counts = [
        portal(&rig, &token, "GET", "endpoint", NO_BODY).1["owed"].clone(),
        rig.api("GET", "endpoints/srv", NO_BODY).1["owed"].clone(),
        rig.api("GET", "endpoints", NO_BODY).1["endpoints"][0]["owed"].clone(),
        rig.json("status")[0]["endpoints"][0]["owed"].clone(),
        rig.json("status --db hookhop.db")[0]["endpoints"][0]["owed"].clone(),
    ];
    assert_eq!(counts.map(|count| count.as_i64()), [Some(3); 5]);

    let before = receiver.count();
    receiver.answer(|_| Answer::Status(200));
    assert_eq!(portal(&rig, &token, "POST", "replay?only=owed", NO_BODY).1["replayed"], 3);
    rig.wait_for(3, "delivered");
    assert_eq!(sorted(receiver.ids().split_off(before)), ["given-up", "retry", "skipped"]);
}

#[test]
fn a_name_that_changes_hands_owes_its_new_server_nothing() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, json!({"schedule": []}));
    rig.publish(votes(2));
    rig.wait_for(2, "exhausted");
    rig.put_reward("srv", &receiver.url, json!({"server_id": "another", "secret": SECRET}));
    assert_eq!(rig.api("GET", "endpoints/srv", NO_BODY).1["owed"], 0);
    assert_eq!(rig.json("status")[0]["endpoints"][0]["owed"], 0);
}

#[test]
fn an_owners_replay_by_time_takes_retries_and_leaves_votes_in_doubt() {
    let receiver = Receiver::new(|it| {
        if it.target.contains("Slow") { Answer::Hold(200) } else { Answer::Status(500) }
    });
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let postback =
        json!({"protocol": "postback", "params": {"user": "{username}"}, "timeout": "1s"});
    rig.put_reward("srv", &receiver.url, postback);
    rig.publish([vote_for("srv", "a", "Quick"), vote_for("srv", "b", "Slow")]);
    rig.wait_for(1, "exhausted");
    rig.wait_for(1, "failed");
    receiver.answer(|_| Answer::Status(200));
    let token = link(&rig, "srv", NO_BODY);
    let counts = || brief(&[portal(&rig, &token, "GET", "endpoint", NO_BODY).1], "owed in_doubt");
    assert_eq!(counts(), ["1 1"]);
    assert_eq!(portal(&rig, &token, "POST", "replay?since=1d", NO_BODY).1["replayed"], 1);
    assert_eq!(counts(), ["0 1"]);
}

#[test]
fn a_failing_endpoint_as_it_is_shown_can_be_sent_back() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, NO_BODY);
    rig.publish(votes(1));
    rig.wait_for(1, "failed");
    rig.cli("pause srv");
    let (status, reply) =
        rig.api("PUT", "endpoints/srv", rig.api("GET", "endpoints/srv", NO_BODY).1);
    assert_eq!(status, 200, "{reply}");
}

#[test]
fn the_event_of_a_recovery_says_what_is_owed() {
    let [receiver, announcements] = [500, 200].map(Receiver::always);
    let recovered = site(&announcements.url, "'hookhop.endpoint.recovered'");
    let rig = Rig::running(
        &(reward("srv", &receiver.url, "") + &recovered + "[alerts]\nfailing_after = '0s'"),
    );
    rig.publish(votes(4));
    rig.wait_for(4, "failed");
    receiver.answer(|_| Answer::Status(200));
    rig.cli("test srv");
    assert_eq!(announcements.wait_for(1)[0].json()["data"]["owed"], 4);
}

#[test]
fn a_replay_that_names_an_old_run_is_refused() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN + FOR_OWNERS));
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    let path = format!("deliveries/{}/replay", brief(&rig.deliveries(), "id")[0]);
    assert_eq!(rig.api("POST", &format!("{path}?run=1"), NO_BODY).0, 200);
    rig.wait_for(1, "delivered");
    assert_eq!(rig.api("POST", &format!("{path}?run=1"), NO_BODY).0, 409);
    assert_eq!(
        portal(&rig, &link(&rig, "srv", NO_BODY), "POST", &format!("{path}?run=1"), NO_BODY).0,
        409
    );
    assert_eq!(rig.api("POST", &path, NO_BODY).0, 200);
    assert_eq!(receiver.wait_for(3).len(), 3);
}
