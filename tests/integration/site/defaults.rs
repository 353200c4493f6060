//! `[defaults]`.

use crate::support::*;

fn config(defaults: &str, rest: &str) -> String {
    format!("{ADMIN}{FOR_OWNERS}[defaults]\n{defaults}\n{rest}")
}

fn shown(rig: &Rig, name: &str, keys: &str) -> String {
    brief(&[rig.api("GET", &format!("endpoints/{name}"), Value::Null).1], keys).concat()
}

#[test]
fn they_hold_for_endpoints_that_reward_and_set_nothing_and_follow_a_reload() {
    let files = reward("file", "", "") + &reward("own", "", "catch_up = '0s'\nconcurrency = 2");
    let files = files + &endpoint("chat", "bluvo", "", "");
    let mut rig = Rig::running(&config("catch_up = '7d'\nconcurrency = 8", &files));
    rig.put_reward("api", "", Value::Null);
    let all =
        |rig: &Rig| ["file", "api", "own", "chat"].map(|it| shown(rig, it, "catch_up concurrency"));
    assert_eq!(all(&rig), ["168h 8", "168h 8", "0s 2", "- 16"]);
    for output in [rig.cli("check"), rig.cli("endpoint show api")] {
        assert_eq!(
            output.matches("# from [defaults]: concurrency, catch_up").count(),
            1,
            "{output}"
        );
    }

    // Sending a reply back does not make the defaults the endpoint's own.
    let (_, reply) = rig.api("GET", "endpoints/api", Value::Null);
    assert_eq!(rig.api("PUT", "endpoints/api", reply).0, 200);
    rig.configure(&config("catch_up = '1h'", &files)).reload();
    assert_eq!(all(&rig), ["1h 16", "1h 16", "0s 2", "- 16"]);
}

#[test]
fn zero_turns_an_automatic_pause_off() {
    let receiver = Receiver::always(500);
    let of = |name, more| reward(name, &receiver.url, &format!("schedule = []\n{more}"));
    let endpoints = of("follows", "") + &of("off", "pause_after_failures = 0");
    let rig = Rig::running(&config("pause_after_failures = 1", &endpoints));
    rig.publish(["follows", "off"].map(|server| vote_for(server, "v", "Al")));
    rig.wait_for(2, "exhausted");
    assert_eq!(["follows", "off"].map(|name| shown(&rig, name, "state")), ["paused", "failing"]);
}

#[test]
fn verified_and_the_service_name_are_copied_once() {
    let votifier = json!({"protocol": "votifier", "url": "votifier://127.0.0.1:9"});
    let mut rig = Rig::running(&config("", &reward("file", "", "")));
    rig.put_reward("before", "", votifier.clone());
    let defaults = |name| format!("verified = false\nservice_name = '{name}'");
    rig.configure(&config(&defaults("list"), &reward("file", "", ""))).reload();
    rig.put_reward("after", "", votifier.clone());
    rig.put_reward("later", "", json!({"verified": true}));
    rig.api("PATCH", "endpoints/later", votifier.clone());

    rig.configure(&config(&defaults("renamed"), &reward("file", "", ""))).reload();
    for name in ["before", "after", "later"] {
        rig.put_reward(name, "", votifier.clone());
    }
    assert_eq!(
        ["file", "before", "after", "later"].map(|name| shown(&rig, name, "verified service_name")),
        ["true -", "true -", "false list", "true list"]
    );
}

#[test]
fn another_key_is_refused() {
    let (code, output) = Rig::new().configure("[defaults]\nsecret = 'x'").try_cli("check");
    assert!(code == 78 && output.contains("`defaults.secret` is not a known key"), "{output}");
}
