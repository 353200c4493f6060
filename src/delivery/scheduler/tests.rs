//! One lane against model receivers. `simulation` runs many, with the rest of the daemon.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::*;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
struct Run {
    timeouts: usize,
    most_open: usize,
    took: Duration,
}

fn settings(host: &str) -> LaneSettings {
    LaneSettings {
        host: host.into(),
        url_hash: 0,
        limits: LaneLimits { concurrency: 16, spacing: None },
        shared_rate: None,
        timeout: TIMEOUT,
        schedule: Default::default(),
        retries_in_doubt: true,
        honors_retry_after: false,
    }
}

fn scheduler(now: Instant) -> Scheduler<()> {
    let limits = SharedLimits { open: 4000, open_per_host: 256, bytes: 20 << 20 };
    let mut scheduler = Scheduler::new(limits);
    scheduler.set_may_send(true, now);
    scheduler
}

/// Sends a backlog to a receiver with this many workers. `work` is the time that request N needs.
fn drain(backlog: usize, workers: usize, mut work: impl FnMut(usize) -> f64) -> Run {
    let start = Instant::now();
    let mut now = start;
    let mut scheduler = scheduler(now);
    scheduler.backlog_grew(&"a".into(), settings("h"), now);
    let mut free_at = vec![start; workers];
    let mut open: Vec<(Instant, RequestId, RequestEnd)> = Vec::new();
    let mut run = Run::default();
    let mut sent = 0;
    while sent < backlog || !open.is_empty() {
        let actions = scheduler.take_actions();
        if actions.is_empty() {
            open.sort_by_key(|(ends_at, ..)| std::cmp::Reverse(*ends_at));
            let ends_at = open.last().map(|(ends_at, ..)| *ends_at);
            now = ends_at.into_iter().chain(scheduler.next_timer()).min().unwrap();
            if let Some((_, request, end)) = open.pop_if(|(ends_at, ..)| *ends_at == now) {
                run.timeouts += usize::from(end == RequestEnd::TimedOut);
                scheduler.request_ended(request, end, now);
            }
            scheduler.time_passed(now);
        }
        for action in actions {
            let Action::SendFromBacklog(request) = action else { panic!() };
            if sent == backlog {
                scheduler.request_ended(request, RequestEnd::NotMade, now);
                continue;
            }
            let worker = free_at.iter_mut().min().unwrap();
            *worker = now.max(*worker) + Duration::from_secs_f64(work(sent));
            let took = *worker - now;
            let end = if took < TIMEOUT { RequestEnd::Replied(took) } else { RequestEnd::TimedOut };
            sent += 1;
            scheduler.backlog_was_read(&request, 1, BacklogLeft::More, now);
            open.push((now + took.min(TIMEOUT), request, end));
            run.most_open = run.most_open.max(open.len());
        }
    }
    Run { took: now - start, ..run }
}

#[test]
fn no_request_times_out_in_the_accept_queue_of_a_receiver_with_few_workers() {
    let mut rng = fastrand::Rng::with_seed(1);
    for workers in [1, 2, 3, 5] {
        for tenths in 1..=85 {
            for jitter in [0.0, 0.05] {
                let seconds = f64::from(tenths) / 10.0;
                let run = drain(200, workers, |_| seconds * (1.0 + jitter * rng.f64()));
                assert_eq!(run.timeouts, 0, "{workers} workers, {seconds} s, {jitter}: {run:?}");
            }
        }
    }
}

#[test]
fn a_parallel_receiver_reaches_concurrency_however_slow_it_is() {
    for seconds in [0.01, 0.5, 1.0, 3.0, 5.0, 8.0, 9.0] {
        let run = drain(100, 100, |_| seconds);
        assert_eq!((run.most_open, run.timeouts), (16, 0), "{seconds} s");
        assert!(run.took.as_secs_f64() < 20.0 * seconds, "{seconds} s: {run:?}");
    }
}

#[test]
fn a_parallel_receiver_with_uneven_replies_widens_too() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (least, most) in [(0.05, 0.3), (1.0, 3.0), (4.0, 6.0)] {
        let run = drain(2000, 100, |_| least + (most - least) * rng.f64());
        assert_eq!((run.most_open, run.timeouts), (16, 0), "{least} to {most} s");
    }
}

