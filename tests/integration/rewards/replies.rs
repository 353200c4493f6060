//! What a reply with a success status proves.

use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

const HOME_PAGE: &str = "<!DOCTYPE html><html><head><title>Shop</title></head><body>Thanks for voting!\
    <script src='/cdn-cgi/challenge-platform/main.js'>document.cookie='seen=1';location.href='/'</script></body></html>";
const NOTICE: &str = "<br />\n<b>Warning</b>:  Undefined variable $a in <b>/var/www/vote.php</b> on line <b>3</b><br />\nOK";
const CRASH: &str = "<br />\n<b>Fatal error</b>:  Uncaught PDOException in <b>/var/www/vote.php</b> on line <b>3</b>";

/// An endpoint's protocol and further keys, and its receiver's status, headers and body.
type Case = (&'static str, &'static str, u16, &'static str, &'static str);

/// Sends one vote for each, and gives its status, reason, attempts and diagnosis.
fn outcomes(player: &str, cases: &[Case]) -> (Rig, Receiver, Vec<String>) {
    let replies = cases.to_vec();
    let receiver = Receiver::new(move |request| {
        let place: usize = request.target[1..].split('?').next().unwrap().parse().unwrap();
        let (.., status, headers, body) = replies[place];
        let length = body.len();
        Answer::Raw(
            format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {length}\r\n\r\n{body}")
                .into(),
        )
    });
    let table = |(place, (protocol, more, ..)): (usize, &Case)| {
        let params = if *protocol == "postback" { "params = { user = '{username}' }" } else { "" };
        let keys = format!("server_id = 's{place}'\nschedule = ['100ms']\n{params}\n{more}");
        endpoint(&format!("s{place}"), protocol, &format!("{}/{place}", receiver.url), &keys)
    };
    let rig = Rig::running(&cases.iter().enumerate().map(table).collect::<String>());
    rig.publish(
        (0..cases.len()).map(|place| vote_for(&format!("s{place}"), &format!("v{place}"), player)),
    );
    wait_until("every vote to end", || {
        rig.count("delivered") + rig.count("exhausted") == cases.len()
    });
    let outcome = |place| {
        let mut history = rig.json(&format!("show v{place}"));
        history[0]["code"] = history[0]["diagnosis"]["code"].clone();
        brief(&history, "status reason attempts code").remove(0)
    };
    let found = (0..cases.len()).map(outcome).collect();
    (rig, receiver, found)
}

fn signed(status: u16, headers: &'static str, body: &'static str) -> Case {
    ("mmolove-reward", "", status, headers, body)
}

