//! Sending deliveries again.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

#[test]
fn fifty_exhausted_votes_arrive_once_after_a_fix_a_reload_and_a_replay() {
    let wrong = Receiver::always(404);
    let right = Receiver::checking("new");
    let mut rig = Rig::new();
    rig.write("site.inc", reward("srv", &wrong.url, "schedule = ['100ms']"));
    rig.configure("").start();
    rig.publish(votes(50));
    rig.wait_for(50, "exhausted");

    rig.write("site.inc", reward("srv", &right.url, "schedule = ['100ms']\nsecret = 'new'"));
    rig.reload();
    assert_eq!(rig.json("replay --status exhausted --dry-run").len(), 50);
    assert_eq!(rig.try_cli("replay --status exhausted").0, 2);
    assert_eq!(rig.count("exhausted"), 50);
    assert_eq!(rig.cli("replay --status exhausted --yes"), "replayed 50 deliveries\n");
    rig.wait_for(50, "delivered");
    rig.finish();

    assert_eq!(sorted(right.ids()), sorted((0..50).map(|number| format!("v{number}")).collect()));
    let history = rig.json("show v7").remove(0);
    assert_eq!(
        brief(history["history"].as_array().unwrap(), "attempt status status_code"),
        ["1 failed 404", "2 exhausted 404", "1 delivered 200"]
    );
    assert_eq!(rig.attempts().len(), 150);
}

#[test]
fn an_event_with_no_endpoint_is_kept_and_replayed_once_there_is_one() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running("");
    rig.publish([vote("h"), r#"{"type":"ping"}"#.into()]);
    rig.wait_for(2, "skipped");
    let generated = brief(&rig.json("deliveries --event ping"), "event_id").remove(0);
    rig.cli("replay h");
    wait_until("another skip", || rig.attempts().len() == 3);
    assert_eq!(brief(&rig.deliveries(), "status reason"), ["skipped no_endpoint"; 2]);

    rig.configure(
        &(reward("srv", &receiver.url, "")
            + &endpoint("all", "bluvo", &receiver.url, "schedule = []")),
    )
    .reload();
    rig.cli("replay --status skipped --yes");
    wait_until("both to be rerouted", || {
        brief(&rig.json("deliveries --status skipped"), "reason") == ["rerouted"; 2]
    });
    receiver.wait_for(2);
    assert_eq!(sorted(receiver.ids()), sorted(vec![generated, "h".into()]));
    assert!(rig.try_cli("replay --status skipped --yes").1.contains("no delivery matches"));
}

#[test]
fn a_replay_made_with_the_daemon_and_the_broker_down_goes_out_later() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    rig.finish();

    let not_a_broker = Receiver::new(|_| Answer::Close(Vec::new()));
    let output = rig
        .command("replay h")
        .env("HOOKHOP_BROKER__URL", format!("amqp://{}", not_a_broker.address))
        .output()
        .unwrap();
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("the replay is in the log"),
        "{output:?}"
    );
    rig.start();
    rig.wait_for(1, "delivered");
}

#[test]
fn a_replay_spares_what_was_delivered_while_it_asked() {
    use std::io::Write;
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.cli("pause srv");
    rig.publish([vote("h")]);
    rig.wait_for(1, "pending");
    let on_a_terminal =
        format!("import pty; pty.spawn([{:?}, 'replay', '--status', 'pending'])", *rig::HOOKHOP);
    let mut python = command("python3");
    python
        .args(["-c", &on_a_terminal])
        .current_dir(rig.path(""))
        .stdin(std::process::Stdio::piped());
    let mut replay = Process::start(&mut python, rig.path("replay.out"));
    wait_until("the question", || replay.output().contains("Replay 1 delivery?"));
    rig.cli("resume srv");
    rig.wait_for(1, "delivered");

    replay.child.stdin.as_mut().unwrap().write_all(b"y\n").unwrap();
    replay.wait_for_line("replayed 0 deliveries");
    assert!(replay.output().contains("delivered in the meantime"));
}

#[test]
fn two_copies_of_one_replay_are_routed_once() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running("");
    rig.publish([vote("h").replace("counted", "test")]);
    rig.wait_for(1, "skipped");
    rig.finish();
    let id = brief(&rig.deliveries(), "id").remove(0);
    rig.configure(&reward("srv", &receiver.url, "")).cli(&format!("replay {id}"));
    let raw = json!({"queue": rig.queue, "message_id": null, "at": 1_780_300_000_000_i64,
        "bytes": BASE64_STANDARD.encode(vote("h").replace("counted", "test"))});
    // As the builds of log format 1 published it for a replay.
    let copy = json!({"version": 1, "run": 2, "attempts": 0, "copy": 1, "not_before": null,
        "delivery_id": id, "endpoint": null, "unrouted": {"raw": raw, "event": null}});
    let copy = copy.to_string().into_bytes();
    // The last shows when the others have been taken.
    rig.broker.publish(&rig.own("due"), [&copy[..], &copy, b"end"], &broker::persistent());
    rig.start();
    rig.wait_for_depth(&rig.own("held"), 1);
    receiver.wait_for(1);
    rig.stop();
    assert_eq!(rig.json("deliveries --endpoint srv").len(), 1);
}

#[test]
fn a_replay_of_a_delivered_vote_says_so_and_asks_on_a_terminal() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    assert!(rig.on_terminal("replay h", "n\n").contains("nothing was replayed"));
    assert_eq!(rig.json("show h")[0]["run"], 1);
    let (code, output) = rig.try_cli("replay h");
    assert!(code == 0 && output.contains("delivered already"), "{output}");
    receiver.wait_for(2);
}

#[test]
fn a_cursor_replays_each_delivery_once_though_they_fail_again() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    rig.publish(votes(1200));
    rig.wait_for(1200, "exhausted");
    let mut cursor = String::new();
    let mut requests = 1200;
    for expected in [500, 500, 200] {
        let reply = rig.api("POST", &format!("replay?status=exhausted{cursor}"), Value::Null).1;
        assert_eq!(
            (&reply["replayed"], &reply["more"]),
            (&json!(expected), &json!(expected == 500))
        );
        cursor = format!("&cursor={}", reply["next"].as_str().unwrap_or_default());
        requests += expected;
        receiver.wait_for(requests);
        rig.wait_for(1200, "exhausted");
    }
    let ids = receiver.ids();
    assert_eq!(sorted(ids[1200..].into()), sorted(ids[..1200].into()));
}

#[test]
fn the_api_replays_only_those_of_an_events_deliveries_that_have_not_arrived() {
    let [up, down] = [200, 500].map(Receiver::always);
    // One of each on either side, so that the order of the rows cannot decide it.
    let endpoints = [("a", &up), ("b", &down), ("c", &up)]
        .map(|(name, receiver)| endpoint(name, "bluvo", &receiver.url, "schedule = []"));
    let rig = Rig::running(&(endpoints.concat() + ADMIN));
    rig.publish([wallet_event("e1")]);
    rig.wait_for(2, "delivered");
    rig.wait_for(1, "exhausted");
    down.answer(|_| Answer::Status(200));
    assert_eq!(rig.api("POST", "deliveries/e1/replay", Value::Null).1["replayed"], 1);
    rig.wait_for(3, "delivered");
    assert_eq!([up.count(), down.count()], [2, 2]);
}
