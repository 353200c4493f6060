//! The leader's own links and disk break or slow down, while its standby is well.

use std::time::Duration;

use crate::support::cable::Cable;
use crate::support::cluster::Pair;
use crate::support::postgres::Postgres;
use crate::support::*;

struct Links {
    to_broker: Cable,
    to_postgres: Cable,
}

/// The links are `a`'s.
fn pair_with_links(rest: &str) -> (Pair, Links) {
    let database = Postgres::shared().new_database();
    let mut a = Rig::new();
    let mut b = a.twin();
    let (broker, postgres) = (a.broker.address(), database.server.address());
    let links = Links { to_broker: Cable::to(&broker), to_postgres: Cable::to(postgres) };
    a.broker_table = a.broker_table.replace(&broker, &links.to_broker.address);
    a.join("a", &database.url.replace(postgres, &links.to_postgres.address), rest).start();
    b.join("b", &database.url, rest).start_as_standby();
    (Pair { a, b, database }, links)
}

fn wait_for_rounds(pair: &Pair, count: usize) {
    let written_at = || pair.database.query("SELECT written_at FROM hookhop_clusters");
    for _ in 0..count {
        let before = written_at();
        wait_until("a round", || written_at() != before);
    }
}

#[test]
fn a_short_break_with_the_broker_repeats_no_request() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let (pair, links) = pair_with_links(&reward("srv", &receiver.url, "timeout = '60s'"));
    pair.a.publish(votes(1));
    receiver.wait_for(1);
    links.to_broker.reset();
    wait_for_rounds(&pair, 8);
    links.to_broker.mend();
    pair.a.wait_until_leading();
    receiver.release();
    pair.b.wait_for(1, "delivered");
    assert_eq!(receiver.count(), 1);
}

#[test]
fn a_late_round_during_such_a_break_repeats_no_request() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let (pair, links) = pair_with_links(&reward("srv", &receiver.url, "timeout = '60s'"));
    pair.a.publish(votes(1));
    receiver.wait_for(1);
    links.to_broker.reset();
    links.to_postgres.cut();
    wait_until("the standby's decision", || {
        receiver.count() > 1 || pair.b.daemon().output().contains("still at work")
    });
    links.to_postgres.mend();
    links.to_broker.mend();
    receiver.release();
    pair.b.wait_for(1, "delivered");
    assert_eq!(receiver.count(), 1);
}

#[test]
fn a_leader_that_has_lost_the_broker_finishes_its_requests_and_then_makes_way() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let (pair, links) = pair_with_links(&reward("srv", &receiver.url, "timeout = '60s'"));
    pair.a.publish(votes(1));
    receiver.wait_for(1);
    links.to_broker.reset();
    // Longer than a leader with no open request is given.
    wait_for_rounds(&pair, 55);
    receiver.release();
    pair.b.wait_until_leading();
    pair.b.publish([vote("later")]);
    pair.b.wait_for(2, "delivered");
    assert_eq!(receiver.count(), 2);
}

#[test]
fn no_request_starts_after_a_round_has_failed() {
    let receiver = Receiver::always(200);
    let (mut pair, links) = pair_with_links(&reward("srv", &receiver.url, ""));
    pair.b.stop();
    links.to_postgres.reset();
    pair.a.daemon().wait_for_line("PostgreSQL at");
    pair.a.publish(votes(3));
    pair.a.daemon().wait_for_line("giving up the lead");
    assert_eq!(receiver.count(), 0);
}

#[test]
fn a_leader_with_a_slow_link_is_not_ready_and_makes_way() {
    let receiver = Receiver::always(200);
    let (pair, links) = pair_with_links(&reward("srv", &receiver.url, ""));
    links.to_postgres.slow_down(Duration::from_millis(1500));
    let is_late = "SELECT 1 FROM hookhop_clusters WHERE written_at < now() - interval '1.5 s'";
    wait_until("a late round", || pair.database.query(is_late) == "1");
    let status = pair.a.status();
    assert_eq!(status["ready"], false);
    assert!(status["obstacles"].to_string().contains("takes more than a second"), "{status}");
    pair.b.publish(votes(1));
    pair.b.wait_until_leading();
    pair.b.wait_for(1, "delivered");
}

#[test]
fn a_standby_with_a_slow_link_says_so_and_does_not_lead() {
    let (mut pair, links) = pair_with_links("");
    pair.a.stop();
    pair.b.wait_until_leading();
    pair.a.start_as_standby();
    links.to_postgres.slow_down(Duration::from_millis(400));
    wait_until("the fault", || {
        pair.a.status()["obstacles"].to_string().contains("more than a second")
    });
    pair.b.stop();
    let has_had_time =
        "SELECT 1 FROM hookhop_clusters WHERE leader = 'a' OR written_at < now() - interval '12 s'";
    wait_until("time for a takeover", || pair.database.query(has_had_time) == "1");
    assert_eq!(pair.database.query("SELECT leader FROM hookhop_clusters"), "b");
    links.to_postgres.mend();
    pair.a.wait_until_leading();
}

