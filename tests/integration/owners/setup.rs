//! What a link with the right `setup` can change, and what it cannot.

use crate::support::portal::{all_rights, link, portal, with_setup};
use crate::support::*;

const NO_BODY: Value = Value::Null;
const SITES_SECRET: &str = "the-sites-own-secret";

fn running(portal_keys: &str) -> Rig {
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    let owners = FOR_OWNERS.replace("[portal]", &format!("[portal]\n{portal_keys}"));
    rig.configure(&format!("{ADMIN}{owners}")).start();
    rig
}

/// The status, and the key that a refusal names. Each call has an endpoint's whole allowance.
fn try_on_new(rig: &Rig, settings: &Value, steps: &[Value]) -> String {
    let name = format!("e{}", fastrand::u32(..));
    rig.put_reward(&name, "http://127.0.0.1:1/a", settings.clone());
    let token = link(rig, &name, with_setup());
    let (last, earlier) = steps.split_last().unwrap();
    for step in earlier {
        assert_eq!(portal(rig, &token, "PATCH", "endpoint", step.clone()).0, 200, "{step}");
    }
    let before = rig.json(&format!("endpoint show {name}"));
    let (status, reply) = portal(rig, &token, "PATCH", "endpoint", last.clone());
    assert!(status == 200 || rig.json(&format!("endpoint show {name}")) == before);
    assert!(!reply.to_string().contains(SITES_SECRET) && !reply.to_string().contains("endpoints."));
    format!("{status} {}", reply["field"].as_str().unwrap_or("-"))
}

#[test]
fn it_changes_no_key_but_the_protocols_own() {
    let rig = running("");
    let forbidden = json!({
        "server_id": "theirs", "verified": true, "rate_limit": "9/s", "concurrency": 99, "timeout": "60s",
        "schedule": ["1s"], "events": ["*"], "headers": {"a": "b"}, "ca_pem": "x", "probe": "1s", "name": "theirs",
        "catch_up": "1d", "retry_in_doubt": true, "pause_after_failures": 9, "secret_file": "/x", "params": {"a": "b"},
    });
    for (key, value) in forbidden.as_object().unwrap() {
        for value in [value, &Value::Null] {
            assert_eq!(
                try_on_new(&rig, &json!({"verified": false}), &[json!({key: value})]),
                format!("400 {key}")
            );
        }
    }
}

#[test]
fn it_chooses_only_among_the_offered_protocols() {
    let rig = running("protocols = ['claim', 'votifier']");
    let discord = json!({"protocol": "discord"});
    for (settings, change, expected) in [
        (&NO_BODY, json!({"protocol": "claim"}), "200 -"),
        (&NO_BODY, json!({"protocol": "votifier", "url": "127.0.0.1:1", "secret": "t"}), "200 -"),
        (&NO_BODY, json!({"protocol": "votifier"}), "400 url"),
        (&NO_BODY, json!({"protocol": "postback", "params": {"u": "{username}"}}), "400 protocol"),
        (&NO_BODY, json!({"protocol": "xenforo"}), "400 protocol"),
        (&discord, json!({"protocol": "claim"}), "400 protocol"),
    ] {
        assert_eq!(try_on_new(&rig, settings, std::slice::from_ref(&change)), expected, "{change}");
    }
}

#[test]
fn it_does_not_pass_the_address_guard() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}[portal]\nlisten = '127.0.0.1:0'"));
    rig.put_reward("srv", "", NO_BODY);
    let token = link(&rig, "srv", with_setup());
    let change = |protocol, url| {
        portal(&rig, &token, "PATCH", "endpoint", json!({"protocol": protocol, "url": url})).0
    };
    for (protocol, scheme) in [("mmolove-reward", "http"), ("votifier", "votifier")] {
        let url = |host| format!("{scheme}://{host}:{}", receiver.address.port());
        assert_eq!(
            [change(protocol, url("127.0.0.1")), change(protocol, url("0x7f.1"))],
            [400, 400]
        );
        assert_eq!(change(protocol, url("localhost")), 200);
        assert_eq!(
            portal(&rig, &token, "POST", "test", NO_BODY).1["diagnosis"]["code"],
            "unsafe_address"
        );
    }
    assert_eq!(receiver.connections(), 0);
}

