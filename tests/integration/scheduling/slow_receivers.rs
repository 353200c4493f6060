//! Receivers that are slow, serial or silent, and their neighbours. All settings are the defaults.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use crate::support::*;

fn batch(name: &str, servers: usize, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |n| vote_for(&format!("s{}", n % servers), &format!("{name}{n}"), "Al"))
}

#[test]
fn more_slow_requests_than_the_window_holds_stop_no_vote_and_no_retry() {
    let slow: Vec<_> = (0..150).map(|_| Receiver::always(200)).collect();
    let quick = Receiver::failing_first(1);
    let slow_endpoint =
        |(n, host): (_, &Receiver)| reward(&format!("s{n}"), &host.url, "timeout = '60s'");
    let endpoints: String = slow.iter().enumerate().map(slow_endpoint).collect();
    let rig = Rig::running(&(endpoints + &reward("srv", &quick.url, "schedule = ['1s']")));
    for round in 1..=4 {
        rig.publish(batch(&format!("quick{round}-"), 150, 150));
        rig.wait_for(150 * round, "delivered");
    }

    slow.iter().for_each(|host| host.answer(|_| Answer::Hold(200)));
    rig.publish(batch("slow", 150, 2400).chain(votes(1)));
    rig.wait_for(601, "delivered");
    assert_eq!(quick.count(), 2);
    assert!(rig.count("sending") >= 600 && rig.count("failed") == 0);

    slow.iter().for_each(Receiver::release);
    rig.wait_for(3001, "delivered");
    assert_eq!(slow.iter().map(Receiver::count).sum::<usize>(), 3000);
}

#[track_caller]
fn assert_each_is_sent_once(url: &str, count: usize) {
    let rig = Rig::running(&reward("srv", url, ""));
    rig.publish(votes(count));
    wait_until("every result", || rig.count("delivered") + rig.count("failed") == count);
    assert_eq!(brief(&rig.attempts(), "status"), vec!["delivered"; count]);
}

#[test]
fn php_s_gives_one_reward_for_each_vote() {
    let rig = Rig::new();
    let address = format!("127.0.0.1:{}", free_port());
    rig.write("index.php", "<?php sleep(1); file_put_contents('rewards', 'x', FILE_APPEND);");
    let mut php = command("php");
    php.current_dir(rig.path("")).args(["-S", &address]);
    let php = Process::start(&mut php, rig.path("php.out"));
    php.wait_for_line("started");
    assert_each_is_sent_once(&format!("http://{address}/"), 40);
    assert_eq!(std::fs::read(rig.path("rewards")).unwrap().len(), 40);
}

#[test]
fn a_serial_receiver_that_takes_six_seconds_has_no_timeout() {
    let receiver = Receiver::serial(Duration::from_secs(6));
    assert_each_is_sent_once(&receiver.url, 6);
    assert_eq!(receiver.count(), 6);
}

/// Returns its URL. It closes its first connections, up to `closes`, after one reply and unannounced.
fn one_connection_at_a_time(closes: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let serve = |mut stream: BufReader<std::net::TcpStream>, requests: usize| -> Option<()> {
        for _ in 0..requests {
            let head = stream.by_ref().lines().map_while(Result::ok);
            let head: Vec<_> = head.take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: "))?;
            stream.read_exact(&mut vec![0; length.parse().ok()?]).ok()?;
            std::thread::sleep(Duration::from_millis(400));
            stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").ok()?;
        }
        Some(())
    };
    std::thread::spawn(move || {
        for (index, stream) in listener.incoming().flatten().enumerate() {
            serve(BufReader::new(stream), if index < closes { 1 } else { usize::MAX });
        }
    });
    url
}

#[test]
fn a_receiver_that_serves_one_kept_alive_connection_at_a_time_has_no_timeout() {
    assert_each_is_sent_once(&one_connection_at_a_time(0), 40);
}

#[test]
fn a_connection_that_the_receiver_has_closed_does_not_show_that_it_serves_two() {
    let rig = Rig::running(&(reward("srv", &one_connection_at_a_time(1), "") + ADMIN));
    rig.publish([vote("first")]);
    rig.wait_for(1, "delivered");
    // A test opens a new connection, and does not look at the idle one.
    rig.api("POST", "endpoints/srv/test", Value::Null);
    rig.publish(votes(2));
    wait_until("every result", || rig.attempts().len() == 4);
    assert_eq!(brief(&rig.attempts(), "status"), ["delivered"; 4]);
}

#[test]
fn a_reload_leaves_no_connection_in_the_way_of_a_new_one() {
    let silent = Receiver::new(|_| Answer::Hold(200));
    let serial = reward("srv", &one_connection_at_a_time(0), "");
    let rig = Rig::running(&(serial + &reward("s0", &silent.url, "timeout = '60s'")));
    rig.publish(batch("open", 1, 1).chain([vote("before")]));
    rig.wait_for(1, "delivered");
    silent.wait_for(1);
    rig.reload();
    rig.publish([vote("after")]);
    wait_until("its result", || rig.attempts().len() == 2);
    assert_eq!(brief(&rig.attempts(), "status"), ["delivered"; 2]);
}

#[test]
fn endpoints_take_turns_at_a_host_that_one_of_them_keeps_full() {
    let host = Receiver::serial(Duration::from_millis(20));
    let mut rig = Rig::new();
    rig.delivery_table += "\nmax_open_per_host = 2";
    rig.configure(&(reward("s0", &host.url, "") + &reward("srv", &host.url, ""))).cli("pause srv");
    rig.start();
    rig.publish(votes(13).chain(batch("busy", 1, 3000)));
    host.wait_for(20);
    rig.cli("resume srv");
    wait_until("the neighbour's votes", || {
        host.ids().iter().filter(|id| id.starts_with('v')).count() == 13
    });
    assert!(host.count() < 2000, "they waited for the other's backlog");
}

#[test]
fn the_backlog_of_an_endpoint_that_never_answers_expires_and_can_be_replayed() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = Rig::running(&reward("srv", &receiver.url, "timeout = '500ms'\nschedule = ['1s']"));
    rig.publish(votes(100));
    rig.wait_for(100, "exhausted");
    assert!(brief(&rig.deliveries(), "reason").iter().filter(|it| *it == "expired").count() > 50);
    assert!(receiver.count() < 50);

    receiver.release();
    rig.cli("replay --status exhausted --yes");
    rig.wait_for(100, "delivered");
}

#[test]
fn the_backlog_of_an_endpoint_that_fails_slowly_with_no_reply_expires() {
    let receiver = Receiver::new(|_| {
        std::thread::sleep(Duration::from_millis(1200));
        Answer::Close(Vec::new())
    });
    let rig = Rig::running(&reward("srv", &receiver.url, "timeout = '2s'\nschedule = ['1s']"));
    rig.publish(votes(100));
    rig.wait_for(100, "exhausted");
    assert!(brief(&rig.deliveries(), "reason").iter().filter(|it| *it == "expired").count() > 50);
}
