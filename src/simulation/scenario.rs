//! What a seed stands for: endpoints, receivers, and everything that happens to them.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use crate::delivery::Delivery;
use crate::event::Kind;

pub const TIMEOUT: Duration = Duration::from_secs(10);
pub const SECOND: Duration = Duration::from_secs(1);
pub const NEW_OWNERS_PATH: &str = "/newcomer";
pub const GAPS: usize = 3;
/// Nothing new happens after this, and all that is left must end.
pub const LOAD_TIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Receiver {
    Quick,
    /// Quick, but half of its replies are 500.
    Flaky,
    Slow(Duration),
    /// Quick until this time, and then it takes 8 s.
    TurnsSlow(Duration),
    /// The same, but it takes only 2 ms at first.
    VeryQuickUntil(Duration),
    Serial(Duration),
    Dead,
    /// Quick, and each reply is one of those that a cheap host gives.
    Hobbyist,
    /// Quick. It answers 500 until this time, and to some votes for ever. Its endpoint has probes.
    DownUntil(Duration),
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub protocol: &'static str,
    pub receiver: Receiver,
    pub host: usize,
    pub per_minute: Option<u32>,
    pub concurrency: usize,
    pub is_configured: bool,
    /// Its name is another server's, or for a general endpoint, it takes other events.
    pub is_handed_over: bool,
}

#[derive(Clone, Debug)]
pub enum Happening {
    Publish {
        body: String,
        keys: Vec<Key>,
    },
    Pause(usize),
    Resume(usize),
    Reconfigure(usize, Endpoint),
    Crash,
    CrashAndLoseLog,
    /// After this long.
    LosePower(Duration),
    /// The connection to the broker breaks, and is made again.
    LoseChannels,
    DueLags(Duration),
    LoseCopies,
    ClockAhead(Duration),
    Replay,
    /// All that waits for this endpoint.
    Cancel(usize),
    /// Every player of this endpoint.
    Erase(usize),
    /// Its server asks for this vote.
    Claim(Key),
    /// The process stands still, and the world goes on.
    Freeze(Duration),
    /// The prefix is not the daemon's for this long.
    LoseLease(Duration),
}

/// What happens to a cluster, and for how long.
#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    KillLeader(Duration),
    DestroyLeader(Duration),
    DestroyStandby(Duration),
    FreezeLeader(Duration),
    /// It wakes with a lease on the prefix that is not true, so only its epoch stops it.
    FreezeLeaderAndFreeLock(Duration),
    CutLeaderFromBroker(Duration),
    CutLeaderFromPostgres(Duration),
    StopPostgres(Duration),
    /// It comes back without its last commits.
    FailPostgresOver(Duration),
}

impl Trouble {
    pub fn span(self) -> Duration {
        use Trouble::*;
        let (KillLeader(span)
        | DestroyLeader(span)
        | DestroyStandby(span)
        | FreezeLeader(span)
        | FreezeLeaderAndFreeLock(span)
        | CutLeaderFromBroker(span)
        | CutLeaderFromPostgres(span)
        | StopPostgres(span)
        | FailPostgresOver(span)) = self;
        span
    }
}

/// An endpoint's index, and an event's number.
pub type Key = (usize, usize);

pub struct Scenario {
    pub rng: Rng,
    pub endpoints: Vec<Endpoint>,
    pub prefetch: usize,
    pub max_open: usize,
    pub max_open_per_host: usize,
    pub slowest_commit: Duration,
    pub script: Vec<(Duration, Happening)>,
    events: usize,
}

/// It gets a steady trickle, shares the busiest host, and nothing ever happens to it.
pub const WITNESS: usize = 0;
const INGEST: usize = 1;
/// These all take every general event.
const GENERAL: std::ops::Range<usize> = 2..14;

