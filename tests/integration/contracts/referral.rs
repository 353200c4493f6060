//! A referral's steps, in order.

use crate::support::*;

fn start_receive(rig: &Rig, arguments: &str) -> (Process, String) {
    let receive = Process::start(
        &mut rig.command(&format!("receive --listen 127.0.0.1:0 --secret {SECRET} {arguments}")),
        rig.path("receive.out"),
    );
    let url = receive.wait_for_line("listening on ") + "/api/referral/events";
    (receive, url)
}

#[test]
fn qualified_before_registered_ends_with_both_delivered() {
    let mut rig = Rig::new();
    let (_receive, url) = start_receive(&rig, "");
    // So long a gap that only the recall can bring the second attempt.
    rig.configure(&ingest(&url, "schedule = ['2h']")).start();
    rig.publish([referral("qualified", "a"), referral("registered", "a")]);
    rig.wait_for(2, "delivered");

    let expected = [
        "qualified failed http_status 422",
        "registered delivered registered 200",
        "qualified delivered qualified 200",
    ];
    assert_eq!(brief(&rig.attempts(), "event status reason status_code"), expected);
}

#[test]
fn later_steps_wait_for_an_earlier_one_using_no_attempts() {
    let mut rig = Rig::new();
    let (_receive, url) = start_receive(&rig, "--fail-first 1");
    rig.configure(&ingest(&url, "schedule = ['2h']")).start();
    rig.publish([
        referral("registered", "a"),
        referral("reversed", "a"),
        referral("qualified", "a"),
    ]);
    rig.wait_for(2, "pending");
    let waiting = [
        "registered http_status 1",
        "reversed awaiting_earlier_event 0",
        "qualified awaiting_earlier_event 0",
    ];
    assert_eq!(brief(&rig.deliveries(), "event reason attempts"), waiting);

    rig.cli("replay registered-a");
    rig.wait_for(3, "delivered");
    assert_eq!(
        brief(&rig.attempts(), "event status"),
        ["registered failed", "registered delivered", "qualified delivered", "reversed delivered"]
    );
}

#[test]
fn the_ingest_endpoints_answers_become_reasons() {
    let mut rig = Rig::new();
    let (_receive, url) = start_receive(&rig, "");
    rig.configure(&ingest(&url, "key_id = 'k1'\nschedule = []")).start();
    let same_referee = referral("registered", "b")
        .replace(r#""referee_identity":"b""#, r#""referee_identity":"a""#);
    let test = referral("registered", "t").replace('}', r#","test":true}"#);
    let late = referral("registered", "a").replace("registered-a", "late");
    for (index, event) in [
        referral("registered", "a"),
        same_referee,
        test.clone(),
        test,
        referral("qualified", "a"),
        late,
    ]
    .into_iter()
    .enumerate()
    {
        rig.publish([event]);
        wait_until("the attempt", || rig.attempts().len() > index);
    }
    rig.cli("replay qualified-a");
    wait_until("the replay", || rig.attempts().len() == 7);

    let reasons = [
        "registered",
        "first_touch_conflict",
        "test",
        "test",
        "qualified",
        "rejected",
        "duplicate",
    ];
    assert_eq!(brief(&rig.attempts(), "reason"), reasons);
}

#[test]
fn a_rejected_referral_is_sent_again_only_with_another_body() {
    let receiver = Receiver::new(|request| match request.index {
        0 => Answer::Body(404, r#"{"error":"unknown referral token for this server"}"#.into()),
        _ => Answer::Body(200, r#"{"ok":true}"#.into()),
    });
    let rig = Rig::running(&ingest(&receiver.url, "schedule = ['100ms']"));
    rig.publish([
        referral("registered", "a"),
        referral("registered", "a"),
        referral("registered", "a").replace('}', r#","ts":1700000000}"#),
    ]);
    rig.wait_for(1, "delivered");

    assert_eq!(
        brief(&rig.attempts(), "attempt status reason"),
        ["1 exhausted rejected", "1 delivered -"]
    );
    let request = &receiver.requests()[1];
    assert_eq!(request.json()["ts"], 1_700_000_000);
    assert!(
        request.is_signed_with(SECRET)
            && request.headers["x-mmolove-signature"].contains(",v1=sha256=")
    );
}

#[test]
fn a_step_after_a_first_touch_conflict_ends_and_names_it() {
    let mut rig = Rig::new();
    let (_receive, url) = start_receive(&rig, "");
    rig.configure(&ingest(&url, "schedule = ['2h']")).start();
    rig.publish([referral("registered", "a")]);
    rig.wait_for(1, "delivered");
    let second = referral("registered", "b").replace(r#"identity":"b""#, r#"identity":"a""#);
    rig.publish([second, referral("qualified", "b")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(rig.json("show qualified-b")[0]["diagnosis"]["code"], "referral_conflict");
}
