//! `catch_up` sends what is owed once a server is back.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use crate::support::*;

const CATCH_UP: &str = "catch_up = '7d'\nschedule = []";

fn runs_of(rig: &Rig, id: &str) -> u64 {
    rig.json(&format!("show {id}"))[0]["run"].as_u64().unwrap()
}

fn wait_until_no_round_is_due(rig: &Rig) {
    let log = rig.database();
    wait_until("the round's end", || {
        !log.prepare("SELECT 1 FROM endpoints WHERE catch_ups_due > 0").unwrap().exists([]).unwrap()
    });
}

#[test]
fn after_a_three_day_outage_it_delivers_each_of_5000_once_across_two_kills() {
    let receiver = Receiver::always(503);
    let mut rig = Rig::running(&reward("srv", &receiver.url, CATCH_UP));
    rig.publish(votes(5001));
    rig.wait_for(5001, "exhausted");
    rig.finish();
    let age =
        "UPDATE deliveries SET created_at = created_at - iif(event_id = 'v0', 8, 3) * 86400000";
    rig.database().execute(age, []).unwrap();
    rig.start();

    // The round is due, and no daemon has begun it.
    rig.kill();
    let before = receiver.count() + 1;
    receiver.answer(
        move |it| if it.index < before + 100 { Answer::Status(200) } else { Answer::Hold(503) },
    );
    rig.cli("test srv");
    rig.start();
    // Those that are open at this kill have not been accepted.
    rig.wait_for(1 + 100, "delivered");
    rig.kill();
    let accepted = Arc::new(Mutex::new(receiver.ids()[before..before + 100].to_vec()));
    let list = accepted.clone();
    receiver.answer(move |request| {
        list.lock().unwrap().push(request.id());
        Answer::Status(200)
    });
    rig.start();
    rig.wait_for(1 + 5000, "delivered");

    let expected: Vec<_> = (1..=5000).map(|number| format!("v{number}")).collect();
    assert!(sorted(accepted.lock().unwrap().clone()) == sorted(expected));
    let actions = rig.json("actions --by hookhop");
    assert_eq!(actions.iter().map(|it| it["count"].as_u64().unwrap()).sum::<u64>(), 5000);
}

#[test]
fn a_receiver_that_keeps_failing_and_recovering_gets_nothing_that_it_has_accepted() {
    let accepted = Arc::new(Mutex::new(HashSet::new()));
    let repeats = Arc::new(Mutex::new(Vec::new()));
    let (seen, twice) = (accepted.clone(), repeats.clone());
    let receiver = Receiver::new(move |request| {
        let mut seen = seen.lock().unwrap();
        twice.lock().unwrap().extend(seen.get(&request.id()).cloned());
        if request.index / 7 % 2 == 0 {
            return Answer::Status(500);
        }
        seen.insert(request.id());
        Answer::Status(200)
    });
    let more = "catch_up = '7d'\nschedule = ['100ms', '1s']\nrate_limit = '150/s'";
    let rig = Rig::running(&reward("srv", &receiver.url, more));
    rig.publish(votes(300));
    wait_until("every vote to end", || {
        wait_until_no_round_is_due(&rig);
        rig.count("delivered") + rig.count("exhausted") == 300
    });
    assert!(rig.json("actions --by hookhop").len() > 1, "it has caught up several times");
    assert_eq!(*repeats.lock().unwrap(), Vec::<String>::new());
}

#[test]
fn a_vote_that_is_always_refused_is_taken_twice() {
    let receiver = Receiver::new(|it| Answer::Status(if it.id() == "bad" { 500 } else { 200 }));
    let rig = Rig::running(&reward("srv", &receiver.url, CATCH_UP));
    rig.publish([vote("bad")]);
    for (number, runs) in [2, 3, 3, 3].into_iter().enumerate() {
        rig.wait_for(1, "exhausted");
        rig.publish([vote(&format!("good-{number}"))]);
        rig.wait_for(number + 1, "delivered");
        wait_until_no_round_is_due(&rig);
        assert_eq!(runs_of(&rig, "bad"), runs);
    }
}

#[test]
fn its_own_results_start_no_new_round() {
    let receiver = Receiver::always(500);
    let rig =
        Rig::running(&reward("srv", &receiver.url, &format!("{CATCH_UP}\nrate_limit = '5/s'")));
    rig.publish([vote("bad"), vote("good")]);
    rig.wait_for(2, "exhausted");
    receiver.answer(|it| Answer::Status(if it.id() == "bad" { 500 } else { 200 }));
    rig.cli("test srv");
    rig.wait_for(2, "delivered");
    wait_until_no_round_is_due(&rig);
    assert_eq!(receiver.ids()[3..], ["bad", "good"]);
    assert_eq!(runs_of(&rig, "bad"), 2);
}

#[test]
fn it_waits_until_the_server_is_verified() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, json!({"catch_up": "1d", "verified": false}));
    rig.put_reward("witness", &receiver.url, json!({"catch_up": "1d", "url": null}));
    rig.publish([vote("early"), vote_for("witness", "w", "Al")]);
    rig.wait_for(2, "skipped");
    rig.cli("test srv");
    rig.put_reward("witness", &receiver.url, json!({"catch_up": "1d"}));
    rig.cli("test witness");
    rig.wait_for(3, "delivered");
    assert_eq!(runs_of(&rig, "early"), 1);
    rig.cli("endpoint set srv verified=true");
    rig.wait_for(4, "delivered");
}