#[test]
fn it_sends_nothing_of_the_sites_to_another_host() {
    let rig = running("extra = ['steam_id']");
    let moved = json!({"url": "http://127.0.0.1:2/a"});
    let postback = |params: Value| json!({"protocol": "postback", "params": params});
    let with = |mut one: Value, other: &Value| {
        one.as_object_mut().unwrap().extend(other.as_object().unwrap().clone());
        one
    };
    let secret = json!({"secret": SITES_SECRET});
    let header = json!({"headers": {"X-Key": SITES_SECRET}});
    let sends_secret = postback(json!({"k": "{secret}"}));
    let sent_today = with(sends_secret.clone(), &secret);
    let fixed_key = postback(json!({"k": SITES_SECRET, "u": "{username}"}));
    let key_in_text = postback(json!({"k": format!("{{username}}:{SITES_SECRET}")}));
    let hashed_ip = with(
        postback(json!({"s": "{s}"})),
        &json!({"hashes": {"s": {"algorithm": "md5", "of": "{extra.ip}{secret}"}}}),
    );
    let hashed_player = with(hashed_ip.clone(), &json!({"player": "{extra.ip}"}));
    let own = json!({"secret": "the-owners"});
    for (settings, steps, expected) in [
        (&header, vec![moved.clone()], "400 url"),
        (&header, vec![json!({"protocol": "votifier", "url": "127.0.0.1:2"})], "400 url"),
        (&header, vec![json!({"protocol": "claim"})], "400 url"),
        (&header, vec![json!({"url": "http://127.0.0.1:1/b"})], "200 -"),
        (&secret, vec![sends_secret.clone()], "400 secret"),
        (&secret, vec![moved.clone(), sends_secret.clone()], "400 secret"),
        (&secret, vec![with(sends_secret.clone(), &json!({"secret": "***"}))], "400 secret"),
        (
            &secret,
            vec![json!({"protocol": "postback", "url": "http://127.0.0.1:2/{secret}"})],
            "400 secret",
        ),
        (&secret, vec![own.clone(), sends_secret.clone(), moved.clone()], "200 -"),
        (&sent_today, vec![moved.clone()], "400 secret"),
        (&sent_today, vec![with(moved.clone(), &own)], "200 -"),
        (&sent_today, vec![postback(json!({"key": "{secret}"}))], "200 -"),
        (&fixed_key, vec![moved.clone()], "400 params"),
        (&fixed_key, vec![postback(json!({"k": "***"})), moved.clone()], "400 params"),
        (&fixed_key, vec![with(postback(json!({"k": "***"})), &moved)], "400 params"),
        (&fixed_key, vec![with(postback(json!({"k": "the-owners-key"})), &moved)], "200 -"),
        (&key_in_text, vec![moved.clone()], "400 params"),
        (&NO_BODY, vec![json!({"send_extra": ["ip"]})], "400 send_extra"),
        (&NO_BODY, vec![json!({"player": "{extra.ip}"})], "400 player"),
        (
            &NO_BODY,
            vec![json!({"protocol": "votifier", "url": "127.0.0.1:1", "address": "{extra.ip}"})],
            "400 address",
        ),
        (
            &NO_BODY,
            vec![json!({"protocol": "postback", "url": "http://127.0.0.1:1/?a={extra.ip}"})],
            "400 url",
        ),
        (&NO_BODY, vec![json!({"player": "{extra.steam_id}"})], "200 -"),
        (&hashed_ip, vec![postback(json!({"ip": "{extra.ip}"}))], "400 params"),
        (
            &hashed_ip,
            vec![json!({"hashes": {"s": {"algorithm": "md5", "of": "{extra.ip}"}}})],
            "400 hashes",
        ),
        (&hashed_player, vec![postback(json!({"ip": "{extra.ip}"}))], "400 params"),
        (&hashed_player, vec![postback(json!({"ip": "{player}"}))], "400 params"),
        (&hashed_player, vec![json!({"protocol": "claim"})], "400 player"),
        (&hashed_ip, vec![json!({"expect": "OK"})], "200 -"),
    ] {
        assert_eq!(try_on_new(&rig, settings, &steps), expected, "{settings} {steps:?}");
    }
}

#[test]
fn a_given_secret_is_used_with_setup_and_refused_without() {
    let receiver = Receiver::checking("the-plugins-token");
    let rig = running("");
    rig.put_reward("srv", &receiver.url, json!({"secret": "old"}));
    let given = json!({"secret": "the-plugins-token"});
    let with_edit = link(&rig, "srv", all_rights());
    assert_eq!(portal(&rig, &with_edit, "POST", "rotate", given.clone()).0, 403);
    for body in [given.clone(), json!({"protocol": "claim"}), json!({"player": "{heart_id}"})] {
        assert_eq!(portal(&rig, &with_edit, "PATCH", "endpoint", body).0, 400);
    }
    rig.try_cli("test srv");
    assert!(receiver.requests()[0].is_signed_with("old"));
    assert_eq!(portal(&rig, &link(&rig, "srv", with_setup()), "POST", "rotate", given).0, 200);
    rig.cli("test srv");
}

#[test]
fn a_setup_outlasts_a_sync_that_is_made_from_its_event() {
    let [receiver, announcements] = [200, 200].map(Receiver::always);
    let rig = Rig::running(
        &(site(&announcements.url, "'hookhop.endpoint.updated'") + ADMIN + FOR_OWNERS),
    );
    rig.put_reward("srv", "", NO_BODY);
    let setup = json!({"protocol": "postback", "url": receiver.url, "params": {"k": "the-owners-key", "u": "{username}"}});
    assert_eq!(portal(&rig, &link(&rig, "srv", with_setup()), "PATCH", "endpoint", setup).0, 200);
    let mut data = announcements.wait_for(1)[0].json()["data"].take();
    assert!(!data.to_string().contains("the-owners-key"));
    data["settings"]["protocol"] = data["protocol"].clone();
    rig.put_reward("srv", data["url"].as_str().unwrap(), data["settings"].clone());
    rig.cli("test srv");
    assert_eq!(receiver.requests()[0].target, "/?k=the-owners-key&u=test-user");
}

#[test]
fn no_empty_value_counts_as_the_owners_own_secret() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let postback = json!({"protocol": "postback", "params": {"key": "{secret}"}});
    rig.put_reward("srv", "http://127.0.0.1:1/", postback);
    let token = link(&rig, "srv", with_setup());
    let before = rig.json("endpoint show srv");
    for empty in [json!(null), json!(""), json!(" "), json!([]), json!({})] {
        let moved = json!({"url": "http://127.0.0.2:1/", "secret": empty});
        assert_eq!(portal(&rig, &token, "PATCH", "endpoint", moved).0 / 100, 4, "{empty}");
    }
    assert_eq!(rig.json("endpoint show srv"), before);
}
