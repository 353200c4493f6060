//! A million deliveries in one paused endpoint's backlog, beside an endpoint that is not paused.

use std::time::Duration;

use futures_util::StreamExt;
use lapin::options::{BasicAckOptions, BasicQosOptions};

use crate::latency::neighbours_delays;
use crate::nginx::{Hosts, Nginx};
use crate::report::{Report, percentile};
use crate::samples::real_vote;
use crate::support::broker::persistent;
use crate::support::*;

const VOTES: usize = 1_000_000;
const COPIES_BROUGHT_ROUND: usize = 100_000;
const BATCH: usize = 500;

pub fn run(report: &mut Report) {
    let mut rig = Rig::new();
    let nginx = Nginx::start(&rig, Hosts::One, None);
    let neighbour = Receiver::always(200);
    let endpoints = reward("s0", &nginx.urls[0], "") + &reward("srv", &neighbour.url, "");
    rig.configure(&endpoints).cli("pause s0");
    rig.start();
    let mut beside = |phase: &str, work: &dyn Fn()| {
        let delays = neighbours_delays(&rig, &neighbour, work);
        report.add(
            "paused",
            &format!("neighbour's longest wait {phase}, ms"),
            percentile(delays, 1.0),
        );
        report.add("paused", &format!("peak memory {phase}, MiB"), rig.daemon().memory("VmHWM"));
    };
    beside("while it fills", &|| {
        for _ in 0..VOTES / BATCH {
            rig.publish((0..BATCH).map(|_| real_vote(0)));
            // So that the wait is the daemon's, and not one in the source queue.
            wait_until("the source queue to empty", || rig.broker.depth(&rig.queue) < BATCH as u32);
        }
        rig.wait_for(VOTES, "pending");
    });
    beside("while copies come round", &|| bring_copies_round(&rig));
    beside("while it drains", &|| {
        rig.cli("resume s0");
        wait_up_to(Duration::from_secs(1800), "the drain", || {
            (nginx.count() >= VOTES).then_some(())
        });
    });
    assert_eq!(nginx.count(), VOTES);
    report.add(
        "paused",
        "deliveries a second after resume",
        VOTES as f64 / nginx.span().as_secs_f64(),
    );
}

/// Does at once what the backlog queue's TTL does after an hour.
fn bring_copies_round(rig: &Rig) {
    let channel = rig.broker.channel();
    block_on(channel.basic_qos(2000, BasicQosOptions::default())).unwrap();
    let queue = rig.own("backlog").into();
    let copies = channel.basic_consume(queue, "".into(), Default::default(), Default::default());
    let mut batches = block_on(copies).unwrap().map(Result::unwrap).chunks(1000);
    for _ in 0..COPIES_BROUGHT_ROUND / 1000 {
        let batch = block_on(batches.next()).unwrap();
        rig.broker.publish(&rig.own("recheck"), batch.iter().map(|it| &it.data), &persistent());
        block_on(batch[999].ack(BasicAckOptions { multiple: true })).unwrap();
    }
    block_on(channel.close(200, "OK".into())).unwrap();
    let is_empty = || (rig.broker.depth(&rig.own("recheck")) == 0).then_some(());
    wait_up_to(Duration::from_secs(600), "the copies to be checked", is_empty);
}
