//! Names that are dropped, renamed or given to another server, while votes wait.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

const NO_BODY: Value = Value::Null;

fn running() -> Rig {
    Rig::running(&format!("{ADMIN}{FOR_OWNERS}"))
}

fn named(name: &str, server: &str, url: &str, more: &str) -> String {
    endpoint(name, "mmolove-reward", url, &format!("server_id = '{server}'\n{more}"))
}

/// A reward endpoint, unless `more` says otherwise. `path` is its name, and any query.
#[track_caller]
fn put(rig: &Rig, path: &str, server: &str, url: &str, more: Value) -> Value {
    let mut settings = json!({"protocol": "mmolove-reward", "server_id": server, "url": url});
    settings.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    let (status, reply) = rig.api("PUT", &format!("endpoints/{path}"), settings);
    assert!(matches!(status, 200 | 201), "{status} {reply}");
    reply
}

#[track_caller]
fn wait_until_set_aside(rig: &Rig, count: usize) {
    wait_until("the deliveries to be set aside", || {
        rig.json("deliveries -n 0 --reason endpoint_unusable").len() == count
    });
}

#[test]
fn votes_are_kept_when_the_last_reward_endpoint_goes_also_after_a_restart() {
    let [rewards, chat] = [200, 200].map(Receiver::always);
    let discord = format!(
        "[endpoints.chat]\nprotocol = 'discord'\nserver_id = 'srv'\nurl = '{}'\n",
        chat.url
    );
    let both = reward("srv", &rewards.url, "") + &discord;
    let mut rig = Rig::running(&both);
    rig.configure(&discord).reload();
    rig.publish(votes(3));
    rig.wait_for(3, "delivered");
    rig.finish();
    rig.start();
    rig.publish([vote("after the restart")]);
    rig.wait_for(4, "delivered");
    rig.finish();
    assert_eq!(brief(&rig.json("deliveries --status skipped"), "reason"), ["no_endpoint"; 4]);

    rig.configure(&both).start();
    rig.cli("replay --status skipped --yes");
    rig.wait_for(8, "delivered");
    assert_eq!([rewards.count(), chat.count()], [4, 4]);
}

#[test]
fn a_retry_does_not_follow_its_name_to_another_server_and_goes_on_when_that_returns() {
    let alice =
        Receiver::new(
            |request| if request.index == 0 { Answer::Hold(500) } else { Answer::Status(200) },
        );
    let bob = Receiver::always(200);
    let of_alice = named("main", "alice", &alice.url, "schedule = ['100ms']");
    let mut rig = Rig::running(&of_alice);
    rig.publish([vote_for("alice", "h", "Al")]);
    alice.wait_for(1);
    rig.configure(&named("main", "bob", &bob.url, "schedule = ['100ms']")).reload();
    alice.release();
    wait_until_set_aside(&rig, 1);
    assert_eq!(rig.json("status")[0]["endpoints"][0]["state"], "idle");

    rig.configure(&of_alice).reload();
    rig.wait_for(1, "delivered");
    assert_eq!([alice.count(), bob.count()], [2, 0]);
}

