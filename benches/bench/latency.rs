//! How long things take, and what a daemon costs with nothing to do.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lapin::options::BasicPublishOptions;

use crate::report::{Report, percentile};
use crate::support::broker::persistent;
use crate::support::*;

/// Publishes at an even rate, and returns when each message was handed to the client.
pub fn pace(rig: &Rig, count: u32, per_second: u32, body: impl Fn(u32) -> String) -> Vec<Instant> {
    // Waking for each message would take much of the machine that the daemon is measured on.
    const BATCHES_A_SECOND: u32 = 200;
    let channel = rig.broker.channel();
    let publish = async |number| {
        let body = body(number);
        let at = Instant::now();
        let queue = rig.queue.as_str().into();
        let options = BasicPublishOptions::default();
        let published =
            channel.basic_publish("".into(), queue, options, body.as_bytes(), persistent());
        published.await.unwrap();
        at
    };
    let batch_size = per_second.div_ceil(BATCHES_A_SECOND);
    let start = Instant::now();
    let publish_batch = |first: u32| {
        let due = start + Duration::from_secs(first.into()) / per_second;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        block_on(join_all((first..count.min(first + batch_size)).map(&publish)))
    };
    (0..count).step_by(batch_size as usize).flat_map(publish_batch).collect()
}

/// From publish to arrival, in ms, for votes to the server `srv`.
pub fn delays(rig: &Rig, receiver: &Receiver, count: u32, per_second: u32) -> Vec<f64> {
    let run = fastrand::u32(..);
    let published = pace(rig, count, per_second, |number| vote(&format!("{run}-{number}")));
    let delay = |request: &Request| {
        let number: usize = request.id().split_once('-').unwrap().1.parse().unwrap();
        (request.at - published[number]).as_secs_f64() * 1e3
    };
    receiver.wait_for(published.len()).iter().map(delay).collect()
}

/// From publish to arrival, for five votes a second while `work` runs.
pub fn neighbours_delays(rig: &Rig, neighbour: &Receiver, work: &dyn Fn()) -> Vec<f64> {
    let is_done = AtomicBool::new(false);
    let client = rig.broker.second_client();
    let measure = || {
        let mut delays = Vec::new();
        while !is_done.load(SeqCst) {
            let index = neighbour.count();
            let published = Instant::now();
            client.publish(&rig.queue, [vote(&index.to_string())], &persistent());
            delays.push((neighbour.wait_for(index + 1)[index].at - published).as_secs_f64() * 1e3);
            std::thread::sleep(Duration::from_millis(200));
        }
        delays
    };
    std::thread::scope(|scope| {
        let delays = scope.spawn(measure);
        work();
        is_done.store(true, SeqCst);
        delays.join().unwrap()
    })
}

fn report_latency(
    scenario: &'static str,
    rig: &Rig,
    receiver: &Receiver,
    count: u32,
    per_second: u32,
    report: &mut Report,
) {
    let delays = delays(rig, receiver, count, per_second);
    report.add(scenario, "publish to arrival, p50, ms", percentile(delays.clone(), 0.5));
    report.add(scenario, "publish to arrival, p99, ms", percentile(delays, 0.99));
}

pub fn steady(report: &mut Report) {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    report_latency("steady", &rig, &receiver, 15_000, 1000, report);
    report.add(
        "steady",
        "CPU for each delivery, µs",
        rig.daemon().cpu_time().as_secs_f64() * 1e6 / 15_000.0,
    );
}

/// 10,000 votes for 200 hosts that accept and never answer, and 100 a second for a healthy one.
pub fn dead_hosts(report: &mut Report) {
    let dead: Vec<_> = (0..200).map(|_| Receiver::new(|_| Answer::Hold(200))).collect();
    let healthy = Receiver::always(200);
    // A short first gap, so that the attempts that timed out do not take a minute to come back.
    let endpoints: String = dead
        .iter()
        .enumerate()
        .map(|(index, host)| {
            reward(&format!("s{index}"), &host.url, "schedule = ['5s', '5s', '5s']")
        })
        .collect();
    let rig = Rig::running(&(endpoints + &reward("srv", &healthy.url, "")));
    rig.publish((0..10_000).map(|index| crate::samples::real_vote(index % 200)));
    let burst = Instant::now();
    rig.wait_for_depth(&rig.queue, 0);
    report.add(
        "dead-hosts",
        "taking the burst off the source queue, ms",
        burst.elapsed().as_secs_f64() * 1e3,
    );
    report_latency("dead-hosts", &rig, &healthy, 1500, 100, report);

    let recovery = Instant::now();
    dead.iter().for_each(Receiver::release);
    rig.wait_for(11_500, "delivered");
    assert_eq!(
        dead.iter().flat_map(Receiver::ids).collect::<std::collections::HashSet<_>>().len(),
        10_000
    );
    report.add(
        "dead-hosts",
        "all 10,000 delivered after the hosts recover, s",
        recovery.elapsed().as_secs_f64(),
    );
    report.add("dead-hosts", "peak memory, MiB", rig.daemon().memory("VmHWM"));
}

pub fn idle(report: &mut Report) {
    const WATCHED: Duration = Duration::from_secs(20);
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN));
    let follower = Process::start(&mut rig.command("log -f"), rig.path("follow.out"));
    rig.cli("pause srv");
    rig.publish(votes(100));
    rig.wait_for(100, "pending");
    rig.cli("resume srv");
    let resumed = Instant::now();
    let first = receiver.wait_for(1)[0].at;
    follower.wait_for_line("delivered");
    report.add("idle", "attempt to its line in log -f, ms", first.elapsed().as_secs_f64() * 1e3);
    report.add("idle", "resume to first request, ms", (first - resumed).as_secs_f64() * 1e3);

    rig.wait_for(100, "delivered");
    let before = rig.daemon().cpu_time();
    std::thread::sleep(WATCHED);
    report.add(
        "idle",
        "CPU, % of a core",
        100.0 * (rig.daemon().cpu_time() - before).div_duration_f64(WATCHED),
    );
    report.add("idle", "memory, MiB", rig.daemon().memory("VmRSS"));
}
