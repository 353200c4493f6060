//! Limits on open requests.

use std::time::Duration;

use crate::support::*;

#[test]
fn hanging_hosts_do_not_hold_up_a_healthy_one_and_lose_nothing() {
    let hanging: Vec<_> = (0..20).map(|_| Receiver::new(|_| Answer::Hold(200))).collect();
    let healthy = Receiver::always(200);
    let endpoints: String = hanging
        .iter()
        .enumerate()
        .map(|(index, host)| reward(&format!("s{index}"), &host.url, "timeout = '60s'"))
        .collect();
    let mut rig = Rig::new();
    rig.broker_table += "\nprefetch = 100";
    rig.configure(&(endpoints + &reward("srv", &healthy.url, ""))).start();
    rig.publish(
        (0..600)
            .map(|index| vote_for(&format!("s{}", index % 20), &index.to_string(), "Al"))
            .chain(votes(1)),
    );
    healthy.wait_for(1);
    // It did not wait for a timeout: each hanging host still has its first request, and no other.
    assert_eq!(rig.count("failed"), 0);
    assert!(hanging.iter().all(|host| host.count() <= 1));
    rig.wait_for(580, "pending");
    assert_eq!(rig.count("sending"), 20);

    hanging.iter().for_each(Receiver::release);
    rig.wait_for(601, "delivered");
    assert!(hanging.iter().all(|host| host.count() == 30));
    assert_eq!(rig.attempts().len(), 601);
}

/// The most requests that are open at once, once the lanes have had quick replies and are wide.
fn most_open(rig: &mut Rig, receiver: &Receiver, servers: usize) -> usize {
    let batch = |name: &'static str| {
        (0..200).map(move |index| {
            vote_for(&format!("s{}", index % servers), &format!("{name}{index}"), "Al")
        })
    };
    rig.publish(batch("quick"));
    rig.wait_for(200, "delivered");
    receiver.answer(|_| Answer::Hold(200));
    rig.publish(batch("held"));
    wait_until("the rest to be in the backlog", || rig.count("pending") + receiver.count() == 400);
    let open = receiver.count() - 200;
    receiver.release();
    rig.wait_for(400, "delivered");
    open
}

#[test]
fn concurrency_and_the_shared_caps_bound_open_requests() {
    for (servers, own, shared, expected) in
        [(1, 3, "", 3), (4, 16, "max_open_per_host = 5", 5), (4, 16, "max_open_requests = 6", 6)]
    {
        let mut rig = Rig::new();
        let receiver = Receiver::always(200);
        rig.delivery_table += &format!("\n{shared}");
        let endpoints: String = (0..servers)
            .map(|index| {
                reward(
                    &format!("s{index}"),
                    &receiver.url,
                    &format!("timeout = '60s'\nconcurrency = {own}"),
                )
            })
            .collect();
        rig.configure(&endpoints).start();
        assert_eq!(most_open(&mut rig, &receiver, servers), expected);
    }
}

#[test]
fn a_low_descriptor_limit_lowers_the_cap() {
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    rig.configure(&reward("s0", &receiver.url, "timeout = '60s'\nconcurrency = 200"));
    rig.launch(command("bash").args(["-c", "ulimit -n 78 && exec \"$0\" run", *rig::HOOKHOP]));
    assert_eq!(most_open(&mut rig, &receiver, 1), 10);
}

#[test]
fn a_rate_limit_holds_through_the_backlog() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, "rate_limit = '10/s'"));
    let start = std::time::Instant::now();
    rig.publish(votes(40));
    wait_until("some to be in the backlog", || rig.broker.depth(&rig.own("backlog")) >= 10);
    rig.wait_for(40, "delivered");

    assert_eq!(receiver.count(), 40);
    for request in receiver.requests() {
        assert!(
            request.at - start + Duration::from_millis(5)
                >= Duration::from_millis(100) * request.index as u32
        );
    }
}

#[test]
fn a_quick_receiver_that_fails_gets_no_request_that_starts_after_its_pause() {
    const ACCEPTED: usize = 600;
    let receiver = Receiver::new(|it| Answer::Status(if it.index < ACCEPTED { 200 } else { 500 }));
    let mut rig = Rig::new();
    rig.configure(&reward("srv", &receiver.url, "concurrency = 2\npause_after_failures = 1"));
    rig.publish(votes(1000));
    rig.start();
    rig.wait_for(ACCEPTED, "delivered");
    wait_until("the rest to wait", || {
        rig.count("pending") + rig.count("failed") == 1000 - ACCEPTED
    });
    // Only those that were open, or had their turn, when the first one failed.
    assert!((1..=2).contains(&rig.count("failed")), "{}", rig.count("failed"));
    assert_eq!(rig.attempts().len(), receiver.count());
}
