//! Bluvo, XenForo and Standard Webhooks.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

const OLD: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

#[test]
fn the_standardwebhooks_package_verifies_under_both_secrets_of_a_rotation() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&standard(&receiver.url, &format!("previous_secret = '{OLD}'")));
    rig.publish([wallet_event("e.1")]);
    let request = receiver.wait_for(1).remove(0);

    let script = "import json, sys; from standardwebhooks import Webhook; Webhook(sys.argv[1]).verify(sys.argv[2], json.loads(sys.argv[3]))";
    let verify = |secret: &str| {
        let mut python = command("python3");
        python.args(["-c", script, secret, &request.body, &json!(request.headers).to_string()]);
        python
    };
    run(&mut verify(OLD));
    run(&mut verify(WHSEC));
    assert!(
        String::from_utf8_lossy(
            &verify("whsec_b3RoZXItc2VjcmV0LW9mLTI0LWJ5dGVz").output().unwrap().stderr
        )
        .contains("No matching signature")
    );
    assert_eq!(
        request.body,
        format!(
            r#"{{"type":"wallet.updated","timestamp":"2026-06-01T12:00:00.000Z","data":{WALLET_DATA}}}"#
        )
    );
    assert!(!request.headers["webhook-id"].contains('.'));
}

#[test]
fn bluvos_first_gaps_are_one_two_and_four_seconds() {
    let receiver = Receiver::failing_first(3);
    let rig = Rig::running(&endpoint("bluvo", "bluvo", &receiver.url, ""));
    rig.publish([wallet_event("e")]);
    for queue in ["wait.1s", "wait.2s", "wait.4s"] {
        rig.wait_for_depth(&rig.own(queue), 1);
    }
    for request in receiver.wait_for(4) {
        let signed = format!("{}\n{}", request.headers["x-webhook-timestamp"], request.body);
        assert_eq!(
            request.headers["x-webhook-signature"],
            BASE64_STANDARD.encode(receiver::mac(SECRET, &signed))
        );
        assert_eq!(
            request.body,
            format!(
                r#"{{"event":"wallet.updated","eventId":"e","timestamp":"2026-06-01T12:00:00.000Z","data":{WALLET_DATA}}}"#
            )
        );
    }
    assert!(
        receiver
            .gaps()
            .into_iter()
            .zip([1, 2, 4])
            .all(|(gap, least)| gap >= Duration::from_secs(least)),
        "{:?}",
        receiver.gaps()
    );
}

#[test]
fn xenforos_four_attempts_carry_identical_bytes() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&endpoint(
        "forum",
        "xenforo",
        &receiver.url,
        "schedule = ['400ms', '400ms', '400ms']\nevents = ['mc_dm_version.*']",
    ));
    rig.publish([format!(
        r#"{{"content_type":"mc_dm_version","event":"publish","content_id":9,"data":{WALLET_DATA}}}"#
    )]);
    rig.wait_for(1, "exhausted");

    let requests = receiver.requests();
    assert_eq!(
        requests[0].body,
        format!(
            r#"{{"content_type":"mc_dm_version","event":"publish","content_id":9,"data":{WALLET_DATA}}}"#
        )
    );
    assert_eq!(requests[0].headers["xf-webhook-secret"], SECRET);
    assert_eq!(
        requests
            .iter()
            .filter(|request| (&request.body, &request.headers)
                == (&requests[0].body, &requests[0].headers))
            .count(),
        4
    );
    rig.daemon().wait_for_line("not https");
}

#[test]
fn retry_after_lengthens_a_gap_only_where_it_is_honoured() {
    let receiver = Receiver::new(|request| {
        if request.index == 0 {
            Answer::with_header(429, "Retry-After: 3")
        } else {
            Answer::Status(200)
        }
    });
    let rig = Rig::running(&standard(&receiver.url, "schedule = ['1s']"));
    rig.publish([wallet_event("e")]);
    rig.wait_for(1, "delivered");
    assert!(
        receiver.count() == 2 && receiver.gaps()[0] >= Duration::from_secs(3),
        "{:?}",
        receiver.gaps()
    );

    let in_two_hours =
        httpdate::fmt_http_date(std::time::SystemTime::now() + Duration::from_secs(7200 + 50));
    let cases = [
        ("3600", false, 1),
        ("3600", true, 60),
        (&in_two_hours, true, 120),
        ("999999", true, 360),
        ("3", true, 1),
        ("-5", true, 1),
        ("soon", true, 1),
    ];
    let values: Vec<_> = cases.iter().map(|(value, ..)| format!("Retry-After: {value}")).collect();
    let receiver = Receiver::new(move |request| {
        Answer::with_header(503, &values[request.target[1..].parse::<usize>().unwrap()])
    });
    let to = |(index, (_, honoured, _)): (usize, &(&str, bool, i64))| {
        let setting = if *honoured { "honor_retry_after = true" } else { "" };
        endpoint(
            &format!("e{index}"),
            "bluvo",
            &format!("{}/{index}", receiver.url),
            &format!("schedule = ['1m']\n{setting}"),
        )
    };
    let rig = Rig::running(&cases.iter().enumerate().map(to).collect::<String>());
    rig.publish([wallet_event("e")]);
    rig.wait_for(cases.len(), "failed");
    for (index, case) in cases.iter().enumerate() {
        let time = |record: &Value, field: &str| {
            record[field].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second()
        };
        let delivery = rig.json(&format!("deliveries --endpoint e{index}"));
        let attempt = rig.json(&format!("log --endpoint e{index}"));
        assert_eq!(
            (time(&delivery[0], "next_attempt_at") - time(&attempt[0], "at")) / 60,
            case.2,
            "{case:?}"
        );
    }
}

