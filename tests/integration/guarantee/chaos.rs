//! Kills the daemon and the broker under load, freezes the daemon, and moves endpoints between names.
//! It judges by the receiver's own record. `scripts/chaos` runs it at full size.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::without_id::ServersWithoutId;
use crate::support::*;

const SERVERS: usize = 20;

fn setting(name: &str, short_run: usize) -> usize {
    std::env::var(name).map_or(short_run, |value| value.parse().unwrap())
}

/// Each of these two gets this many votes, however long the run is.
const VOTES_FOR_SLOW_RECEIVERS: usize = 20;

/// Seven votes, a referral's two steps in either order, and an event that has no id.
fn event(number: usize, events: usize) -> String {
    let vote = |server: &str| vote_for(server, &format!("v{number}"), "Zoë😊");
    let has_rare_turn = (number / 10).is_multiple_of(events / 10 / VOTES_FOR_SLOW_RECEIVERS);
    match (number % 10, number / 10 % 2) {
        (0, _) if has_rare_turn => vote("slow"),
        (1, _) if has_rare_turn => vote("serial"),
        (5, _) => json!({"type": "a.b", "data": number}).to_string(),
        (3, 0) | (8, 1) => referral("registered", &format!("t{}", number / 10)),
        (3 | 8, _) => referral("qualified", &format!("t{}", number / 10)),
        _ => vote(&format!("s{}", number % SERVERS)),
    }
}

#[derive(Default)]
struct Seen {
    requests: usize,
    accepted: usize,
    misdirected: usize,
    /// For an event that had no id: the number in its data.
    number: Option<u64>,
}

const GAPS: [&str; 7] = ["200ms", "1s", "1s", "4s", "4s", "16s", "16s"];

/// The site, which changes the names of its servers' endpoints. Each server has a URL of its own.
struct Site {
    url: String,
    /// By server. `None` while it has no endpoint.
    names: Vec<Option<String>>,
    changes: usize,
}

impl Site {
    fn save(&mut self, rig: &Rig, server: usize, name: String) {
        let settings = json!({
            "protocol": "mmolove-reward", "server_id": format!("s{server}"), "secret": SECRET,
            "url": format!("{}/s{server}", self.url), "schedule": GAPS,
        });
        let (status, reply) =
            rig.api("PUT", &format!("endpoints/{name}?replay_since=1d"), settings);
        assert!(matches!(status, 200 | 201), "{status} {reply}");
        self.names[server] = Some(name);
    }

    fn remove(&mut self, rig: &Rig, server: usize) -> Option<String> {
        let name = self.names[server].take()?;
        assert_eq!(rig.api("DELETE", &format!("endpoints/{name}"), Value::Null).0, 204);
        Some(name)
    }

    /// Gives each server an endpoint, and replays what it lacks.
    fn save_all(&mut self, rig: &Rig) {
        for server in 0..SERVERS {
            let name =
                self.names[server].clone().unwrap_or(format!("again-{server}-{}", self.changes));
            self.save(rig, server, name);
        }
    }

    /// One rename, two handovers and one removal.
    fn change(&mut self, rig: &Rig, rng: &mut fastrand::Rng) {
        self.changes += 1;
        // The others get only referrals and general events.
        let mut servers: Vec<_> =
            (0..SERVERS).filter(|it| ![3, 5, 8].contains(&(it % 10))).collect();
        rng.shuffle(&mut servers);
        let [renamed, first, second, removed, ..] = servers[..] else { unreachable!() };
        self.remove(rig, renamed);
        self.save(rig, renamed, format!("renamed-{}", self.changes));
        if let Some(name_of_first) = self.names[first].clone()
            && let Some(name_of_second) = self.remove(rig, second)
        {
            self.save(rig, second, name_of_first);
            self.save(rig, first, name_of_second);
        }
        self.remove(rig, removed);
    }
}

#[derive(Clone, Copy)]
enum Strike {
    KillDaemon,
    KillBroker,
    Freeze,
}

