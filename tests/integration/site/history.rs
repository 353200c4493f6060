//! What the site and its operators are told of a server's votes, and how they end them.

use crate::support::client::fetch;
use crate::support::*;

#[test]
fn no_route_of_the_api_answers_without_a_key() {
    let receiver = Receiver::new(|_| Answer::Body(500, "reply-of-script".into()));
    let endpoint = reward("srv", &format!("{}/callback", receiver.url), "schedule = []");
    let mut rig = Rig::running(&format!("{endpoint}{ADMIN}{FOR_OWNERS}"));
    rig.publish([vote_for("srv", "v", "Marisol")]);
    rig.wait_for(1, "exhausted");
    let (_, document) = rig.api("GET", "openapi.json", Value::Null);
    let routes = document["paths"].as_object().unwrap();
    assert!(routes.len() > 25);
    for expected in [401, 403] {
        for (route, methods) in routes {
            let path = route[1..].replace("{id}", "v");
            let path =
                path.replace("{name}", if path.contains("players") { "Marisol" } else { "srv" });
            for method in methods.as_object().unwrap().keys() {
                let url = format!("{}{path}", rig.admin());
                let (status, body) = fetch(&method.to_uppercase(), &url, &[], None);
                assert_eq!(
                    status,
                    if route.starts_with("/api/") { expected } else { 200 },
                    "{route}"
                );
                for private in ["Marisol", "callback", "reply-of-script"] {
                    assert!(!body.contains(private), "{route}: {body}");
                }
            }
        }
        rig.configure(&format!("{endpoint}[admin]\nlisten = '127.0.0.1:0'\n{FOR_OWNERS}")).reload();
    }
}

#[test]
fn our_own_events_are_not_listed_as_a_servers_unless_they_are_asked_for() {
    let (server, site_receiver) = (Receiver::always(500), Receiver::always(200));
    let endpoints = reward("srv", &server.url, "schedule = []")
        + &site(&site_receiver.url, "'hookhop.endpoint.failing'");
    let rig = Rig::running(&format!("{endpoints}[alerts]\nfailing_after = '1ms'"));
    rig.publish(votes(3));
    rig.wait_for(3, "exhausted");
    rig.publish([vote("later")]);
    rig.wait_for(1, "delivered");
    for listing in ["log", "deliveries"] {
        let delivered =
            |more| rig.json(&format!("{listing} --server-id srv --status delivered {more}"));
        assert_eq!(
            ["", "--event hookhop.*", "--endpoint site"].map(|it| delivered(it).len()),
            [0, 1, 1]
        );
    }
}

#[test]
fn a_server_that_is_back_is_a_problem_while_it_is_owed_votes() {
    let receiver = Receiver::failing_first(2);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    rig.publish(votes(2));
    rig.wait_for(2, "exhausted");
    rig.cli("test srv");
    let problems = || rig.api("GET", "status", Value::Null).1["problems"].clone();
    wait_until("the problem", || problems()[0]["code"] == "owed");
    assert!(rig.cli("status").contains("1 endpoint: works, and is owed deliveries (srv)"));
    rig.cli("replay --endpoint srv --yes");
    wait_until("no problem", || problems() == json!([]));
}

#[test]
fn show_warns_of_a_period_that_is_only_the_month_of_arrival() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    let bare = |id: &str| vote(id).replace(r#""period":"2026-06""#, r#""a":1"#);
    rig.publish([bare("bare"), vote("given")]);
    let stamped = broker::persistent().with_timestamp(1_780_315_200);
    rig.broker.publish(&rig.queue, [bare("stamped")], &stamped);
    rig.wait_for(3, "delivered");
    let warns = |id| rig.cli(&format!("show {id}")).contains("the month in which hookhop read it");
    assert_eq!(["bare", "given", "stamped"].map(warns), [true, false, false]);
    let requests = receiver.requests();
    assert_eq!(
        requests.iter().find(|it| it.id() == "stamped").unwrap().json()["period"],
        "2026-06"
    );
}

#[test]
fn a_listing_is_whole_for_a_script_that_filters_and_says_when_it_is_cut() {
    let rig = Rig::running(&reward("srv", "", ""));
    rig.publish(votes(60));
    rig.wait_for(60, "skipped");
    for listing in ["log", "deliveries"] {
        let lines = |more| rig.json(&format!("{listing} {more}")).len();
        assert_eq!(["", "--endpoint srv", "--endpoint srv -n 5"].map(lines), [50, 60, 5]);
        let is_said = |more| rig.try_cli(&format!("{listing} {more}")).1.contains("-n 0 lists all");
        assert_eq!(
            ["", "--endpoint srv", "-n 60", "-n 59"].map(is_said),
            [true, false, false, true]
        );
        assert!(rig.on_terminal(&format!("{listing} --endpoint srv"), "").contains("newest 50"));
    }
}

#[test]
fn what_has_ended_is_cancelled_by_its_id_or_its_reason_and_is_then_left_alone() {
    let receiver = Receiver::failing_first(2);
    let endpoint = reward("srv", &receiver.url, "schedule = []\ncatch_up = '1d'");
    let rig = Rig::running(&format!("{endpoint}{ADMIN}{FOR_OWNERS}"));
    rig.publish([vote("a"), vote("b"), vote_for("new", "kept", "Al")]);
    rig.wait_for(2, "exhausted");
    rig.wait_for(1, "skipped");
    assert!(
        rig.try_cli("cancel --yes --status exhausted,skipped").1.contains("no delivery matches")
    );
    for selection in ["a", "--reason attempts_used", "--reason no_endpoint"] {
        assert_eq!(rig.cli(&format!("cancel --yes {selection}")), "cancelled 1 delivery\n");
    }

    let settings = json!({"protocol": "mmolove-reward", "server_id": "new", "url": receiver.url});
    assert_eq!(rig.api("PUT", "endpoints/new?replay_since=1d", settings).1["replayable"], 0);
    rig.publish([vote("c")]);
    rig.wait_for(1, "delivered");
    assert_eq!(rig.api("GET", "endpoints/srv", Value::Null).1["owed"], 0);
    assert!(rig.try_cli("cancel c").1.contains("it has ended already, as delivered"));
}

#[test]
fn with_no_daemon_a_request_that_a_crash_left_open_is_cancelled_unless_it_is_in_doubt() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let without_id = endpoint("get", "mmolove-reward-get", &receiver.url, "server_id = 'get'");
    let mut rig = Rig::running(&(reward("srv", &receiver.url, "") + &without_id));
    rig.publish([vote("with"), vote_for("get", "without", "Al")]);
    receiver.wait_for(2);
    rig.kill();
    rig.try_cli("cancel --yes --status pending,sending,failed");
    assert_eq!(
        sorted(brief(&rig.deliveries(), "event_id reason")),
        ["with cancelled", "without in_doubt"]
    );
}

#[test]
fn a_script_must_say_yes_to_pay_a_delivered_vote_with_no_id_again() {
    let receiver = Receiver::always(200);
    let without_id = endpoint("get", "mmolove-reward-get", &receiver.url, "server_id = 'get'");
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + &without_id));
    rig.publish([vote("with"), vote_for("get", "without", "Al")]);
    rig.wait_for(2, "delivered");
    let codes =
        ["with", "without", "without --yes"].map(|it| rig.try_cli(&format!("replay {it}")).0);
    assert_eq!(codes, [0, 2, 0]);
}
