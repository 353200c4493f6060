//! Publishes at an even rate, and measures how long votes take to arrive.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lapin::options::BasicPublishOptions;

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
