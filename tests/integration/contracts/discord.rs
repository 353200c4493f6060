//! Any event as a message in a channel.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::support::*;

fn discord(receiver: &Receiver, more: &str) -> String {
    format!(
        "[endpoints.chat]\nprotocol = 'discord'\nurl = '{}/api/webhooks/1/token?thread_id=7'\n{more}\n",
        receiver.url
    )
}

#[test]
fn a_players_name_pings_nobody_and_formats_nothing() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&discord(
        &receiver,
        "server_id = 'srv'\nmessage = '**{username}** {username}{username}'",
    ));
    for (index, (name, escaped)) in [
        ("@everyone", r"\@everyone"),
        ("**x**", r"\*\*x\*\*"),
        ("[a](https://b)", r"\[a\]\(https\://b\)"),
        ("a\n# b", r"a\\n\# b"),
    ]
    .into_iter()
    .enumerate()
    {
        rig.publish([vote_for("srv", &index.to_string(), name)]);
        assert_eq!(
            receiver.wait_for(index + 1)[index].json(),
            json!({"content": format!("**{escaped}** {escaped}{escaped}"), "allowed_mentions": {"parse": []}})
        );
    }
    rig.publish([vote_for("srv", "long", &"😊".repeat(1000))]);
    let request = &receiver.wait_for(5)[4];
    assert_eq!(request.json()["content"].as_str().unwrap().encode_utf16().count(), 2000);
    assert!(
        request.target.ends_with("?thread_id=7&wait=true")
            && request.headers["user-agent"].starts_with("DiscordBot (")
    );
    assert!(!rig.cli("check").contains("/token"));
}

#[test]
fn a_429_is_waited_out_with_no_attempt_and_a_404_pauses() {
    let receiver = Receiver::new(|request| match request.index {
        0 | 1 => Answer::with_header(429, "X-RateLimit-Reset-After: 0.4"),
        2 => Answer::Status(200),
        _ => Answer::Status(404),
    });
    let rig = Rig::running(&discord(&receiver, "events = ['heart.*']\nschedule = []"));
    rig.publish([vote("waited")]);
    rig.wait_for(1, "delivered");
    assert!(receiver.gaps().iter().all(|gap| *gap >= Duration::from_millis(400)));
    assert_eq!(rig.json("show waited")[0]["attempts"], 1);
    rig.publish([vote("gone")]);
    wait_until("the pause", || {
        brief(rig.json("status")[0]["endpoints"].as_array().unwrap(), "paused_by diagnosis")
            == ["gone discord_webhook_gone"]
    });
}

#[test]
fn a_429_is_not_taken_for_a_crash() {
    let receiver = Receiver::new(|request| match request.index {
        0..3 => Answer::with_header(429, "X-RateLimit-Reset-After: 0.01"),
        3 => Answer::Hold(200),
        _ => Answer::Status(200),
    });
    let mut rig = Rig::running(&discord(&receiver, "events = ['heart.*']\nschedule = ['2h']"));
    rig.publish(votes(1));
    receiver.wait_for(4);
    rig.kill();
    rig.start();
    rig.wait_for(1, "delivered");
}

#[test]
fn a_delivery_ends_also_if_every_reply_is_a_429() {
    let receiver = Receiver::new(|_| Answer::with_header(429, "X-RateLimit-Reset-After: 0.001"));
    let rig = Rig::running(&discord(&receiver, "events = ['heart.*']\nschedule = []"));
    rig.publish(votes(1));
    rig.wait_for(1, "exhausted");
    assert_eq!(receiver.count(), 101);
}

#[test]
fn our_alerts_are_readable() {
    let [chat, broken] = [200, 401].map(Receiver::always);
    let rig = Rig::running(
        &(discord(&chat, "events = ['hookhop.endpoint.failing']")
            + &reward("srv", &broken.url, "")
            + "[alerts]\nfailing_after = '0s'"),
    );
    rig.publish(votes(3));
    assert!(
        chat.wait_for(1)[0].json()["content"]
            .as_str()
            .unwrap()
            .starts_with("**srv** is failing: wrong secret. Check the secret")
    );
}