#[test]
fn a_name_that_is_made_again_with_other_events_gets_none_of_the_old_ones() {
    let receiver = Receiver::always(200);
    let rig = running();
    let feed = |events| json!({"protocol": "bluvo", "url": receiver.url, "events": [events]});
    rig.api("PUT", "endpoints/feed", feed("wallet.*"));
    rig.cli("pause feed");
    rig.publish([wallet_event("private")]);
    rig.wait_for(1, "pending");
    rig.api("DELETE", "endpoints/feed", NO_BODY);
    rig.api("PUT", "endpoints/feed", feed("news.*"));
    rig.cli("resume feed");
    rig.publish([r#"{"type":"news.posted","eventId":"public"}"#]);
    wait_until("the new event", || receiver.ids().contains(&"public".into()));
    wait_until_set_aside(&rig, 1);
    assert_eq!(receiver.ids(), ["public"]);
}

#[test]
fn a_resend_on_a_stale_connection_does_not_go_to_the_names_new_owner() {
    let (close, gate) = std::sync::mpsc::channel::<()>();
    let gate = std::sync::Mutex::new(gate);
    let alice = Receiver::new(move |request| match request.index {
        0 => Answer::Status(200),
        _ => {
            let _ = gate.lock().unwrap().recv();
            Answer::Close(Vec::new())
        }
    });
    let bob = Receiver::always(200);
    let rig = running();
    put(&rig, "main", "alice", &alice.url, json!({"schedule": ["100ms"]}));
    rig.publish([vote_for("alice", "opens the connection", "Al")]);
    rig.wait_for(1, "delivered");
    rig.publish([vote_for("alice", "h", "Al")]);
    alice.wait_for(2);
    put(&rig, "main", "bob", &bob.url, json!({"secret": SECRET}));
    drop(close);
    wait_until_set_aside(&rig, 1);
    assert_eq!(bob.count(), 0);
}

#[test]
fn a_names_new_server_starts_clean_and_the_old_one_keeps_its_pause() {
    for protocol in ["mmolove-reward", "discord"] {
        let alice = Receiver::new(|_| Answer::with_header(301, "Location: http://alice.example/"));
        let bob = Receiver::always(200);
        let rig = running();
        let secret = (protocol != "discord").then_some(SECRET);
        let settings = json!({"protocol": protocol, "schedule": [], "secret": secret});
        put(&rig, "main", "alice", &alice.url, settings.clone());
        rig.publish([vote_for("alice", "1", "AlicesPlayer")]);
        rig.wait_for(1, "exhausted");
        rig.api("POST", "endpoints/main/pause", NO_BODY);

        put(&rig, "main", "bob", &bob.url, settings.clone());
        let token = link(&rig, "main", all_rights());
        for path in ["endpoint", "deliveries"] {
            let shown = portal(&rig, &token, "GET", path, NO_BODY).1.to_string().to_lowercase();
            assert!(!shown.contains("alice") && !shown.contains("\"paused\""), "{shown}");
        }
        let state =
            || brief(&[rig.api("GET", "endpoints/main", NO_BODY).1], "state consecutive_failures");
        assert_eq!(state(), ["idle 0"]);
        // Servers may number their votes alike.
        rig.publish([vote_for("bob", "1", "Bo")]);
        rig.wait_for(1, "delivered");

        put(&rig, "main", "alice", &alice.url, settings);
        wait_until("Alice's pause", || state() == ["paused 0"]);
    }
}

#[test]
fn waiting_votes_reach_their_servers_new_name_once() {
    let down = Receiver::always(500);
    let receiver = Receiver::always(200);
    let rig = running();
    put(&rig, "old", "srv", &down.url, json!({"schedule": []}));
    rig.publish([vote("given up")]);
    rig.wait_for(1, "exhausted");
    put(&rig, "old", "srv", &down.url, json!({"schedule": ["1m"]}));
    rig.publish([vote("in a wait queue")]);
    rig.wait_for(1, "failed");
    rig.cli("pause old");
    rig.publish(votes(3));
    rig.wait_for(3, "pending");
    rig.api("DELETE", "endpoints/old", NO_BODY);

    let reply = put(&rig, "new?replay_since=1h", "srv", &receiver.url, NO_BODY);
    assert_eq!(brief(&[reply], "replayable replayed"), ["4 4"]);
    rig.cli("replay --status exhausted --yes");
    rig.wait_for(5, "delivered");
    let again = put(&rig, "new?replay_since=1h", "srv", &receiver.url, NO_BODY);
    assert_eq!(brief(&[again], "replayable replayed"), ["0 0"]);
    assert_eq!(sorted(receiver.ids()), ["given up", "in a wait queue", "v0", "v1", "v2"]);
    assert_eq!(brief(&rig.json("deliveries --endpoint old"), "reason"), ["rerouted"; 5]);
}

#[test]
fn a_vote_that_waited_for_a_chat_message_never_becomes_a_second_reward() {
    let receiver = Receiver::always(200);
    let rig = running();
    put(&rig, "old", "srv", &receiver.url, NO_BODY);
    put(&rig, "chat", "srv", &receiver.url, json!({"protocol": "discord"}));
    rig.cli("pause chat");
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    rig.wait_for(1, "pending");
    rig.api("DELETE", "endpoints/chat", NO_BODY);
    rig.api("DELETE", "endpoints/old", NO_BODY);
    assert_eq!(put(&rig, "new?replay_since=1h", "srv", &receiver.url, NO_BODY)["replayed"], 0);
    let discord = json!({"protocol": "discord"});
    assert_eq!(put(&rig, "talk?replay_since=1h", "srv", &receiver.url, discord)["replayed"], 1);
}

#[test]
fn an_endpoint_that_is_made_again_for_its_server_shows_its_owner_the_earlier_votes() {
    let receiver = Receiver::always(500);
    let rig = running();
    rig.put_reward("srv", &receiver.url, json!({"schedule": []}));
    rig.publish(votes(3));
    rig.wait_for(3, "exhausted");
    rig.api("DELETE", "endpoints/srv", NO_BODY);
    rig.put_reward("srv", &receiver.url, NO_BODY);

    receiver.answer(|_| Answer::Status(200));
    let token = link(&rig, "srv", all_rights());
    let listed = portal(&rig, &token, "GET", "deliveries", NO_BODY).1;
    let listed = brief(listed["deliveries"].as_array().unwrap(), "server_id protocol");
    assert_eq!(listed, ["srv mmolove-reward"; 3]);
    assert_eq!(portal(&rig, &token, "POST", "replay?since=1h", NO_BODY).1["replayed"], 3);
    rig.wait_for(3, "delivered");
}

#[test]
fn a_vote_whose_general_endpoint_is_still_answering_reaches_the_new_endpoint() {
    let feed = Receiver::new(|_| Answer::Hold(200));
    let receiver = Receiver::always(200);
    let others = site(&feed.url, "'heart.counted'") + &reward("other", &receiver.url, "");
    let rig = Rig::running(&format!("{others}{ADMIN}{FOR_OWNERS}"));
    rig.publish([vote("h")]);
    feed.wait_for(1);
    put(&rig, "srv?replay_since=1h", "srv", &receiver.url, NO_BODY);
    feed.release();
    rig.wait_for(2, "delivered");
    assert_eq!((receiver.ids(), feed.count()), (vec!["h".into()], 1));
}

#[test]
fn each_vote_that_flows_during_a_save_is_routed_or_replayed() {
    let receiver = Receiver::always(200);
    let rig = running();
    let mut published = 0;
    for server in (0..30).map(|number| format!("s{number}")) {
        let is_saved = AtomicBool::new(false);
        let (started, flow) = std::sync::mpsc::channel();
        published += std::thread::scope(|scope| {
            let votes = scope.spawn(|| {
                let batches = (0..).take_while(|_| !is_saved.load(SeqCst)).inspect(|batch| {
                    rig.publish((0..10).map(|n| vote_for(&server, &format!("{batch}-{n}"), "Al")));
                    let _ = started.send(());
                });
                10 * batches.count()
            });
            flow.recv().unwrap();
            put(&rig, &format!("{server}?replay_since=1h"), &server, &receiver.url, NO_BODY);
            is_saved.store(true, SeqCst);
            votes.join().unwrap()
        });
    }
    rig.wait_for(published, "delivered");
    assert_eq!(receiver.count(), published);
}

#[test]
fn kept_steps_of_a_referral_go_in_order_whatever_they_were_kept_for() {
    let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let rig = running();
    let tokens = || (0..20).map(|number| format!("t{number}"));
    for (round, stage) in ["qualified", "registered"].into_iter().enumerate() {
        rig.publish(tokens().map(|token| referral(stage, &token)));
        rig.wait_for(20 * (round + 1), "skipped");
    }
    let ingest = |verified| json!({"protocol": "mmolove-referral", "verified": verified});
    put(&rig, "ingest", "srv", &receiver.url, ingest(false));
    rig.publish(tokens().map(|token| referral("reversed", &token)));
    rig.wait_for(60, "skipped");

    put(&rig, "ingest?replay_since=1h", "srv", &receiver.url, ingest(true));
    let bodies: Vec<_> = receiver.wait_for(60).iter().map(Request::json).collect();
    for token in tokens() {
        let steps: Vec<_> = bodies.iter().filter(|body| body["token"] == token).cloned().collect();
        assert_eq!(brief(&steps, "event"), ["registered", "qualified", "reversed"]);
    }
}

#[test]
fn a_vote_that_comes_again_after_a_rename_is_known() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&named("old", "srv", &receiver.url, ""));
    rig.publish([vote("delivered")]);
    rig.wait_for(1, "delivered");
    rig.cli("pause old");
    rig.publish([vote("waiting")]);
    rig.wait_for(1, "pending");
    rig.configure(&named("new", "srv", &receiver.url, "")).reload();
    rig.publish(["delivered", "waiting", "new"].map(vote));
    wait_until("the new vote", || receiver.ids().contains(&"new".into()));
    rig.wait_for(0, "pending");
    rig.finish();
    assert_eq!(sorted(receiver.ids()), ["delivered", "new", "waiting"]);
}

#[test]
fn a_vote_that_one_of_two_reward_endpoints_has_delivered_does_not_move_to_their_successor() {
    let receiver = Receiver::always(200);
    let both = named("a", "srv", &receiver.url, "") + &named("b", "srv", &receiver.url, "");
    let mut rig = Rig::running(&both);
    rig.cli("pause b");
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    rig.wait_for(1, "pending");
    rig.configure(&named("c", "srv", &receiver.url, "")).reload();
    rig.cli("replay --status pending --yes");
    rig.publish([vote("later")]);
    wait_until("the next vote", || receiver.ids().contains(&"later".into()));
    assert_eq!(brief(&rig.json("deliveries --endpoint c"), "event_id"), ["later"]);
}
