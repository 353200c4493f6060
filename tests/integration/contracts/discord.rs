//! Any event as a message in a channel.

use std::time::Duration;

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