/// The limits in Discord's documentation: 50 requests a second for an address, and for each webhook
/// a bucket that its replies describe.
#[derive(Default)]
struct Limits {
    /// When each window began, and the requests in it. The address has the empty name.
    windows: HashMap<String, (Instant, u32)>,
    refused: usize,
}

impl Limits {
    /// The requests that are left, which is negative over the limit, and the seconds until the reset.
    fn count(&mut self, name: &str, limit: i64, seconds: f64, now: Instant) -> (i64, f64) {
        let (began, count) = self.windows.entry(name.into()).or_insert((now, 0));
        if (now - *began).as_secs_f64() >= seconds {
            (*began, *count) = (now, 0);
        }
        *count += 1;
        (limit - i64::from(*count), seconds - (now - *began).as_secs_f64())
    }

    fn answer(&mut self, request: &Request) -> Answer {
        let (left, reset) = self.count("", 50, 1.0, request.at);
        if left < 0 {
            self.refused += 1;
            return too_many("X-RateLimit-Global: true\r\nX-RateLimit-Scope: global", reset, true);
        }
        let (left, reset) = self.count(&request.target, 5, 2.0, request.at);
        let headers = format!(
            "X-RateLimit-Limit: 5\r\nX-RateLimit-Remaining: {}\r\nX-RateLimit-Reset-After: {:.3}",
            left.max(0),
            reset + 0.0005
        );
        if left < 0 {
            self.refused += 1;
            return too_many(&format!("{headers}\r\nX-RateLimit-Scope: user"), reset, false);
        }
        Answer::with_header(200, &headers)
    }
}

fn too_many(headers: &str, seconds: f64, is_global: bool) -> Answer {
    let body = json!({"message": "You are being rate limited.", "retry_after": seconds, "global": is_global}).to_string();
    let head = format!(
        "HTTP/1.1 429 X\r\n{headers}\r\nRetry-After: {}\r\nContent-Length: {}",
        seconds.ceil(),
        body.len()
    );
    Answer::Raw(format!("{head}\r\n\r\n{body}").into_bytes())
}

fn webhooks(url: &str, count: usize, more: &str) -> String {
    let table = |number| {
        format!(
            "[endpoints.s{number}]\nprotocol = 'discord'\nserver_id = 's{number}'\nurl = '{url}/api/webhooks/{number}/token'\n{more}\n"
        )
    };
    (0..count).map(table).collect()
}

/// Returns how many requests got a 429.
fn send_within_limits(count: usize, votes_each: usize) -> usize {
    let limits: &Mutex<Limits> = Box::leak(Box::default());
    let receiver = Receiver::new(|request| limits.lock().unwrap().answer(request));
    let rig = Rig::running(&webhooks(&receiver.url, count, ""));
    let all = count * votes_each;
    rig.publish(
        (0..all).map(|id| vote_for(&format!("s{}", id / votes_each), &id.to_string(), "Al")),
    );
    wait_up_to(Duration::from_secs(300), "every request", || {
        (receiver.count() >= all).then_some(())
    });
    rig.wait_for(all, "delivered");
    let refused = limits.lock().unwrap().refused;
    println!("{refused} replies of 429 in {:.0?}", receiver.gaps().iter().sum::<Duration>());
    refused
}

#[test]
fn two_hundred_webhooks_with_ten_votes_each_stay_far_from_a_ban() {
    assert!(send_within_limits(200, 10) < 100);
}

#[test]
fn a_webhook_whose_bucket_is_empty_waits_for_its_reset() {
    assert_eq!(send_within_limits(1, 12), 0);
}

