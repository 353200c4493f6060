//! Kills the daemon and the broker under load, and judges by the receiver's own record.
//! `scripts/chaos` runs it at full size.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::support::*;

const SERVERS: usize = 20;

fn setting(name: &str, short_run: usize) -> usize {
    std::env::var(name).map_or(short_run, |value| value.parse().unwrap())
}

/// Four votes to each referral step. A token's two steps are published in either order.
fn event(number: usize) -> String {
    match (number % 10, number / 10 % 2) {
        (3, 0) | (8, 1) => referral("registered", &format!("t{}", number / 10)),
        (3 | 8, _) => referral("qualified", &format!("t{}", number / 10)),
        _ => vote_for(&format!("s{}", number % SERVERS), &format!("v{number}"), "Zoë😊"),
    }
}

#[derive(Default)]
struct Seen {
    requests: usize,
    accepted: usize,
}

#[test]
fn nothing_is_lost_unlogged_or_repeated_without_cause() {
    let events = setting("CHAOS_EVENTS", 3000) / 10 * 10;
    let seed = setting("CHAOS_SEED", 1);
    let daemon_kills = setting("CHAOS_DAEMON_KILLS", 8);
    let broker_kills = setting("CHAOS_BROKER_KILLS", 1);
    let (broker, _turn) = Broker::private();
    let seen: &Mutex<(HashMap<String, Seen>, fastrand::Rng)> =
        Box::leak(Box::new(Mutex::new((HashMap::new(), fastrand::Rng::with_seed(seed as u64)))));
    let receiver = Receiver::new(move |request| {
        let id = request.id();
        let (record, rng) = &mut *seen.lock().unwrap();
        let too_early = id.strip_prefix("qualified-").is_some_and(|token| {
            record.get(&format!("registered-{token}")).is_none_or(|step| step.accepted == 0)
        });
        let entry = record.entry(id).or_default();
        entry.requests += 1;
        if !request.is_signed_with(SECRET) || (entry.requests == 1 && rng.u8(..3) == 0) {
            return Answer::Status(500);
        }
        if too_early {
            return Answer::Body(
                422,
                r#"{"error":"invalid state transition","from":"clicked"}"#.into(),
            );
        }
        entry.accepted += 1;
        Answer::Body(200, r#"{"ok":true}"#.into())
    });
    let schedule = "schedule = ['200ms', '1s', '1s', '4s', '4s', '16s', '16s']";
    let endpoints: String =
        (0..SERVERS).map(|server| reward(&format!("s{server}"), &receiver.url, schedule)).collect();
    let mut rig = Rig::on(broker, "quorum");
    rig.configure(&(endpoints + &ingest(&receiver.url, schedule))).start();

    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let start = Instant::now();
    let mut kills = [vec![true; broker_kills], vec![false; daemon_kills]].concat();
    rng.shuffle(&mut kills);
    let accepted = || seen.lock().unwrap().0.values().filter(|entry| entry.accepted > 0).count();
    for (round, kills_broker) in kills.iter().enumerate() {
        let from = events * round / kills.len();
        let to = events * (round + 1) / kills.len();
        // Each strike comes a random way into a fresh share of the load, so that it finds work in flight.
        let kill_at = receiver.count() + rng.usize(1..=(to - from) * 3 / 4);
        rig.kill();
        rig.publish((from..to).map(event));
        rig.launch(&mut rig.command("run"));
        while receiver.count() < kill_at {
            assert!(start.elapsed() < Duration::from_secs(1800), "the daemon has stopped sending");
            std::thread::sleep(Duration::from_millis(1));
        }
        if *kills_broker {
            broker.kill();
            broker.restart();
            wait_until("the daemon to recover by itself", || {
                broker.look(&rig.queue).is_some_and(|(_, consumers)| consumers == 1)
            });
        }
    }
    rig.kill();
    rig.start();
    wait_up_to(
        Duration::from_secs(180 + events as u64 / 200),
        "every event to be accepted",
        || (accepted() == events && rig.count("delivered") == events).then_some(()),
    );
    rig.finish();

    let mut logged = HashMap::<String, (usize, usize)>::new();
    for attempt in rig.attempts() {
        let (lines, interrupted) =
            logged.entry(attempt["event_id"].as_str().unwrap().into()).or_default();
        *lines += 1;
        *interrupted += usize::from(attempt["reason"] == "interrupted");
    }
    let mut repeats = 0;
    for (id, entry) in &seen.lock().unwrap().0 {
        let (lines, interrupted) = logged[id];
        assert!(
            entry.requests <= lines,
            "{id}: {} requests arrived, and the log has {lines}",
            entry.requests
        );
        assert!(
            lines - interrupted <= entry.requests,
            "{id}: the log has a result for a request that never arrived"
        );
        assert!(
            entry.accepted - 1 <= interrupted,
            "{id}: accepted {} times with {interrupted} interruptions",
            entry.accepted
        );
        repeats += entry.accepted - 1;
    }
    let interruptions: usize = logged.values().map(|(_, interrupted)| interrupted).sum();
    println!(
        "seed {seed}: {events} events, {daemon_kills} daemon kills, {broker_kills} broker kills, {:.0?}: 0 lost, {} requests, {interruptions} interrupted, {repeats} repeats",
        start.elapsed(),
        receiver.count()
    );
}