#[test]
fn true_successes_stay_so() {
    let cases = [
        signed(200, "", ""),
        signed(204, "", ""),
        signed(200, "", "OK"),
        signed(200, "Content-Type: application/json\r\n", r#"{"ok":true,"html":"<html>"}"#),
        signed(200, "Content-Type: text/html\r\n", "Rewarded <b>Al</b>"),
        signed(200, "Content-Type: text/html\r\n", NOTICE),
        signed(200, "X-Cache: HIT\r\n", "OK"),
        ("mmolove-reward", "expect = 'Thanks for voting'", 200, "", HOME_PAGE),
        ("mmolove-reward", "expect_exact = true", 200, "", "\n"),
        ("mmolove-reward-get", "", 200, "Cf-Cache-Status: DYNAMIC\r\nAge: 0\r\n", "OK"),
        ("mmolove-reward-get", "", 200, "X-Cache: MISS\r\nAge: 900\r\n", "OK"),
        ("mmolove-reward-get", "", 200, "Cache-Status: squid;fwd=miss\r\nAge: 40\r\n", "OK"),
        signed(200, "", "<meta charset='utf-8'>OK"),
        signed(200, "", "<?xml version='1.0'?><ok/>"),
        ("postback", "expect_status = [302]", 302, "Location: /\r\n", HOME_PAGE),
    ];
    let (rig, _receiver, found) = outcomes("Al", &cases);
    assert_eq!(found, vec!["delivered - 1 -"; cases.len()]);
    assert!(!rig.daemon().output().contains("WARN attempt"), "{}", rig.daemon().output());
    assert_eq!(rig.json("status")[0]["problems"], json!([]));
}

#[test]
fn what_certainly_came_from_something_else_is_retried_and_owed() {
    let site_ground = r#"<html><head><meta http-equiv="refresh" content="0;/.well-known/sgcaptcha/?r=%2F"></head></html>"#;
    let imunify = "<html><title>One moment, please...</title><body>Please wait while your request is being verified...</body></html>";
    let imunify_json = r#"{"message":"Access denied by Imunify360 bot-protection."}"#;
    let cookie = "<html><body><script src='/aes.js'></script><script>if(1<2)document.cookie='__test=1';location.href='/?i=1'</script><noscript>This site requires Javascript</noscript></body></html>";
    let source = "\u{feff}<?php\n$password = 'hunter2';\necho \"OK\";";
    let late_source =
        "<html><?php mysqli_connect('db', 'hunter2'); reward($_GET['user']); ?>OK</html>";
    let cases = [
        (signed(202, "", site_ground), "bot_challenge"),
        (signed(202, "x-amzn-waf-action: challenge\r\n", ""), "bot_challenge"),
        (signed(200, "", imunify), "bot_challenge"),
        (signed(200, "", imunify_json), "bot_challenge"),
        (signed(403, "", imunify_json), "bot_challenge"),
        (signed(200, "", cookie), "script_not_run"),
        (signed(200, "", source), "script_source"),
        (("postback", "expect = 'OK'", 200, "", source), "script_source"),
        (("postback", "expect = 'OK'", 200, "", late_source), "script_source"),
        (
            ("postback", "expect = 'OK'", 200, "X-Cache: Hit from cloudfront\r\n", "OK"),
            "cached_reply",
        ),
        (
            (
                "postback",
                "expect = 'OK'",
                200,
                "",
                "<?include('db.php'); $a = 'hunter2'; echo 'OK';",
            ),
            "script_source",
        ),
        (("mmolove-reward-get", "", 200, "X-Cache: TCP_HIT\r\n", "OK"), "cached_reply"),
        (("mmolove-reward-get", "", 404, "X-Cache: HIT\r\n", ""), "not_found"),
        (("mmolove-reward-get", "", 200, "Age: 600\r\n", "OK"), "cached_reply"),
        (("mmolove-reward", "expect = 'OK'", 200, "", "Invalid key"), "unexpected_reply"),
        (("mmolove-reward-get", "expect_exact = true", 200, "", "No"), "unexpected_reply"),
        (("postback", "expect = 'OK'", 200, "", CRASH), "script_crashed"),
    ];
    let (rig, _receiver, found) = outcomes("Al", &cases.map(|(case, _)| case));
    assert_eq!(found, cases.map(|(_, code)| format!("exhausted attempts_used 2 {code}")));
    assert!(!rig.cli("log -n 0 --json").contains("hunter2"));
}

#[test]
fn what_proves_nothing_is_unconfirmed_and_is_not_sent_again() {
    let parked = "<script>window.onload=function(){window.location.href='/lander'}</script>";
    let cases = [
        (signed(200, "", HOME_PAGE), "web_page"),
        (signed(200, "", parked), "web_page"),
        (signed(200, "", CRASH), "script_crashed"),
        (signed(200, "", "\nParse error: syntax error in /a.php on line 2"), "script_crashed"),
        (("postback", "expect_status = [200]", 200, "", HOME_PAGE), "web_page"),
        (("postback", "", 200, "", "Invalid key"), "-"),
        (
            signed(200, "", "<script>document.cookie='voted=1'; location.href='/thanks'</script>"),
            "web_page",
        ),
        (signed(200, "", "<b>Recoverable fatal error</b>: a in b"), "script_crashed"),
        (
            ("postback", "expect = 'OK'", 200, "X-Cache-Status: STALE\r\nAge: 9\r\n", "OK"),
            "may_be_cached",
        ),
        (("postback", "expect = 'OK'", 200, "X-Odd-Cache: HIT\r\n", "OK"), "may_be_cached"),
        (
            ("postback", "expect = 'OK'", 200, "", "<p><?PHP run('hunter2'); echo 'OK';"),
            "may_be_source",
        ),
    ];
    let (rig, _receiver, found) = outcomes("Al", &cases.map(|(case, _)| case));
    assert_eq!(found, cases.map(|(_, code)| format!("delivered unconfirmed 1 {code}")));
    let status = || rig.json("status").remove(0);
    wait_until("the problems", || {
        brief(status()["problems"].as_array().unwrap(), "code count")
            == ["web_page 4", "script_crashed 3", "may_be_cached 2", "may_be_source 1"]
    });
    assert!(!rig.cli("log -n 0 --json").contains("hunter2"));
    assert_eq!([rig.try_cli("test s2").0, rig.try_cli("test s5").0], [1, 0]);
}

#[test]
fn a_player_cannot_be_paid_again_for_a_name_that_looks_like_a_sign() {
    for (name, reply) in [
        ("<?", "<? was paid"),
        (r"<\?php", "<?php"),
        ("Imunify360 bot-protection", "Imunify360 bot-protection was paid"),
    ] {
        let (.., found) = outcomes(name, &[("mmolove-reward-get", "", 200, "", reply)]);
        assert_eq!(found, ["delivered - 1 -"]);
    }
}

#[test]
fn owed_votes_wait_until_a_reply_proves_something() {
    for hole in [HOME_PAGE, "Invalid key"] {
        let receiver = Receiver::always(502);
        let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
        let settings = json!({"protocol": "postback", "params": {"user": "{username}"}, "schedule": [], "catch_up": "1d"});
        let saved = rig.put_reward("srv", &receiver.url, settings);
        assert!(saved["warning"].as_str().unwrap().contains("catch_up cannot start"));
        let token = link(&rig, "srv", all_rights());
        let call = |method, path, body| portal(&rig, &token, method, path, body).1;
        rig.publish(votes_of_players(3));
        rig.wait_for(3, "exhausted");

        receiver.answer(move |_| Answer::Body(200, hole.into()));
        assert_eq!(call("POST", "test", Value::Null)["reason"], "unconfirmed");
        rig.publish([vote("new")]);
        rig.wait_for(2, "delivered");
        assert_eq!(brief(&[call("GET", "endpoint", Value::Null)], "tone owed"), ["warning 3"]);
        let due = "SELECT catch_ups_due FROM endpoints";
        assert_eq!(rig.database().query_row(due, [], |row| row.get(0)), Ok(0));

        receiver.answer(|_| Answer::Body(200, "OK".into()));
        call("PATCH", "endpoint", json!({"expect": "OK"}));
        assert_eq!(call("POST", "test", Value::Null)["reason"], Value::Null);
        rig.wait_for(3 + 3, "delivered");
        assert_eq!(receiver.count(), 3 + 3 + 3);
    }
}

#[test]
fn a_parked_domain_resumes_nothing_and_costs_one_probe() {
    let receiver = Receiver::always(502);
    let more = "schedule = ['1h']\npause_after_failures = 1\nprobe = '200ms'";
    let rig = Rig::running(&reward("srv", &receiver.url, more));
    rig.publish([vote("first")]);
    rig.wait_for(1, "failed");
    receiver.answer(|_| Answer::Body(200, HOME_PAGE.into()));
    rig.publish(votes_of_players(3));
    let requests = receiver.wait_for(4);
    assert!(requests[2..].iter().all(|it| it.json()["event"] == "heart.test"));
    let status = rig.json("status").remove(0);
    assert_eq!(
        brief(status["endpoints"].as_array().unwrap(), "state consecutive_failures"),
        ["paused 1"]
    );
    assert_eq!(rig.count("pending"), 2);
}

#[test]
fn a_get_asks_caches_to_stand_aside_and_a_save_warns_of_them() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let warning = |params: Value| {
        rig.put_reward("srv", &receiver.url, json!({"protocol": "postback", "params": params}))["warning"].clone()
    };
    assert_eq!(warning(json!({"user": "{username}", "at": "{timestamp}"})), Value::Null);
    assert!(warning(json!({"user": "{username}"})).as_str().unwrap().contains("cache"));
    rig.publish([vote("h")]);
    assert_eq!(receiver.wait_for(1)[0].headers["cache-control"], "no-cache");
    let token = link(&rig, "srv", all_rights());
    wait_until("a headline that is not green", || {
        let endpoint = portal(&rig, &token, "GET", "endpoint", Value::Null).1;
        endpoint["summary"].as_str().unwrap().contains("does not say")
            && endpoint["tone"] == "neutral"
    });
}
