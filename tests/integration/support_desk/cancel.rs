use crate::support::portal::{link, portal};
use crate::support::*;

fn states(rig: &Rig) -> Vec<String> {
    sorted(brief(&rig.deliveries(), "event_id status reason"))
}

/// Its endpoint `srv` is paused, and has these votes waiting.
fn paused_with(receiver: &Receiver, ids: &[&str]) -> Rig {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, Value::Null);
    rig.cli("pause srv");
    rig.publish(ids.iter().map(|id| vote(id)));
    rig.wait_for(ids.len(), "pending");
    rig
}

fn wait_for_duplicate(rig: &Rig, id: &str) {
    wait_until("the duplicate", || rig.json(&format!("show {id}"))[0]["duplicates"] == 1);
}

#[test]
fn it_stays_cancelled_when_its_retry_comes_back_or_it_is_published_again() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = ['5s']"));
    rig.publish([vote("fraud")]);
    rig.wait_for_depth(&rig.own("wait.5s"), 1);
    assert_eq!(rig.cli("cancel fraud"), "cancelled 1 delivery\n");
    rig.wait_for_depth(&rig.own("wait.5s"), 0);
    rig.publish([vote("fraud"), vote("honest")]);
    wait_for_duplicate(&rig, "fraud");
    rig.wait_for(1, "delivered");
    rig.finish();
    assert_eq!(states(&rig), ["fraud skipped cancelled", "honest delivered -"]);
    assert_eq!(receiver.ids(), ["fraud", "honest"]);
    assert_eq!(
        (rig.count("failed"), rig.count("skipped"), rig.broker.depth(&rig.own("due"))),
        (0, 1, 0)
    );
}

#[test]
fn only_the_operator_can_replay_it_and_only_by_naming_it() {
    let receiver = Receiver::always(200);
    let rig = paused_with(&receiver, &["fraud"]);
    assert_eq!(rig.api("POST", "deliveries/fraud/cancel", Value::Null).1["cancelled"], 1);
    rig.cli("resume srv");
    for filter in ["status=skipped", "endpoint=srv"] {
        assert_eq!(rig.api("POST", &format!("replay?{filter}"), Value::Null).1["replayed"], 0);
    }
    let token = link(&rig, "srv", Value::Null);
    let own = format!("deliveries/{}/replay", rig.deliveries()[0]["id"].as_str().unwrap());
    assert_eq!(portal(&rig, &token, "POST", &own, Value::Null).0, 409);
    assert_eq!(portal(&rig, &token, "POST", "replay?since=1d", Value::Null).1["replayed"], 0);
    assert_eq!(rig.api("POST", &own, Value::Null).1["replayed"], 1);
    assert_eq!(receiver.wait_for(1)[0].id(), "fraud");
}

#[test]
fn it_stays_cancelled_under_a_new_name_of_its_server() {
    let receiver = Receiver::always(200);
    let rig = paused_with(&receiver, &["fraud"]);
    assert_eq!(rig.api("DELETE", "endpoints/srv?cancel=true", Value::Null).0, 204);
    let settings = json!({"protocol": "mmolove-reward", "server_id": "srv", "url": receiver.url});
    assert_eq!(rig.api("PUT", "endpoints/new?replay_since=1d", settings).1["replayed"], 0);
    rig.publish([vote("fraud"), vote("honest")]);
    wait_for_duplicate(&rig, "fraud");
    rig.wait_for(1, "delivered");
    assert_eq!(receiver.ids(), ["honest"]);
}

#[test]
fn it_stays_cancelled_after_a_restore() {
    let receiver = Receiver::always(200);
    let mut rig = paused_with(&receiver, &["fraud", "honest"]);
    rig.cli("backup backup.db");
    rig.cli("cancel fraud");
    rig.stop();
    rig.cli("restore backup.db");
    rig.start();
    rig.cli("resume srv");
    rig.wait_for(1, "delivered");
    assert_eq!(states(&rig), ["fraud skipped cancelled", "honest delivered -"]);
}

#[test]
fn an_open_request_or_an_ended_delivery_is_refused() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN));
    rig.publish([vote("open")]);
    receiver.wait_for(1);
    let cancel = |path: &str| rig.api("POST", path, Value::Null);
    assert_eq!(cancel("deliveries/open/cancel").0, 409);
    assert_eq!(brief(&[cancel("cancel?endpoint=srv").1], "cancelled in_flight"), ["0 1"]);
    receiver.release();
    rig.wait_for(1, "delivered");
    assert_eq!(
        [cancel("deliveries/open/cancel").0, cancel("deliveries/none/cancel").0],
        [409, 404]
    );
    assert_eq!(cancel("cancel?status=delivered").1["cancelled"], 0);
    assert_eq!([cancel("cancel").0, cancel("cancel?user=").0], [400, 400]);
    assert_eq!(rig.try_cli("cancel open").0, 1);
}

#[test]
fn filters_ask_first_and_go_in_pages() {
    let receiver = Receiver::always(200);
    let ids: Vec<_> = (0..600).map(|number| format!("v{number}")).collect();
    let rig = paused_with(&receiver, &ids.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(rig.cli("cancel --endpoint srv --dry-run").lines().count(), 600);
    assert_eq!(rig.try_cli("cancel --endpoint srv").0, 2);
    assert!(rig.on_terminal("cancel --endpoint srv", "n\n").contains("nothing was cancelled"));
    let first = rig.api("POST", "cancel?endpoint=srv", Value::Null).1;
    let next = format!("cancel?endpoint=srv&cursor={}", first["next"].as_str().unwrap());
    let pages = [first, rig.api("POST", &next, Value::Null).1];
    assert_eq!(brief(&pages, "cancelled more"), ["500 true", "100 false"]);
    assert_eq!(
        brief(&rig.json("actions -n 2"), "action endpoint count"),
        ["cancel srv 100", "cancel srv 500"]
    );
    assert_eq!((rig.count("pending"), rig.count("skipped")), (0, 600));
}

#[test]
fn a_later_step_of_a_referral_does_not_wait_for_a_cancelled_one() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&ingest(&receiver.url, ""));
    rig.publish([referral("registered", "t")]);
    rig.wait_for(1, "failed");
    rig.publish([referral("qualified", "t")]);
    rig.wait_for(1, "pending");
    rig.cli("cancel registered-t");
    assert_eq!(receiver.wait_for(2)[1].json()["event"], "qualified");
}

#[test]
fn a_removed_endpoints_votes_are_a_problem_until_they_are_cancelled() {
    let rig = paused_with(&Receiver::always(200), &["v"]);
    rig.cli("endpoint remove srv");
    let problems = || rig.status()["problems"].as_array().unwrap().clone();
    wait_until("the problem", || {
        brief(&problems(), "code endpoints") == [r#"endpoint_removed ["srv"]"#]
    });
    assert!(rig.cli("status").contains("hookhop cancel --endpoint"));
    rig.cli("cancel --endpoint srv --yes");
    assert!(problems().is_empty());
}