impl Endpoint {
    fn random(rng: &mut Rng, index: usize) -> Self {
        let millis = |rng: &mut Rng, range| Duration::from_millis(rng.u64(range));
        let receiver = match rng.u8(..10) {
            _ if index == WITNESS => Receiver::Flaky,
            0..=2 => Receiver::Quick,
            3 => Receiver::Flaky,
            4 | 5 => Receiver::Slow(millis(rng, 1100..8500)),
            6 => Receiver::TurnsSlow(millis(rng, 5000..60_000)),
            7 => Receiver::Serial(millis(rng, 200..7000)),
            _ => Receiver::Dead,
        };
        Self {
            protocol: match index {
                INGEST => "mmolove-referral",
                _ if GENERAL.contains(&index) => "bluvo",
                _ if receiver == Receiver::Dead && index.is_multiple_of(2) => "postback",
                _ => "mmolove-reward",
            },
            receiver,
            host: if index == WITNESS || (index < 60 && rng.bool()) { WITNESS } else { index },
            per_minute: (index != WITNESS && rng.u8(..8) == 0).then(|| rng.u32(60..1200)),
            concurrency: if index == WITNESS || rng.bool() { 16 } else { rng.usize(1..16) },
            is_configured: true,
            is_handed_over: false,
        }
    }

    pub fn takes_its_events(&self) -> bool {
        self.is_configured && !self.is_handed_over
    }

    pub fn has_probes(&self) -> bool {
        matches!(self.receiver, Receiver::DownUntil(_))
    }

    /// Its receiver cannot spot a repeat.
    pub fn can_end_in_doubt(&self) -> bool {
        matches!(self.protocol, "postback" | "mmolove-reward-get")
    }

    pub fn server(&self, index: usize) -> Option<String> {
        let start = if self.is_handed_over { "newcomer" } else { "e" };
        (!GENERAL.contains(&index)).then(|| format!("{start}{index}"))
    }

    /// The least time between two requests.
    pub fn spacing(&self) -> Duration {
        self.per_minute.map_or(Duration::ZERO, |rate| Duration::from_secs(60) / rate)
    }
}

