//! Destroys, freezes and cuts off leaders, breaks their links and crashes PostgreSQL, under load, changes
//! and claims. It judges by the receiver's own record. `scripts/chaos cluster` runs it at full size.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::visitors::{SCHEDULE, SERVERS, Site};
use crate::support::cable::Cable;
use crate::support::cluster::wait_until_equal;
use crate::support::postgres::{Database, Postgres};
use crate::support::without_id::ServersWithoutId;
use crate::support::*;

const SLOW_REPLY: Duration = Duration::from_secs(2);
/// Requests that were open at a freeze may leave this soon after its end.
const AFTER_WAKING: Duration = Duration::from_millis(500);

fn setting(name: &str, short_run: usize) -> usize {
    std::env::var(name).map_or(short_run, |value| value.parse().unwrap())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Strike {
    Destroy,
    Stop,
    Freeze,
    CutFromBroker,
    CutFromPostgres,
    SlowLinkToPostgres,
    CrashPostgres,
    /// One link is cut, reset or slow for up to 3 s.
    ShortBreak,
}

impl Strike {
    /// Whether requests may be repeated, or left in doubt.
    fn is_loss(self) -> bool {
        !matches!(self, Self::Stop | Self::ShortBreak)
    }
}

struct Machine {
    rig: Rig,
    name: &'static str,
    to_broker: Cable,
    to_postgres: Cable,
}

impl Machine {
    fn new(
        mut rig: Rig,
        name: &'static str,
        database: &Database,
        url: &str,
        without_id: &ServersWithoutId,
    ) -> Self {
        let to_broker = Cable::to(&rig.broker.address());
        let to_postgres = Cable::to(database.server.address());
        rig.broker_table = rig.broker_table.replace(&rig.broker.address(), &to_broker.address);
        let schedule = format!("schedule = {SCHEDULE:?}").replace('"', "'");
        let servers = (0..SERVERS).map(|number| format!("file{number}")).chain(["slow".into()]);
        let endpoints: String =
            servers.map(|it| reward(&it, &format!("{url}/{name}"), &schedule)).collect();
        rig.join(
            name,
            &database.url.replace(database.server.address(), &to_postgres.address),
            &(endpoints + &without_id.endpoints(&schedule) + &players::endpoint()),
        );
        Self { rig, name, to_broker, to_postgres }
    }
}

struct Arrival {
    id: String,
    /// "/a", "/b" or "/api".
    path: String,
    began: Instant,
    ended: Instant,
    is_accepted: bool,
}

#[derive(Default)]
struct Record {
    arrivals: Vec<Arrival>,
    requests_for: HashMap<String, usize>,
    /// The added servers whose vote was signed with their last secret.
    well_signed: usize,
}

fn answer(record: &Mutex<Record>, request: &Request) -> Answer {
    let body = request.json();
    let (id, server) = (request.id(), body["server_id"].as_str().unwrap());
    let takes = if server == "slow" { SLOW_REPLY } else { Duration::ZERO };
    let mut record = record.lock().unwrap();
    let requests = record.requests_for.entry(id.clone()).or_default();
    *requests += 1;
    let is_accepted = *requests > 1 || !id.ends_with('7');
    record.well_signed +=
        usize::from(is_accepted && server.starts_with("added") && request.is_signed_with(server));
    let path = request.target.clone();
    record.arrivals.push(Arrival {
        id,
        path,
        began: request.at,
        ended: Instant::now() + takes,
        is_accepted,
    });
    drop(record);
    std::thread::sleep(takes);
    Answer::Status(if is_accepted { 200 } else { 500 })
}

struct Load {
    published: usize,
    without_id: ServersWithoutId,
}

impl Load {
    fn publish(&mut self, rig: &Rig, count: usize) {
        let event = |number: usize| {
            let kind = if (number / SERVERS).is_multiple_of(2) { "file" } else { "api" };
            let is_slow = number - self.published == 20;
            let server =
                if is_slow { "slow".into() } else { format!("{kind}{}", number % SERVERS) };
            vote_for(&server, &format!("v{number}"), "Zoë😊")
        };
        let events = (self.published..self.published + count).map(event);
        rig.publish(self.without_id.mixed_into(events));
        self.published += count;
    }
}

#[derive(Default)]
struct Losses {
    at: Vec<Instant>,
    woken_at: Vec<Instant>,
    /// From each strike that has cost the lead to the takeover.
    without_leader: Vec<[Instant; 2]>,
    takeovers: BTreeMap<Strike, Vec<Duration>>,
}

#[test]
fn no_event_and_no_change_is_lost_with_a_leader() {
    let events = setting("CHAOS_EVENTS", 2000);
    let seed = setting("CHAOS_SEED", 1);
    let cuts = setting("CHAOS_CUTS", 2);
    let counts = [
        (Strike::Destroy, setting("CHAOS_DAEMON_KILLS", 2)),
        (Strike::Stop, setting("CHAOS_STOPS", 1)),
        (Strike::Freeze, setting("CHAOS_FREEZES", 1)),
        (Strike::CutFromBroker, cuts / 2),
        (Strike::CutFromPostgres, cuts - cuts / 2),
        (Strike::SlowLinkToPostgres, setting("CHAOS_SLOW_LINKS", 0)),
        (Strike::ShortBreak, setting("CHAOS_SHORT_BREAKS", 3)),
        (Strike::CrashPostgres, setting("CHAOS_POSTGRES_CRASHES", 1)),
    ];
    // A busy machine stretches every second, so only the full run holds to the real one.
    let repeat_window = Duration::from_millis(setting("CHAOS_REPEAT_WINDOW_MS", 4000) as u64);
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let mut strikes = counts.map(|(strike, count)| vec![strike; count]).concat();
    rng.shuffle(&mut strikes);

    let record: &Mutex<Record> = Box::leak(Box::default());
    let receiver = Receiver::new(move |request| answer(record, request));
    let database = Postgres::start(None).new_database();
    let first = Rig::on(Broker::shared(), "quorum");
    let without_id = ServersWithoutId::start();
    let second = Machine::new(first.twin(), "b", &database, &receiver.url, &without_id);
    let mut machines = [Machine::new(first, "a", &database, &receiver.url, &without_id), second];
    machines[0].rig.start();
    machines[1].rig.start_as_standby();
    let site = Site::new(&receiver);
    site.find(machines.each_ref().map(|it| &it.rig));
    (0..SERVERS).for_each(|number| site.save(&format!("api{number}")));

    let start = Instant::now();
    let mut load = Load { published: 0, without_id };
    let mut losses = Losses::default();
    let site: &Site = Box::leak(Box::new(site));
    let changing = std::thread::spawn(|| site.keep_changing());
    let publisher = machines[0].rig.twin();
    let claiming = std::thread::spawn(move || (site.keep_claiming(&publisher), publisher));
    for strike in &strikes {
        let share = events / strikes.len() + 1;
        let strike_at = receiver.count() + rng.usize(1..=share * 3 / 4);
        load.publish(&machines[0].rig, share);
        while receiver.count() < strike_at {
            assert!(start.elapsed() < Duration::from_secs(3600), "nothing is being sent");
            std::thread::sleep(Duration::from_millis(1));
        }
        match strike {
            Strike::ShortBreak => break_a_link(&mut machines, &database, &mut load, &mut rng),
            _ => strike_leader(*strike, &mut machines, &database, record, &mut load, &mut losses),
        }
        site.find(machines.each_ref().map(|it| &it.rig));
    }
    site.must_stop.store(true, SeqCst);
    let added = changing.join().unwrap();
    let (lost_claims, _publisher) = claiming.join().unwrap();
    let claims = site.claims.load(SeqCst);
    check_claims(&lost_claims, &losses);

    let [leader, standby] = machines.each_ref().map(|machine| &machine.rig);
    leader.publish(
        (0..added).map(|number| {
            vote_for(&format!("added-server-{number}"), &format!("to-{number}."), "Al")
        }),
    );
    let paused = added.div_ceil(5);
    let delivered = load.published + added - paused;
    wait_up_to(Duration::from_secs(180 + events as u64 / 200), "every delivery to end", || {
        let delivered = delivered + claims + load.without_id.delivered(leader)?;
        (leader.count("delivered") == delivered && leader.count("pending") == paused).then_some(())
    });
    wait_until_equal(&[leader, standby], &database);
    println!("{}", load.without_id.check(leader));
    println!("{claims} claims, {} lost with a leader, 0 otherwise", lost_claims.len());
    let record = record.lock().unwrap();
    assert_eq!(record.well_signed, added - paused, "a change that got a 2xx is lost");
    let senders = check_one_sender_at_a_time(&record, &losses, &database);
    let (repeats, furthest) = check_repeats(&record, &losses, delivered, repeat_window);
    println!(
        "seed {seed}: {} events, {added} added servers, {counts:?}, {:.0?}: 0 lost, {senders} changes of sender, {repeats} repeats, at most {furthest:.2?} from a loss",
        load.published,
        start.elapsed()
    );
    for (strike, mut times) in losses.takeovers {
        times.sort();
        println!(
            "{strike:?}: the standby delivered after {:.2?} (median), {:.2?} at most",
            times[times.len() / 2],
            times[times.len() - 1]
        );
    }
    database.server.stop();
}

/// The leader is the first of `machines`, before and after.
fn strike_leader(
    strike: Strike,
    machines: &mut [Machine; 2],
    database: &Database,
    record: &Mutex<Record>,
    load: &mut Load,
    losses: &mut Losses,
) {
    let [leader, standby] = machines;
    let mut struck_at = Instant::now();
    if strike.is_loss() {
        load.without_id.note_loss();
    }
    match strike {
        Strike::Destroy => leader.rig.destroy(),
        Strike::Stop => {
            leader.rig.stop();
            struck_at = Instant::now();
        }
        Strike::Freeze => leader.rig.daemon().signal(Signal::STOP),
        Strike::CutFromBroker => leader.to_broker.cut(),
        Strike::CutFromPostgres => leader.to_postgres.cut(),
        Strike::SlowLinkToPostgres => leader.to_postgres.slow_down(Duration::from_millis(1500)),
        Strike::ShortBreak => unreachable!(),
        Strike::CrashPostgres => {
            database.server.crash();
            database.server.restart();
        }
    }
    if strike.is_loss() {
        losses.at.push(struck_at);
    }
    if strike != Strike::CrashPostgres {
        let path = format!("/{}", standby.name);
        let first_request = wait_for("the standby's first request", || {
            load.publish(&standby.rig, 10);
            let record = record.lock().unwrap();
            let since = record.arrivals.iter().rev().take_while(|it| it.began > struck_at);
            since.filter(|it| it.path == path).map(|it| it.began).min()
        });
        losses.takeovers.entry(strike).or_default().push(first_request - struck_at);
        if strike.is_loss() {
            losses.without_leader.push([struck_at, first_request]);
        }
    }
    match strike {
        Strike::Destroy | Strike::Stop => leader.rig.launch(&mut leader.rig.command("run")),
        Strike::Freeze => {
            losses.woken_at.push(Instant::now());
            leader.rig.daemon().signal(Signal::CONT);
        }
        _ => [&leader.to_broker, &leader.to_postgres].into_iter().for_each(Cable::mend),
    }
    put_leader_first(machines, database);
}

/// It checks that no vote is left in doubt. `check_repeats` knows of no loss here, so it allows no repeat.
fn break_a_link(
    machines: &mut [Machine; 2],
    database: &Database,
    load: &mut Load,
    rng: &mut fastrand::Rng,
) {
    let leader = &machines[0];
    let in_doubt = leader.rig.count("exhausted");
    let link = [&leader.to_broker, &leader.to_postgres][rng.usize(..2)];
    load.publish(&leader.rig, 200);
    match rng.u8(..3) {
        0 => link.cut(),
        1 => link.reset(),
        _ => link.slow_down(Duration::from_millis(rng.u64(100..1500))),
    }
    std::thread::sleep(Duration::from_millis(rng.u64(100..=3000)));
    link.mend();
    wait_for("the votes with no id to end", || load.without_id.delivered(&leader.rig));
    assert_eq!(leader.rig.count("exhausted"), in_doubt, "a short break has left a vote in doubt");
    wait_until("a leader", || machines.iter().any(|it| it.rig.status()["ready"] == true));
    put_leader_first(machines, database);
}

/// A claim may be lost only with a leader, which can end between the claim and its reply.
fn check_claims(lost: &[[Instant; 2]], losses: &Losses) {
    for [began, ended] in lost {
        let is_excused =
            losses.without_leader.iter().any(|[from, to]| began <= to && from <= ended);
        assert!(is_excused, "a claim was lost while its leader lived");
    }
}

fn put_leader_first(machines: &mut [Machine; 2], database: &Database) {
    let last_leader = database.query("SELECT leader FROM hookhop_clusters");
    if machines[0].name != last_leader {
        machines.reverse();
    }
    machines[0].rig.wait_until_leading();
    machines[1].rig.wait_until_standby();
}

/// The machines take turns no more often than the epochs do. Returns how often.
fn check_one_sender_at_a_time(record: &Record, losses: &Losses, database: &Database) -> usize {
    let was_open_at_freeze = |it: &Arrival| {
        losses.woken_at.iter().any(|at| (*at..*at + AFTER_WAKING).contains(&it.began))
    };
    let mut known: Vec<_> =
        record.arrivals.iter().filter(|it| it.path != "/api" && !was_open_at_freeze(it)).collect();
    known.sort_by_key(|arrival| arrival.began);
    let changes = known.windows(2).filter(|pair| pair[0].path != pair[1].path).count();
    let takeovers: usize = losses.takeovers.values().map(Vec::len).sum();
    let epochs: usize = database.query("SELECT epoch FROM hookhop_clusters").parse().unwrap();
    assert!(
        (takeovers..epochs).contains(&changes),
        "the sender has changed {changes} times in {epochs} epochs"
    );
    changes
}

/// Returns how many there were, and how far from a loss the furthest was.
fn check_repeats(
    record: &Record,
    losses: &Losses,
    events: usize,
    window: Duration,
) -> (usize, Duration) {
    let mut accepted = HashMap::<&str, Vec<&Arrival>>::new();
    for arrival in record.arrivals.iter().filter(|arrival| arrival.is_accepted) {
        accepted.entry(&arrival.id).or_default().push(arrival);
    }
    assert_eq!(accepted.len(), events, "an event is lost");
    let from_loss = |arrival: &&Arrival| {
        let to = |at: &Instant| {
            at.saturating_duration_since(arrival.ended)
                .max(arrival.began.saturating_duration_since(*at))
        };
        let is_late =
            losses.woken_at.iter().any(|at| (*at..*at + AFTER_WAKING).contains(&arrival.began));
        if is_late {
            Duration::ZERO
        } else {
            losses.at.iter().map(to).min().unwrap_or(Duration::MAX)
        }
    };
    let mut distances = Vec::new();
    for (id, arrivals) in &accepted {
        // One of them is no repeat.
        let repeats = sorted(arrivals.iter().map(from_loss).collect()).into_iter().rev().skip(1);
        distances.extend(repeats.inspect(|distance| {
            assert!(*distance <= window, "{id} was repeated, {distance:?} from any loss")
        }));
    }
    (distances.len(), distances.into_iter().max().unwrap_or_default())
}