#[test]
fn a_slowdown_that_narrowing_does_not_cure_is_the_new_pace() {
    let run = drain(600, 100, |index| if index < 200 { 0.01 } else { 8.0 });
    assert_eq!(run.timeouts, 0);
    // At a width of eight the slow ones alone would take 400 s.
    assert!(run.took < Duration::from_secs(300), "{run:?}");
}

#[test]
fn a_serial_receiver_that_slows_down_is_narrowed() {
    let run = drain(100, 1, |index| if index < 50 { 0.5 } else { 1.5 });
    assert_eq!(run.timeouts, 0, "{run:?}");
}

#[test]
fn a_parallel_receiver_with_uneven_replies_near_the_timeout_gets_no_timeout() {
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let run = drain(270, 1000, |_| 5.0 + 4.0 * rng.f64());
        assert!(run.timeouts == 0, "{seed}: {run:?}");
    }
}

#[test]
fn a_serial_receiver_with_uneven_replies_is_not_tried_again_and_again() {
    for (least, most) in [(0.5, 5.0), (2.0, 6.0), (5.0, 9.0)] {
        let mut rng = fastrand::Rng::with_seed(1);
        let runs = (0..20).map(|_| drain(100, 1, |_| least + (most - least) * rng.f64()));
        let timeouts: usize = runs.map(|run| run.timeouts).sum();
        assert!(timeouts <= 50, "{least} to {most} s: {timeouts} in 2,000 requests");
    }
}

#[test]
fn thousands_of_backlogs_are_read_at_once() {
    let now = Instant::now();
    let mut scheduler = scheduler(now);
    for name in (0..2000).map(|number| number.to_string()) {
        scheduler.backlog_grew(&name.as_str().into(), settings(&name), now);
    }
    assert_eq!(scheduler.take_actions().len(), 2000);
}

#[test]
fn the_room_for_a_read_follows_the_sizes_in_the_backlog() {
    let now = Instant::now();
    let mut scheduler = scheduler(now);
    scheduler.backlog_grew(&"a".into(), settings("h"), now);
    let rooms = [500_000, 500_000, 600, 600, 0, 600].map(|bytes| {
        let Some(Action::SendFromBacklog(request)) = scheduler.take_actions().pop() else {
            panic!("the lane has stopped")
        };
        let room = request.bytes;
        let left = if bytes == 0 { BacklogLeft::Nothing } else { BacklogLeft::More };
        scheduler.backlog_was_read(&request, bytes, left, now);
        scheduler.request_ended(request, RequestEnd::NotMade, now);
        room >> 10
    });
    assert_eq!(rooms, [4, 512, 512, 256, 128, 4]);
}

fn waiter(since: Instant) -> Waiter<()> {
    Waiter { reply_to: (), bytes: 1, order_key: None, since, is_window_crowded: false }
}

/// A lane that has had one reply, which took so long, and the time after it.
fn after_a_reply(took: Duration) -> (Scheduler<()>, Instant) {
    let start = Instant::now();
    let mut scheduler = scheduler(start);
    let request = offer(&mut scheduler, 0..1, 1, start).remove(0);
    scheduler.request_ended(request, RequestEnd::Replied(took), start + took);
    (scheduler, start + took)
}

#[test]
fn in_a_crowded_window_nothing_waits_for_a_slow_lane() {
    for (millis, is_window_crowded, must_leave) in
        [(3000, true, true), (3000, false, false), (500, true, false)]
    {
        let took = Duration::from_millis(millis);
        let (mut scheduler, now) = after_a_reply(took);
        let settings =
            LaneSettings { limits: LaneLimits { concurrency: 1, spacing: None }, ..settings("0") };
        scheduler.arrived(&"0".into(), settings.clone(), waiter(now));
        let shortly_before_the_reply = waiter(now + took - Duration::from_millis(100));
        let second = Waiter { is_window_crowded, ..shortly_before_the_reply };
        scheduler.arrived(&"0".into(), settings, second);
        let has_left = matches!(scheduler.take_actions().pop(), Some(Action::JoinBacklog(..)));
        assert_eq!(has_left, must_leave, "{millis} ms, {is_window_crowded}");
    }
}