impl Scenario {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let count = if seed.is_multiple_of(5) { 2000 } else { rng.usize(20..60) };
        let mut this = Self {
            endpoints: (0..count).map(|index| Endpoint::random(&mut rng, index)).collect(),
            prefetch: [50, 200, 1000][rng.usize(..3)],
            max_open: if count > 100 || rng.bool() { 4000 } else { 200 },
            max_open_per_host: [128, 256][rng.usize(..2)],
            slowest_commit: Duration::from_millis([0, 4, 20][rng.usize(..3)]),
            script: Vec::new(),
            events: 0,
            rng,
        };
        this.add_votes();
        this.add_referrals();
        if seed.is_multiple_of(4) {
            this.add_large_events();
        } else {
            let at = this.any_time();
            let count = this.rng.usize(8..16);
            this.add_general_events(count, at, 0);
        }
        this.add_trouble();
        this.add_handovers();
        this.add_probed_endpoint();
        if seed.is_multiple_of(3) {
            this.add_slow_crowd();
        }
        this.add_servers_without_id();
        this.add_claims();
        this.script.sort_by_key(|(at, _)| *at);
        this
    }

    /// Each interrupts a burst of votes for a very quick receiver in another way.
    pub fn interrupted_bursts() -> impl Iterator<Item = Self> {
        use Happening::*;
        let index = GENERAL.end;
        let at = SECOND + SECOND / 20;
        let usual = Endpoint {
            protocol: "mmolove-reward",
            receiver: Receiver::VeryQuickUntil(LOAD_TIME),
            host: index,
            per_minute: None,
            concurrency: 8,
            is_configured: true,
            is_handed_over: false,
        };
        let changed = |endpoint| Reconfigure(index, endpoint);
        let interruptions = [
            Pause(index),
            changed(Endpoint { is_configured: false, ..usual.clone() }),
            changed(Endpoint { is_handed_over: true, ..usual.clone() }),
            changed(Endpoint { receiver: Receiver::VeryQuickUntil(at), ..usual.clone() }),
            Crash,
            LosePower(SECOND / 20),
            LoseChannels,
            LoseLease(5 * SECOND),
        ];
        interruptions.into_iter().map(move |interruption| {
            let mut this = Self { prefetch: 1000, slowest_commit: SECOND / 1000, ..Self::new(1) };
            this.endpoints[index] = usual.clone();
            this.script.clear();
            this.votes(300, SECOND, index);
            let mended = [Reconfigure(index, usual.clone()), Resume(index)];
            this.script.push((at, interruption));
            this.script.extend(mended.map(|it| (10 * SECOND, it)));
            this
        })
    }

    /// They take the place of the happenings that end or halt a single daemon.
    pub fn take_troubles_for_cluster(&mut self) -> VecDeque<(Duration, Trouble)> {
        use Happening::*;
        use Trouble::*;
        self.script.retain(|(_, it)| {
            !matches!(it, Crash | CrashAndLoseLog | LosePower(_) | Freeze(_) | LoseLease(_))
        });
        let mut kinds = [
            KillLeader,
            DestroyLeader,
            DestroyStandby,
            FreezeLeader,
            FreezeLeaderAndFreeLock,
            CutLeaderFromBroker,
            CutLeaderFromPostgres,
            StopPostgres,
            FailPostgresOver,
        ];
        self.rng.shuffle(&mut kinds);
        let mut at = Duration::ZERO;
        let trouble = |kind: fn(Duration) -> Trouble| {
            let span = if self.rng.bool() { self.any_time() / 24 } else { self.any_time() / 6 };
            at += self.any_time() / 4;
            (at, kind(span))
        };
        kinds.into_iter().map(trouble).collect()
    }

    fn any_time(&mut self) -> Duration {
        LOAD_TIME.mul_f64(self.rng.f64())
    }

    fn publish(
        &mut self,
        at: Duration,
        to: impl Iterator<Item = usize>,
        body: impl Fn(usize) -> serde_json::Value,
    ) {
        self.events += 1;
        let keys = to.map(|endpoint| (endpoint, self.events)).collect();
        self.script.push((at, Happening::Publish { body: body(self.events).to_string(), keys }));
    }

    fn vote(&mut self, at: Duration, endpoint: usize) {
        self.publish(at, endpoint..endpoint + 1, |number| {
            json!({"event": "heart.counted", "server_id": format!("e{endpoint}"), "username": "Al", "heart_id": number.to_string()})
        });
    }

    fn votes(&mut self, count: usize, at: Duration, endpoint: usize) {
        (0..count).for_each(|_| self.vote(at, endpoint));
    }

    fn add_votes(&mut self) {
        for second in 0..LOAD_TIME.as_secs() {
            self.vote(Duration::from_millis(second * 1000 + 500), WITNESS);
        }
        for endpoint in GENERAL.end..self.endpoints.len() {
            let is_busy = endpoint < 60 && self.rng.u8(..3) == 0;
            let burst_at = self.any_time();
            for _ in 0..if is_busy { self.rng.usize(20..120) } else { 1 } {
                let at = if self.rng.bool() { burst_at } else { self.any_time() };
                self.vote(at, endpoint);
            }
        }
    }

    fn add_referrals(&mut self) {
        for token in 0..4 {
            let at = self.any_time();
            let chain = if token == 0 && self.rng.u8(..4) == 0 { 300 } else { 3 };
            for step in 0..chain {
                let event = ["registered", "qualified", "reversed"][step * 3 / chain];
                self.publish(at, INGEST..INGEST + 1, |number| {
                    json!({"event": event, "token": token, "server_id": "e1", "server_event_id": number, "referee_identity": "Al"})
                });
            }
        }
    }

    /// Each comes while votes or events wait for their first attempt, or for a retry.
    fn add_handovers(&mut self) {
        for _ in 0..3 {
            let at = self.any_time();
            let later = at + self.any_time() / 2;
            let index = self.rng.usize(GENERAL.start..self.endpoints.len().min(60));
            let endpoint = self.endpoints[index].clone();
            if !GENERAL.contains(&index) {
                self.votes(20, at.saturating_sub(SECOND / 10), index);
            }
            let handed_over = Endpoint { is_handed_over: true, ..endpoint.clone() };
            self.script.push((at, Happening::Reconfigure(index, handed_over)));
            self.script.push((later, Happening::Reconfigure(index, endpoint)));
            // A pause stays with the old server, so a resume meanwhile did not end it.
            self.script.push((later, Happening::Resume(index)));
        }
    }

    /// On a host of its own. Returns its index.
    fn add_endpoint(&mut self, protocol: &'static str, receiver: Receiver) -> usize {
        let index = self.endpoints.len();
        self.endpoints.push(Endpoint {
            protocol,
            receiver,
            host: index,
            per_minute: None,
            concurrency: 16,
            is_configured: true,
            is_handed_over: false,
        });
        index
    }

    /// One of them nearly always has a request open, so that every crash and takeover meets one.
    fn add_servers_without_id(&mut self) {
        let receivers = [Receiver::Slow(2 * SECOND), Receiver::Hobbyist, Receiver::Quick];
        let all = receivers.map(|receiver| self.add_endpoint("mmolove-reward-get", receiver));
        for step in 0..LOAD_TIME.as_secs() as u32 / 2 {
            all.iter().for_each(|index| self.vote(2 * SECOND * step, *index));
        }
        for _ in 0..self.rng.usize(..4) {
            let (at, after) = (self.any_time(), Duration::from_millis(self.rng.u64(10..250)));
            all.iter().for_each(|index| self.votes(3, at, *index));
            self.script.push((at, Happening::LosePower(after)));
        }
        for stop in [Happening::Cancel, Happening::Erase] {
            let (at, index) = (self.any_time(), all[self.rng.usize(..2)]);
            self.votes(12, at, index);
            self.script.push((at + SECOND / 5, stop(index)));
        }
    }

    /// Its server asks for each vote several times, and for the last time when all else is over.
    fn add_claims(&mut self) {
        let index = self.add_endpoint("claim", Receiver::Quick);
        for _ in 0..8 {
            let at = self.any_time();
            self.publish(at, index..index + 1, |number| {
                json!({"event": "heart.counted", "server_id": format!("e{index}"), "username": format!("p{number}"), "heart_id": number.to_string()})
            });
            for at in [at + self.any_time() / 8, at + self.any_time() / 2, LOAD_TIME * 3 / 2] {
                self.script.push((at, Happening::Claim((index, self.events))));
            }
        }
        for happening in [Happening::Cancel, Happening::Erase] {
            let at = self.any_time();
            self.script.extend(self.rng.bool().then_some((at, happening(index))));
        }
    }

    fn add_probed_endpoint(&mut self) {
        let began = self.any_time() / 2;
        let index = self.add_endpoint("mmolove-reward", Receiver::DownUntil(began + 60 * SECOND));
        let count = self.rng.usize(4..30);
        self.votes(count, began, index);
    }

    /// Slow endpoints with more votes than a limit that they share with the witness has room for.
    fn add_slow_crowd(&mut self) {
        let shares_host = self.endpoints.len() > 100 || self.rng.bool();
        if shares_host {
            self.max_open_per_host = 96;
        } else {
            self.max_open = 128;
        }
        let began = self.any_time() / 2;
        for place in 0..40 {
            let receiver = Receiver::Slow(Duration::from_millis(self.rng.u64(5000..8500)));
            let index = self.add_endpoint("mmolove-reward", receiver);
            if shares_host {
                self.endpoints[index].host = WITNESS;
            }
            // One after another, since nothing can tell that a lane is slow in its first second.
            self.votes(15, began + place * SECOND / 4, index);
        }
    }

    /// More bytes than may be open, for lanes that small events have widened first.
    fn add_large_events(&mut self) {
        for endpoint in &mut self.endpoints[GENERAL][..8] {
            endpoint.receiver = Receiver::Slow(Duration::from_millis(self.rng.u64(1100..2000)));
            endpoint.concurrency = 16;
            endpoint.per_minute = None;
        }
        let at = self.any_time();
        self.add_general_events(40, at, 0);
        self.add_general_events(12, at + 15 * SECOND, 250_000);
    }

    fn add_general_events(&mut self, count: usize, at: Duration, padding_bytes: usize) {
        let padding = "x".repeat(padding_bytes);
        for _ in 0..count {
            let has_id = self.rng.bool();
            self.publish(at, GENERAL, |number| {
                json!({"type": "a.b", "eventId": has_id.then_some(number), "data": [number, padding]})
            });
        }
    }

    fn add_trouble(&mut self) {
        // Some runs have none, so that every repeat in them is a fault.
        for _ in 0..self.rng.usize(..14).saturating_sub(2) {
            let at = self.any_time();
            let later = at + self.any_time() / 2;
            let index = self.rng.usize(1..self.endpoints.len().min(60));
            let endpoint = self.endpoints[index].clone();
            let (now, then) = match self.rng.u8(..20) {
                0..=2 => (Happening::Pause(index), Some(Happening::Resume(index))),
                3 | 4 => {
                    let removed = Endpoint { is_configured: false, ..endpoint.clone() };
                    (
                        Happening::Reconfigure(index, removed),
                        Some(Happening::Reconfigure(index, endpoint)),
                    )
                }
                5..=7 => {
                    let Endpoint { per_minute, concurrency, .. } =
                        Endpoint::random(&mut self.rng, index);
                    let low_rate = self.rng.bool().then(|| self.rng.u32(3..60));
                    let slowed =
                        Endpoint { per_minute: low_rate, concurrency: 1, ..endpoint.clone() };
                    let changed = Endpoint { per_minute, concurrency, ..endpoint };
                    (
                        Happening::Reconfigure(index, slowed),
                        Some(Happening::Reconfigure(index, changed)),
                    )
                }
                8 | 9 => (Happening::Crash, None),
                10 => (Happening::CrashAndLoseLog, None),
                11 => (Happening::LoseChannels, None),
                12 => (Happening::DueLags(self.any_time() / 2), None),
                13 => (Happening::LoseCopies, None),
                14 => {
                    let year = Duration::from_secs(365 * 24 * 3600);
                    (Happening::ClockAhead(year), Some(Happening::ClockAhead(Duration::ZERO)))
                }
                15 | 16 => (Happening::Freeze(self.any_time() / 6), None),
                17 | 18 => (Happening::LoseLease(self.any_time() / 4), None),
                _ => (Happening::Replay, None),
            };
            // A change to an endpoint shows only if it has votes, from before and from after.
            if matches!(now, Happening::Pause(_) | Happening::Reconfigure(..))
                && index >= GENERAL.end
            {
                self.votes(10, at.saturating_sub(SECOND / 10), index);
                self.votes(10, at + SECOND, index);
            }
            self.script.push((at, now));
            self.script.extend(then.map(|then| (later, then)));
        }
    }

    pub fn config(&self) -> String {
        let mut text = format!(
            "[[sources]]\nqueue = 'votes'\n[delivery]\nmax_open_requests = {}\nmax_open_per_host = {}\n",
            self.max_open, self.max_open_per_host
        );
        for (index, endpoint) in
            self.endpoints.iter().enumerate().filter(|(_, it)| it.is_configured)
        {
            let Endpoint { protocol, host, concurrency, .. } = endpoint;
            let path = if endpoint.is_handed_over { NEW_OWNERS_PATH } else { "/" };
            text += &format!(
                "[endpoints.e{index}]\nprotocol = '{protocol}'\nsecret = 's'\n\
                 concurrency = {concurrency}\ntimeout = '10s'\nschedule = ['1s', '20s', '1m']\n"
            );
            text += &match *protocol {
                "claim" => "claim_window = '30s'\n".into(),
                _ => format!("url = 'http://h{host}.example{path}'\n"),
            };
            match endpoint.server(index) {
                Some(server) => text += &format!("server_id = '{server}'\n"),
                None if endpoint.is_handed_over => text += "events = ['other.*']\n",
                None => {}
            }
            if endpoint.has_probes() {
                text += "pause_after_failures = 3\nprobe = '2s'\n";
            }
            if *protocol == "postback" {
                text += "params = { player = '{username}' }\n";
            }
            text.extend(endpoint.per_minute.map(|rate| format!("rate_limit = '{rate}/m'\n")));
        }
        text
    }
}

/// `None` for a message that had no endpoint, and for a test.
pub fn key_of(delivery: &Delivery) -> Option<Key> {
    let number = match delivery.event().map(|event| &event.kind) {
        Some(Kind::Other(other)) => other.data[1..].split_once(',')?.0,
        _ => delivery.labels()[1]?,
    };
    Some((delivery.endpoint.as_ref()?[1..].parse().ok()?, number.parse().ok()?))
}