#[test]
fn a_claim_that_was_refused_is_offered_again() {
    let pair = Pair::running(&players::endpoint());
    players::vote(&pair.a, 0..1);
    pair.b.wait_for(1, "pending");
    let refuse_claims =
        "ALTER TABLE hookhop_log_attempts ADD CONSTRAINT broken CHECK (false) NOT VALID";
    pair.database.query(refuse_claims);
    let take = format!("{}claim/claims/take?key={SECRET}&player=player-0", pair.a.portal());
    assert_eq!(client::fetch("GET", &take, &[], None).0, 503);
    pair.database.query("ALTER TABLE hookhop_log_attempts DROP CONSTRAINT broken");
    assert_eq!(players::take(0, || vec![pair.a.portal(), pair.b.portal()]), Ok(()));
    pair.wait_until_equal();
    assert_eq!(
        brief(&pair.b.attempts(), "attempt status reason"),
        ["1 delivered claimed", "1 failed interrupted", "1 delivered claimed"]
    );
    assert_eq!(pair.b.count("delivered"), 1);
}

#[test]
fn a_claim_whose_caller_has_hung_up_is_offered_again() {
    let Pair { a, b, database } = &Pair::running(&players::endpoint());
    players::vote(a, 0..1);
    b.wait_for(1, "pending");
    database.query(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NULL; END';
        CREATE TRIGGER slow AFTER INSERT ON hookhop_log_attempts EXECUTE FUNCTION slow()",
    );
    let portal = a.portal();
    let mut caller = std::net::TcpStream::connect(portal.split('/').nth(2).unwrap()).unwrap();
    let take = format!(
        "GET /claim/claims/take?key={SECRET}&player=player-0 HTTP/1.1\r\nHost: localhost\r\n\r\n"
    );
    std::io::Write::write_all(&mut caller, take.as_bytes()).unwrap();
    wait_until("the claim", || !a.attempts().is_empty());
    drop(caller);
    wait_until("the offer", || brief(&a.deliveries(), "reason") == ["awaiting_claim"]);
}

#[test]
fn a_takeover_on_a_disk_that_hangs_is_given_up() {
    let mut pair = Pair::running("");
    // Opening it to write waits for a reader, and none comes.
    run(command("mkfifo").arg(pair.b.path("hookhop.db-confirmed")));
    pair.a.stop();
    wait_until("the takeover", || {
        pair.database.query("SELECT leader FROM hookhop_clusters") == "b"
    });
    pair.a.start();
    pair.b.daemon().wait_for_line("this machine's files do not answer");
}

#[test]
fn a_leader_whose_disk_hangs_becomes_a_standby() {
    let Pair { a, b, .. } = &Pair::running("");
    run(command("mkfifo").arg(a.path("hangs")));
    std::fs::rename(a.path("hangs"), a.path("hookhop.db-confirmed")).unwrap();
    a.publish(votes(1));
    b.wait_until_leading();
    wait_until("its next term", || {
        a.daemon().output().matches("this machine is a standby").count() == 2
    });
}

#[test]
fn a_leader_whose_upload_keeps_failing_makes_way() {
    let Pair { a, database, .. } = &Pair::running("");
    database.query(
        "ALTER TABLE hookhop_log_epochs ADD CONSTRAINT broken CHECK (false) NOT VALID;
         UPDATE hookhop_clusters SET history = NULL",
    );
    a.daemon().wait_for_line("giving up the lead");
}

#[test]
fn a_standby_needs_no_temporary_file() {
    let mut pair = Pair::running("");
    let Pair { a, b, .. } = &mut pair;
    b.stop();
    let mut strace = command("strace");
    strace.args(["-D", "-f", "--seccomp-bpf", "-o", "trace", "--trace=/^open"]);
    b.launch(strace.arg(&b.program).arg("run"));
    // The second batch of ids is spread over the pages that the first has filled.
    for end in [10_000, 20_000] {
        a.publish(
            (end - 10_000..end).map(|number| vote_for("nobody", &format!("v{number}"), "Al")),
        );
        let indexed = || b.database().query_row("SELECT count(*) FROM ids", [], |row| row.get(0));
        wait_until("the standby's index", || indexed() == Ok(end));
    }
    a.cli("erase --user Al --yes");
    a.stop();
    b.wait_until_leading();
    let trace = std::fs::read_to_string(b.path("trace")).unwrap();
    assert!(trace.contains("hookhop.db"));
    // SQLite's temporary files have no name, or one that starts so.
    assert_eq!(trace.lines().find(|it| it.contains("O_TMPFILE") || it.contains("etilqs_")), None);
}