/// Gives each of these lanes a delivery, and returns the requests that start.
fn offer(
    scheduler: &mut Scheduler<()>,
    lanes: Range<usize>,
    bytes: usize,
    since: Instant,
) -> Vec<RequestId> {
    for name in lanes.map(|number| number.to_string()) {
        let waiter = Waiter { bytes, ..waiter(since) };
        scheduler.arrived(&name.as_str().into(), settings(&name), waiter);
    }
    let request =
        |action| if let Action::Send((), request) = action { Some(request) } else { None };
    scheduler.take_actions().into_iter().filter_map(request).collect()
}

#[test]
fn votes_pass_in_turns_and_within_a_bound_while_large_events_fill_the_memory() {
    let now = Instant::now();
    let mut scheduler = scheduler(now);
    assert_eq!(offer(&mut scheduler, 0..100, 1 << 20, now).len(), 20);
    let mut votes = offer(&mut scheduler, 100..1000, 4 << 10, now);
    assert_eq!(votes.len(), 640);

    scheduler.request_ended(votes.remove(0), RequestEnd::Replied(Duration::ZERO), now);
    let next = scheduler.take_actions();
    assert!(matches!(&next[..], [Action::Send((), it)] if &*it.endpoint == "740"), "{next:?}");

    let all_are_slow = now + 2 * SLOW_AFTER;
    scheduler.time_passed(all_are_slow);
    assert_eq!(offer(&mut scheduler, 1000..1100, 4 << 10, all_are_slow).len(), 0);
}

/// Gives each of 100 lanes with a shared rate an endless backlog. Returns each request's time and lane.
fn requests_in_a_group(
    mut cooldown: impl FnMut(usize) -> Option<Cooldown>,
) -> Vec<(Duration, String)> {
    let start = Instant::now();
    let mut now = start;
    let mut scheduler = scheduler(now);
    let rate = SharedRate { group: "g".into(), spacing: Duration::from_millis(20) };
    for lane in 0..100 {
        let settings = LaneSettings { shared_rate: Some(rate.clone()), ..settings("h") };
        scheduler.backlog_grew(&lane.to_string().into(), settings, now);
    }
    let mut requests = Vec::new();
    while requests.len() < 300 {
        for action in scheduler.take_actions() {
            let Action::SendFromBacklog(request) = action else { panic!() };
            scheduler.backlog_was_read(&request, 100, BacklogLeft::More, now);
            cooldown(requests.len()).inspect(|hold| scheduler.cool_down(&request, *hold, now));
            requests.push((now - start, request.endpoint.to_string()));
            scheduler.request_ended(request, RequestEnd::Replied(Duration::from_millis(1)), now);
        }
        now = scheduler.next_timer().unwrap();
        scheduler.time_passed(now);
    }
    requests
}

#[test]
fn lanes_with_a_shared_rate_take_turns_at_that_rate() {
    let requests = requests_in_a_group(|_| None);
    assert!(requests.windows(2).all(|pair| pair[1].0 - pair[0].0 == Duration::from_millis(20)));
    let lanes: std::collections::HashSet<_> = requests[100..200].iter().map(|it| &it.1).collect();
    assert_eq!(lanes.len(), 100);
}

#[test]
fn a_hold_of_the_group_stops_every_lane() {
    let minute = Duration::from_secs(60);
    let requests = requests_in_a_group(|number| (number == 10).then_some(Cooldown::Group(minute)));
    assert_eq!(requests[11].0 - requests[10].0, minute);
    assert!(requests[13].0 - requests[11].0 > Duration::from_millis(35));
}

#[test]
fn a_hold_of_one_lane_stops_no_other() {
    let minute = Duration::from_secs(60);
    let requests = requests_in_a_group(|number| (number == 10).then_some(Cooldown::Lane(minute)));
    assert!(requests[299].0 < minute);
    assert!(requests[11..].iter().all(|(_, lane)| *lane != requests[10].1));
}
