//! Faults of this machine's clock and network, and of our proxy. None uses up an attempt.

use rustix::process::{Resource, Signal, getrlimit};

use crate::support::client::fetch;
use crate::support::rig::HOOKHOP;
use crate::support::*;

fn set_clock(rig: &Rig, offset: &str) {
    rig.write("clock.new", offset);
    std::fs::rename(rig.path("clock.new"), rig.path("clock")).unwrap();
}

fn start_with_fake_clock(rig: &mut Rig, offset: &str) {
    set_clock(rig, offset);
    let library = run(command("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]));
    let mut daemon = rig.command("run");
    daemon.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", rig.path("clock"));
    rig.launch(daemon.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1"));
}

#[test]
fn a_clock_that_is_a_year_ahead_for_a_while_stops_no_retry_and_prunes_nothing_young() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::new();
    let endpoints = reward("srv", &receiver.url, "schedule = ['2s', '2s']");
    rig.configure(&format!("{endpoints}[audit]\nretention = '30d'"));
    start_with_fake_clock(&mut rig, "+0");
    rig.publish([vote("before")]);
    rig.wait_for(1, "delivered");

    set_clock(&rig, "+365d");
    receiver.answer(|_| Answer::Status(500));
    rig.reload();
    rig.publish([vote("during")]);
    rig.wait_for(1, "failed");
    receiver.answer(|_| Answer::Status(200));
    set_clock(&rig, "+0");
    rig.wait_for(2, "delivered");
    let times = brief(&rig.deliveries(), "created_at");
    assert_ne!(times[0][..4], times[1][..4]);

    // Pruning gets past the row from the future.
    rig.publish([vote("after")]);
    rig.wait_for(3, "delivered");
    rig.configure(&format!("{endpoints}[audit]\nretention = '1s'")).reload();
    wait_until("pruning", || brief(&rig.deliveries(), "event_id").iter().all(|id| id == "during"));
}

#[test]
fn a_retry_that_a_wrong_clock_has_planned_is_sent_though_its_copy_is_lost() {
    let check = |offset: &str| {
        let receiver = Receiver::failing_first(1);
        let mut rig = Rig::new();
        rig.configure(&reward("srv", &receiver.url, "schedule = ['5s']"));
        start_with_fake_clock(&mut rig, offset);
        rig.publish([vote("h")]);
        rig.wait_for_depth(&rig.own("wait.5s"), 1);
        rig.broker.purge(&rig.own("wait.5s"));
        set_clock(&rig, "+0");
        rig.wait_for(1, "delivered");
        assert_eq!(receiver.count(), 2, "{offset}");
    };
    std::thread::scope(|scope| {
        for offset in ["-365d", "+365d"] {
            scope.spawn(move || check(offset));
        }
    });
}

#[test]
fn replies_that_came_while_the_daemon_was_frozen_count() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let servers = || (0..20).map(|number| format!("s{number}"));
    let more = "timeout = '3s'\nschedule = ['100ms']";
    let rig =
        Rig::running(&servers().map(|it| reward(&it, &receiver.url, more)).collect::<String>());
    rig.publish(servers().map(|server| vote_for(&server, "h", "Al")));
    let last_request = receiver.wait_for(20)[19].at;
    rig.daemon().signal(Signal::STOP);
    receiver.release();
    wait_until("the timeouts to pass", || last_request.elapsed().as_secs() >= 4);
    rig.daemon().signal(Signal::CONT);
    rig.wait_for(20, "delivered");
    assert_eq!((receiver.count(), rig.attempts().len()), (20, 20));
}

fn wait_until_not_ready(rig: &Rig, words: &str) {
    wait_until(words, || {
        let (status, text) = fetch("GET", &format!("{}readyz", rig.admin()), &[], None);
        status == 503 && text.contains(words)
    });
}

#[test]
fn our_proxy_being_down_uses_no_attempt() {
    let port = free_port();
    let target = Receiver::always(500);
    let mut rig = Rig::new();
    rig.delivery_table += &format!("\nproxy = 'http://127.0.0.1:{port}'");
    rig.configure(&(reward("srv", &target.url, "schedule = []") + ADMIN)).start();
    rig.publish(votes(5));
    wait_until_not_ready(&rig, "delivery.proxy");

    let proxy = Receiver::on_port(port, 200);
    rig.wait_for(5, "delivered");
    assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"; 5]);
    let posts = proxy.requests().iter().filter(|request| request.method == "POST").count();
    assert_eq!((posts, target.count()), (5, 0));
    assert_eq!(client::get(&format!("{}readyz", rig.admin())), "ready\n");
}

#[test]
fn our_proxy_accepting_connections_and_not_answering_uses_no_attempt() {
    let check = |protocol: &str, scheme: &str, broken: fn(&Request) -> Answer| {
        let proxy = Receiver::new(broken);
        let target = Receiver::always(200);
        let url = format!("{scheme}://{}", target.address);
        let mut rig = Rig::new();
        rig.delivery_table += &format!("\nproxy = '{}'", proxy.url);
        let more = "server_id = 'srv'\nschedule = []\ntimeout = '1s'";
        rig.configure(&(endpoint("srv", protocol, &url, more) + ADMIN)).start();
        rig.publish(votes(1));
        wait_until_not_ready(&rig, "delivery.proxy");
        let targets = || proxy.requests().into_iter().map(|request| request.target);
        wait_until("a second try", || targets().filter(|it| it == "*").count() >= 2);
        // A proxy that wakes up would pass on every request that it was given.
        assert_eq!(targets().filter(|it| it.contains("127.0.0.1")).count(), 1, "{scheme}");
        assert_eq!(rig.count("exhausted"), 0, "{scheme}");

        // Now the proxy is alive, and the receivers are what is broken.
        proxy.answer(move |it| if it.target == "*" { Answer::Status(400) } else { broken(it) });
        rig.wait_for(1, "exhausted");
        assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"], "{scheme}");
    };
    let kinds = [("mmolove-reward", "http"), ("mmolove-reward", "https"), ("votifier", "votifier")];
    std::thread::scope(|scope| {
        for (protocol, scheme) in kinds {
            scope.spawn(move || check(protocol, scheme, |_| Answer::Close(Vec::new())));
            scope.spawn(move || check(protocol, scheme, |_| Answer::Hold(200)));
        }
    });
}

#[test]
fn having_no_port_or_no_route_uses_no_attempt() {
    for errno in ["EADDRNOTAVAIL", "ENETUNREACH"] {
        let receiver = Receiver::always(200);
        let mut rig = Rig::new();
        rig.configure(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
        // The first connection is the one to the broker.
        let mut strace = rig.strace(&format!("connect:error={errno}:when=2+"));
        rig.launch(strace.args([*HOOKHOP, "run"]));
        rig.publish([vote("h")]);
        wait_until_not_ready(&rig, "hookhop could not open a connection");
        rig.end_injected_fault();
        rig.wait_for(1, "delivered");
        assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"]);
    }
}

#[test]
fn a_resolver_that_cannot_be_reached_is_our_fault() {
    let mut rig = Rig::new();
    rig.configure(&reward("srv", "http://play.example.com/", ""));
    // No connection succeeds, so no query leaves this machine.
    let mut strace = rig.strace("connect:error=ENETUNREACH");
    let output = strace.args([*HOOKHOP, "test", "srv"]).output().unwrap().stdout;
    let output = String::from_utf8(output).unwrap();
    assert!(output.contains("this machine's resolver does not answer"), "{output}");
}

#[test]
fn having_no_descriptors_costs_no_attempt() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(
        &(reward("srv", &receiver.url, "schedule = []")
            + &reward("other", &receiver.url, "schedule = ['100ms']")),
    );
    rig.daemon().limit(Resource::Nofile, Some(3));
    rig.publish([vote("h")]);
    rig.daemon().wait_for_line("could not open a connection");

    rig.daemon().limit(Resource::Nofile, getrlimit(Resource::Nofile).maximum);
    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"]);
}