#[test]
fn the_longest_wait_counts() {
    let receiver = Receiver::new(|request| match request.index {
        0 => Answer::with_header(429, "Retry-After: 3\r\nX-RateLimit-Reset-After: 0.4"),
        _ => Answer::Status(200),
    });
    let rig = Rig::running(&webhooks(&receiver.url, 1, ""));
    rig.publish([vote_for("s0", "h", "Al")]);
    rig.wait_for(1, "delivered");
    assert!(receiver.gaps()[0] >= Duration::from_secs(3));
}

#[test]
fn a_global_429_holds_every_webhook_and_no_other_contract() {
    let receiver = Receiver::new(|_| too_many("X-RateLimit-Global: true", 600.0, true));
    let rig = Rig::running(&(webhooks(&receiver.url, 3, "") + &reward("srv", &receiver.url, "")));
    rig.publish([vote_for("s0", "first", "Al")]);
    wait_until("the 429", || !rig.attempts().is_empty());
    receiver.answer(|_| Answer::Status(200));
    rig.publish([vote_for("s1", "a", "Al"), vote_for("s2", "b", "Al"), vote("reward")]);
    rig.wait_for(3, "pending");
    rig.wait_for(1, "delivered");
    assert_eq!(receiver.count(), 2);
}

#[test]
fn discords_own_url_gets_a_version() {
    let proxy = Receiver::always(200);
    let mut rig = Rig::new();
    // Only the proxy is called, and the name is never looked up.
    rig.delivery_table = format!("proxy = '{}'\nproxy_resolves = true", proxy.url);
    rig.configure(&webhooks("http://discord.com", 1, "")).cli("test s0");
    assert_eq!(proxy.requests()[0].target, "http://discord.com/api/v10/webhooks/0/token?wait=true");
}

#[test]
fn a_webhook_that_is_gone_gets_no_probe_until_its_url_changes() {
    let [gone, down, new] = [404, 500, 200].map(Receiver::always);
    let config = |url: &str| {
        webhooks(url, 1, "probe = '100ms'")
            + &reward("srv", &down.url, "probe = '100ms'\npause_after_failures = 1")
    };
    let mut rig = Rig::running(&config(&gone.url));
    rig.publish([vote_for("s0", "a", "Al"), vote("a")]);
    rig.wait_for(2, "failed");
    rig.publish([vote_for("s0", "b", "Al"), vote("b")]);
    // The other endpoint's probes show that it was time for some.
    down.wait_for(5);
    assert_eq!(gone.count(), 1);
    rig.configure(&config(&new.url)).reload();
    new.wait_for(1);
}

#[test]
fn a_name_in_code_has_no_backslash() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&webhooks(&receiver.url, 1, "message = '`{username}` {username}'"));
    rig.publish([vote_for("s0", "h", "Mira_Lee")]);
    assert_eq!(receiver.wait_for(1)[0].json()["content"], r"`Mira_Lee` Mira\_Lee");
}

#[test]
fn a_url_for_another_format_is_refused_or_gets_a_warning() {
    let url = "http://127.0.0.1:1/api/webhooks/1/token/github";
    let rig = Rig::running(&format!(
        "{ADMIN}{FOR_OWNERS}[endpoints.a]\nprotocol = 'discord'\nurl = '{url}'"
    ));
    assert!(rig.daemon().output().contains("ends in /github"));
    let settings = json!({"protocol": "discord", "url": url.replace("github", "slack/?wait=true")});
    assert_eq!(rig.api("PUT", "endpoints/b", settings).1["field"], "url");
}

#[test]
fn a_forum_channel_is_told_from_other_refusals() {
    let receiver =
        Receiver::new(|_| Answer::Body(400, r#"{"message":"...","code":220001}"#.into()));
    let (_, output) = Rig::new().configure(&webhooks(&receiver.url, 1, "")).try_cli("test s0");
    assert!(output.contains("thread_id"), "{output}");
}