#[test]
fn a_410_pauses_a_standard_webhooks_endpoint() {
    let receiver =
        Receiver::new(|request| Answer::Status(if request.index == 0 { 410 } else { 200 }));
    let rig = Rig::running(&standard(&receiver.url, "schedule = ['100ms']"));
    rig.publish([wallet_event("e")]);
    wait_until("the retry to be in the backlog", || {
        brief(&rig.deliveries(), "status reason") == ["pending paused"]
    });
    assert_eq!(
        (receiver.count(), &rig.json("status")[0]["endpoints"][0]["paused_by"]),
        (1, &json!("gone"))
    );
    rig.cli("resume standard");
    rig.wait_for(1, "delivered");
}

#[test]
fn receive_and_test_know_every_contract() {
    let mut rig = Rig::new();
    let receive = Process::start(
        &mut rig.command(&format!(
            "receive --json --listen 127.0.0.1:0 --secret {SECRET} --secret {WHSEC}"
        )),
        rig.path("receive.out"),
    );
    let url = receive.wait_for_line("listening on ");
    for protocol in [
        "mmolove-reward",
        "mmolove-reward-get",
        "mmolove-referral",
        "bluvo",
        "xenforo",
        "standard-webhooks",
    ] {
        let right = if protocol == "standard-webhooks" { WHSEC } else { SECRET };
        for (secret, expected) in [(right, "delivered 200"), (OLD, "exhausted 401")] {
            let settings = format!("server_id = 'srv'\nverified = false\nsecret = '{secret}'");
            let (_, output) =
                rig.configure(&endpoint("e", protocol, &url, &settings)).try_cli("test e --json");
            assert_eq!(
                brief(&[serde_json::from_str(&output).unwrap()], "status status_code"),
                [expected],
                "{protocol}"
            );
        }
    }
    rig.configure(&endpoint("e", "mmolove-reward-get", &url, "server_id = 'srv'")).start();
    rig.publish([vote("h")]);
    receive.wait_for_line(r#""protocol":"mmolove-reward-get","verified":true"#);
}

#[test]
fn a_header_may_hold_any_letters() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&endpoint(
        "forum",
        "xenforo",
        &receiver.url,
        "secret = 'clé'\nheaders = { X-Site = 'Zoë' }",
    ));
    rig.publish([r#"{"type":"post.créé","eventId":"e"}"#]);
    let headers = receiver.wait_for(1).remove(0).headers;
    assert_eq!(
        ["xf-webhook-event", "xf-webhook-secret", "x-site"].map(|name| &headers[name]),
        ["créé", "clé", "Zoë"]
    );
}

#[test]
fn a_whsec_secret_with_spare_bits_signs_as_the_reference_library_verifies() {
    let secret = "whsec_Ab3dEf6hIjAb3dEf6hIjAb3dEf6hIjAb3dEf6hIjk2N";
    let receiver = Receiver::always(200);
    let table = endpoint("e", "standard-webhooks", &receiver.url, &format!("secret = '{secret}'"));
    Rig::new().configure(&table).cli("test e");
    let request = &receiver.requests()[0];
    let verify = "import sys, json, standardwebhooks as s; s.Webhook(sys.argv[1]).verify(sys.argv[2], json.loads(sys.argv[3]))";
    run(command("python3").args([
        "-c",
        verify,
        secret,
        &request.body,
        &json!(request.headers).to_string(),
    ]));
}

#[test]
fn php_gets_each_header_as_its_contract_spells_it() {
    let mut rig = Rig::new();
    rig.write("index.php", "<?php echo implode(' ', array_keys(getallheaders()));");
    let (_php, url) = rig.php();
    for (table, name, headers) in [
        (standard(&url, ""), "standard", "webhook-id webhook-timestamp webhook-signature"),
        (reward("srv", &url, ""), "srv", "X-MMOLove-Event X-MMOLove-Signature"),
        (endpoint("b", "bluvo", &url, ""), "b", "X-Webhook-Timestamp X-Webhook-Signature"),
        (
            endpoint("x", "xenforo", &url, ""),
            "x",
            "XF-Content-Type XF-Webhook-Event XF-Webhook-Id XF-Webhook-Secret",
        ),
    ] {
        let test = rig.configure(&table).json(&format!("test {name}")).remove(0);
        let usual = "Host User-Agent Accept Content-Type Content-Length";
        assert_eq!(test["history"][0]["response"], format!("{usual} {headers}"));
    }
}

#[test]
fn a_429_with_retry_after_holds_the_other_deliveries_too() {
    let receiver = Receiver::new(|request| match request.index {
        0 => Answer::with_header(429, "Retry-After: 2"),
        _ => Answer::Status(200),
    });
    let rig = Rig::running(&standard(&receiver.url, "concurrency = 1"));
    rig.publish(["a", "b"].map(wallet_event));
    receiver.wait_for(2);
    assert!(receiver.gaps()[0] >= std::time::Duration::from_secs(2));
}

#[test]
fn that_hold_ends_when_retry_after_is_no_longer_honoured() {
    let receiver = Receiver::new(|_| Answer::with_header(429, "Retry-After: 3600"));
    let mut rig = Rig::running(&standard(&receiver.url, "concurrency = 1"));
    rig.publish(["a", "b"].map(wallet_event));
    rig.wait_for(1, "pending");
    rig.configure(&standard(&receiver.url, "concurrency = 1\nhonor_retry_after = false")).reload();
    receiver.wait_for(2);
}