#[test]
fn nothing_is_lost_misdirected_unlogged_or_repeated_without_cause() {
    let events = setting("CHAOS_EVENTS", 3000) / 10 * 10;
    let seed = setting("CHAOS_SEED", 1);
    let daemon_kills = setting("CHAOS_DAEMON_KILLS", 8);
    let broker_kills = setting("CHAOS_BROKER_KILLS", 1);
    let freezes = setting("CHAOS_FREEZES", 1);
    let longest_freeze = setting("CHAOS_LONGEST_FREEZE_SECONDS", 2) as u64;
    let (broker, _turn) = Broker::private();
    let seen: &Mutex<(HashMap<String, Seen>, fastrand::Rng)> =
        Box::leak(Box::new(Mutex::new((HashMap::new(), fastrand::Rng::with_seed(seed as u64)))));
    let answer = move |request: &Request| {
        let id = request.id();
        let (record, rng) = &mut *seen.lock().unwrap();
        let too_early = id.strip_prefix("qualified-").is_some_and(|token| {
            record.get(&format!("registered-{token}")).is_none_or(|step| step.accepted == 0)
        });
        let entry = record.entry(id).or_default();
        entry.requests += 1;
        let is_another_servers =
            request.target != "/" && request.json()["server_id"] != request.target[1..];
        entry.misdirected += usize::from(is_another_servers);
        entry.number = request.json()["data"].as_u64();
        let is_signed = entry.number.is_some() || request.is_signed_with(SECRET);
        if !is_signed || (entry.requests == 1 && rng.u8(..3) == 0) {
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
    };
    let receiver = Receiver::new(answer);
    let slow = Receiver::new(move |request| {
        std::thread::sleep(Duration::from_secs(3));
        answer(request)
    });
    let turn = Mutex::new(());
    let serial = Receiver::new(move |request| {
        let _turn = turn.lock().unwrap();
        std::thread::sleep(Duration::from_millis(400));
        answer(request)
    });
    let schedule = &format!("schedule = {GAPS:?}").replace('"', "'");
    let mut rig = Rig::on(broker, "quorum");
    let mut without_id = ServersWithoutId::start();
    let others = [
        without_id.endpoints(schedule),
        ingest(&receiver.url, schedule),
        reward("slow", &slow.url, schedule),
        reward("serial", &serial.url, schedule),
        endpoint("all", "bluvo", &receiver.url, schedule),
    ];
    rig.configure(&format!("{}{ADMIN}{FOR_OWNERS}", others.concat())).start();
    let mut site = Site { url: receiver.url.clone(), names: vec![None; SERVERS], changes: 0 };
    site.save_all(&rig);

    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let start = Instant::now();
    let counts = [
        (Strike::KillBroker, broker_kills),
        (Strike::KillDaemon, daemon_kills),
        (Strike::Freeze, freezes),
    ];
    let mut strikes = counts.map(|(strike, count)| vec![strike; count]).concat();
    rng.shuffle(&mut strikes);

    for (round, strike) in strikes.iter().enumerate() {
        let from = events * round / strikes.len();
        let to = events * (round + 1) / strikes.len();
        // Each strike comes a random way into a fresh share of the load, so that it finds work in flight.
        let sent_before = receiver.count();
        let kill_at = sent_before + rng.usize(1..=(to - from) * 3 / 4);
        rig.kill();
        without_id.note_loss();
        rig.publish(without_id.mixed_into((from..to).map(|number| event(number, events))));
        rig.launch(&mut rig.command("run"));
        let wait_for_requests = |count| {
            while receiver.count() < count {
                assert!(
                    start.elapsed() < Duration::from_secs(1800),
                    "the daemon has stopped sending"
                );
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        site.save_all(&rig);
        wait_for_requests((sent_before + kill_at) / 2);
        site.change(&rig, &mut rng);
        wait_for_requests(kill_at);
        match strike {
            // The next round begins with that.
            Strike::KillDaemon => {}
            Strike::KillBroker => {
                broker.kill();
                broker.restart();
                wait_until("the daemon to recover by itself", || {
                    broker.look(&rig.queue).is_some_and(|(_, consumers)| consumers == 1)
                });
            }
            Strike::Freeze => {
                rig.daemon().signal(Signal::STOP);
                std::thread::sleep(Duration::from_secs(
                    rng.u64(longest_freeze / 2..=longest_freeze),
                ));
                let frozen_at = receiver.count();
                rig.daemon().signal(Signal::CONT);
                rig.publish([referral("registered", &format!("after-freeze-{round}"))]);
                wait_for_requests(frozen_at + 1);
            }
        }
    }
    let events = events + freezes;
    rig.kill();
    without_id.note_loss();
    rig.start();
    wait_up_to(Duration::from_secs(180 + events as u64 / 200), "every delivery to end", || {
        // A request that was open during a change, and failed, waits for another `replay_since`.
        site.save_all(&rig);
        let unfinished = ["pending", "failed", "sending"].map(|status| rig.count(status));
        let is_drained = broker.depth(&rig.queue) == 0 && unfinished == [0; 3];
        (is_drained && rig.count("delivered") >= events + without_id.delivered(&rig)?).then_some(())
    });
    rig.finish();
    println!("{}", without_id.check(&rig));

    let mut logged = HashMap::<String, (usize, usize)>::new();
    let mut redelivered = HashSet::new();
    // One at a time, since the log of a long run is large.
    for line in rig.cli("log -n 0 --json").lines() {
        let attempt: Value = serde_json::from_str(line).unwrap();
        if attempt["attempt"].is_null() {
            continue;
        }
        if attempt["reason"] == "redelivered" {
            redelivered.insert(attempt["event_id"].as_str().unwrap().to_owned());
        }
        let (lines, interrupted) =
            logged.entry(attempt["event_id"].as_str().unwrap().into()).or_default();
        *lines += 1;
        *interrupted += usize::from(attempt["reason"] == "interrupted");
    }
    let mut repeats = 0;
    let mut arrived = 0;
    let mut ids_of_number = HashMap::<u64, Vec<String>>::new();
    for (id, entry) in &seen.lock().unwrap().0 {
        assert_eq!(entry.misdirected, 0, "{id} has reached another server");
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
        match entry.number {
            Some(number) => ids_of_number.entry(number).or_default().push(id.clone()),
            None => arrived += 1,
        }
    }
    assert_eq!(arrived + ids_of_number.len(), events);
    for (number, ids) in &ids_of_number {
        let unmarked = ids.iter().filter(|id| !redelivered.contains(*id)).count();
        assert!(unmarked <= 1, "event {number} has the ids {ids:?}, and the log does not say why");
        repeats += ids.len() - 1;
    }
    let interruptions: usize = logged.values().map(|(_, interrupted)| interrupted).sum();
    println!(
        "seed {seed}: {events} events, {daemon_kills} daemon kills, {broker_kills} broker kills, {freezes} freezes, {} changes of names, {:.0?}: 0 lost, 0 misdirected, {} requests, {interruptions} interrupted, {repeats} repeats",
        site.changes,
        start.elapsed(),
        receiver.count()
    );
}
