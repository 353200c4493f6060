//! A vote's extra fields reach only the endpoints that name them.

use crate::support::client::get;
use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

fn with_extra(endpoints: &str) -> Rig {
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    rig.configure(endpoints).start();
    rig
}

#[test]
fn none_reaches_another_endpoint_an_alert_or_the_portal() {
    let others = Receiver::always(200);
    // It names the address, fails, and repeats it in each way that the log keeps.
    let echo = Receiver::new(|request| {
        let ip = request.target.split("ip=").nth(1).unwrap();
        let reply = format!(
            "HTTP/1.1 301 X\r\nLocation: /x.{ip}/?{ip}=1\r\nContent-Length: {}\r\n\r\n{ip}",
            ip.len()
        );
        Answer::Raw(reply.into_bytes())
    });
    let of_server = |protocol, more| {
        endpoint(protocol, protocol, &others.url, &format!("server_id = 'srv'\n{more}"))
    };
    let ours = "'hookhop.*', 'hookhop.endpoint.failing'";
    let config = [
        of_server("mmolove-reward", ""),
        of_server("mmolove-reward-get", ""),
        of_server("postback", "params = { u = '{username}', p = '{player}' }"),
        of_server("discord", ""),
        of_server("xenforo", "events = ['heart.counted']"),
        standard(&others.url, "events = ['heart.counted']"),
        claim_endpoint("srv", ""),
        endpoint("site", "bluvo", &others.url, &format!("events = [{ours}]\nsend_extra = ['ip']")),
        endpoint(
            "echo",
            "postback",
            &echo.url,
            "server_id = 'srv'\nschedule = []\nparams = { ip = '{extra.ip}' }",
        ),
        format!("{ADMIN}{FOR_OWNERS}[alerts]\nfailing_after = '0s'"),
    ];
    let rig = with_extra(&config.concat());
    rig.publish((1..=3).map(|number| vote_with_extra("srv", number, "Mira")));
    assert_eq!(echo.wait_for(3)[0].target.split('.').next(), Some("/?ip=203"));
    // Six endpoints with three votes each, and the alerts `exhausted` and `failing`.
    let mut seen = format!("{:?}", others.wait_for(20));
    rig.wait_for(3, "pending");
    seen += &get(&format!("{}claim/srv/votes?key={SECRET}", rig.portal()));
    for name in ["echo", "srv"] {
        let token = link(&rig, name, json!({}));
        let call = |path: &str| portal(&rig, &token, "GET", path, Value::Null).1;
        let listing = call("deliveries");
        let id = listing["deliveries"][0]["id"].as_str().unwrap();
        seen += &json!([call("endpoint"), listing, call(&format!("deliveries/{id}"))]).to_string();
    }
    seen += &rig.daemon().output();
    assert!(seen.contains("hookhop.endpoint.failing") && seen.contains("redirect"));
    assert!(!seen.contains("203.0.113") && !seen.contains("76561198"), "{seen}");
    assert_eq!(
        rig.json("show srv-1")[0]["extra"],
        json!({"ip": "203.0.113.1", "steam_id": "76561198000000001"})
    );
}

#[test]
fn named_ones_follow_a_rewards_own_also_after_a_lost_log() {
    let receiver = Receiver::failing_first(1);
    let mut rig = with_extra(&reward(
        "srv",
        &receiver.url,
        "send_extra = ['steam_id', 'ip']\nschedule = ['2s']",
    ));
    rig.publish([vote_with_extra("srv", 1, "Mira")]);
    rig.wait_for_depth(&rig.own("wait.2s"), 1);
    rig.destroy();
    rig.start();
    for request in receiver.wait_for(2) {
        let end = r#","steam_id":"76561198000000001","ip":"203.0.113.1"}"#;
        assert!(request.body.ends_with(end) && request.is_signed_with(SECRET), "{}", request.body);
    }
}

#[test]
fn the_player_may_be_an_extra_field() {
    let receiver = Receiver::always(200);
    let rig = with_extra(&reward("srv", &receiver.url, "player = 'steam:{extra.steam_id}'"));
    rig.publish([vote_with_extra("srv", 1, ""), vote_for("srv", "no-id", "Mira")]);
    assert_eq!(receiver.wait_for(1)[0].json()["username"], "steam:76561198000000001");
    rig.wait_for(1, "exhausted");
    assert_eq!(rig.json("show no-id")[0]["reason"], "no_username");
}

#[test]
fn one_that_cannot_be_read_costs_no_reward_and_is_not_logged() {
    let receiver = Receiver::always(200);
    let rig = with_extra(&reward("srv", &receiver.url, "send_extra = ['ip', 'steam_id']"));
    let long = format!("private{}", "x".repeat(1024));
    rig.publish([vote_with_extra("srv", 1, "Mira").replace("203.0.113.1", &long)]);
    let body = receiver.wait_for(1)[0].json();
    assert_eq!((body.get("ip"), body["steam_id"].is_string()), (None, true));
    assert!(rig.daemon().wait_for_line("extra.ip").contains("1,024"));
    assert!(!rig.daemon().output().contains("private"));
}

#[test]
fn naming_one_that_no_source_keeps_is_a_warning() {
    let rig = with_extra(&format!("{ADMIN}{FOR_OWNERS}"));
    let saved = rig.put_reward("srv", "http://127.0.0.1:1/", json!({"send_extra": ["steamid"]}));
    assert!(saved["warning"].as_str().unwrap().contains("`steamid`"));
    assert!(rig.try_cli("check --quiet").1.contains("`steamid`"));
}

#[test]
fn an_owner_cannot_name_one() {
    let rig = with_extra(&format!("{ADMIN}{FOR_OWNERS}"));
    let settings = json!({"protocol": "postback", "server_id": "srv", "url": "http://127.0.0.1:1/?ip={extra.ip}",
        "params": {"id": "{id}"}, "hashes": {"id": {"algorithm": "hmac-sha256", "of": "{extra.steam_id}"}}});
    rig.api("PUT", "endpoints/srv", settings);
    let token = link(&rig, "srv", all_rights());
    let edit = |url: &str| portal(&rig, &token, "PATCH", "endpoint", json!({"url": url})).0;
    assert_eq!(edit("http://127.0.0.1:1/new?ip={extra.ip}"), 200);
    assert_eq!(edit("http://127.0.0.1:1/?id={extra.steam_id}"), 400);
    assert_eq!(edit("http://127.0.0.1:1/?ip={extra.ip}&key={secret}"), 400);
}

#[test]
fn an_echo_is_masked_across_the_cut_and_a_guess_is_not() {
    let reply = format!("76561198000000001{}203.0.113.1", "x".repeat(975));
    let receiver = Receiver::new(move |_| Answer::Body(200, reply.clone()));
    let rig = with_extra(&reward("srv", &receiver.url, "send_extra = ['ip']"));
    rig.publish([vote_with_extra("srv", 1, "Mira")]);
    rig.wait_for(1, "delivered");
    assert_eq!(rig.attempts()[0]["response"], format!("76561198000000001{}***", "x".repeat(975)));
}
