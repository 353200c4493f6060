//! PostgreSQL is down, cut off, slow to commit, or back at an earlier time.

use crate::support::cable::Cable;
use crate::support::cluster::{Pair, wait_until_equal};
use crate::support::postgres::Postgres;
use crate::support::*;

fn one_leads(pair: &Pair) {
    wait_until("a leader", || [&pair.a, &pair.b].iter().any(|rig| rig.status()["ready"] == true));
}

#[test]
fn while_it_is_down_events_wait_and_use_no_attempt() {
    let receiver = Receiver::always(200);
    let server = Postgres::start(None);
    let pair = Pair::on(server, &reward("srv", &receiver.url, "schedule = []"));
    let Pair { a, b, .. } = &pair;
    server.crash();
    let (status, reply) = a.api("POST", "endpoints/srv/pause", Value::Null);
    assert_eq!(status, 503);
    assert!(reply["hint"].as_str().unwrap().ends_with("nothing was changed"), "{reply}");
    assert_eq!(a.metric("hookhop_cluster_up"), 0.0);
    a.publish(votes(5));
    a.daemon().wait_for_line("giving up the lead");
    a.wait_for_depth(&a.queue, 5);
    assert_eq!(a.api("GET", "deliveries", Value::Null).0, 200);
    assert_eq!([a, b].map(|rig| rig.status()["role"].clone()), ["standby", "standby"]);
    assert_eq!(receiver.count(), 0);

    server.restart();
    b.wait_for(5, "delivered");
    pair.wait_until_equal();
    assert_eq!(brief(&b.attempts(), "attempt status"), ["1 delivered"; 5]);
    server.stop();
}

#[test]
fn a_leader_that_is_cut_off_from_it_acks_nothing_and_makes_way() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let endpoint = reward("srv", &receiver.url, "");
    let database = Postgres::shared().new_database();
    let cable = Cable::to(database.server.address());
    let mut a = Rig::new();
    let mut b = a.twin();
    a.join("a", &database.url.replace(database.server.address(), &cable.address), &endpoint)
        .start();
    b.join("b", &database.url, &endpoint).start_as_standby();
    a.publish([vote("open")]);
    receiver.wait_for(1);
    cable.cut();
    receiver.release();
    a.wait_for(1, "delivered");
    let (status, _) =
        a.api("PUT", "endpoints/new", json!({"protocol": "bluvo", "url": receiver.url}));
    assert_eq!(status, 503);
    a.publish([vote("later")]);

    b.wait_for(2, "delivered");
    assert_eq!(a.metric("hookhop_acks_total"), 0.0);
    cable.mend();
    a.wait_until_standby();
    wait_until_equal(&[&a, &b], &database);
    assert_eq!(sorted(receiver.ids()), ["later", "open", "open"]);
    assert_eq!(a.api("GET", "endpoints/new", Value::Null).0, 404);
}

/// Makes each write of this table fail, until the constraint is dropped.
fn refuse_rows(pair: &Pair, table: &str) {
    pair.database
        .query(&format!("ALTER TABLE {table} ADD CONSTRAINT broken CHECK (false) NOT VALID"));
}

#[test]
fn a_change_is_not_in_force_until_it_is_copied() {
    let [old, new] = [200, 200].map(Receiver::always);
    let pair = Pair::running("");
    pair.a.put_reward("srv", &old.url, json!({}));
    refuse_rows(&pair, "hookhop_registry_endpoints");
    let (status, reply) = pair.a.api("PATCH", "endpoints/srv", json!({"url": new.url}));
    assert_eq!(status, 503);
    assert!(reply["error"].as_str().unwrap().contains("has not been confirmed"), "{reply}");
    let url = || pair.a.api("GET", "endpoints/srv", Value::Null).1["url"].clone();
    assert_eq!(url(), format!("{}/", old.url));
    pair.database.query("ALTER TABLE hookhop_registry_endpoints DROP CONSTRAINT broken");
    wait_until("the change", || url() == format!("{}/", new.url));
}

#[test]
fn an_id_that_we_made_is_copied_before_its_request() {
    let pair = Pair::running("");
    let slow_commit = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.3); RETURN NULL; END';
        CREATE TRIGGER slow AFTER INSERT ON hookhop_log_deliveries EXECUTE FUNCTION slow()";
    pair.database.query(slow_commit);
    let database = pair.database.clone();
    let receiver = Receiver::new(move |request| {
        let copied = database
            .query(&format!("SELECT 1 FROM delivery_log WHERE event_id = '{}'", request.id()));
        Answer::Status(if copied == "1" { 200 } else { 500 })
    });
    let settings = json!({"protocol": "bluvo", "url": receiver.url, "schedule": []});
    assert_eq!(pair.a.api("PUT", "endpoints/all", settings).0, 201);
    pair.a.publish([WITHOUT_ID]);
    wait_until("its result", || pair.a.count("delivered") + pair.a.count("exhausted") == 1);
    assert_eq!(pair.a.count("delivered"), 1);
}

#[test]
fn commits_that_are_too_slow_for_any_request_are_a_fault() {
    let Pair { a, database, .. } = &Pair::running("");
    database.query(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1.1); RETURN NULL; END';
        CREATE TRIGGER slow AFTER UPDATE ON hookhop_clusters EXECUTE FUNCTION slow()",
    );
    wait_until("the fault", || {
        a.status()["obstacles"].to_string().contains("takes more than a second")
    });
    a.daemon().wait_for_line("giving up the lead");
}

/// PostgreSQL is down when this returns, and will come back without the two later votes and an endpoint.
fn with_lost_commits(receiver: &Receiver) -> Pair {
    let server = Postgres::start(None);
    let pair = Pair::on(server, &reward("srv", &receiver.url, ""));
    pair.a.publish(votes(1));
    pair.b.wait_for(1, "delivered");
    server.keep_old_copy();
    pair.a.wait_until_leading();
    pair.a.put_reward("later", &receiver.url, json!({}));
    pair.a.publish(votes(3));
    pair.b.wait_for(3, "delivered");
    wait_until("every ack", || pair.a.metric("hookhop_acks_total") == 4.0);
    pair
}

#[test]
fn the_leader_copies_again_what_it_has_lost() {
    let receiver = Receiver::always(200);
    let pair = with_lost_commits(&receiver);
    let server = pair.database.server;
    server.crash();
    server.go_back_to_old_copy();
    server.restart();
    one_leads(&pair);
    pair.wait_until_equal();
    assert_eq!(pair.database.query("SELECT count(*) FROM delivery_log"), "3");
    server.stop();
}

#[test]
fn a_new_leader_copies_again_what_it_has_lost() {
    let receiver = Receiver::always(200);
    let mut pair = with_lost_commits(&receiver);
    let server = pair.database.server;
    server.crash();
    pair.a.destroy();
    server.go_back_to_old_copy();
    server.restart();
    pair.b.wait_until_leading();
    pair.a.start_as_standby();
    pair.wait_until_equal();
    assert_eq!(pair.a.count("delivered"), 3);
    assert_eq!(pair.a.api("GET", "endpoints/later", Value::Null).0, 200);
    server.stop();
}

/// `a` or `b` comes back with what PostgreSQL has lost, after the other has led with empty files.
fn keeps_a_copy_of_what_it_drops(choose: fn(&mut Pair) -> [&mut Rig; 2]) {
    let receiver = Receiver::always(200);
    let mut pair = with_lost_commits(&receiver);
    let server = pair.database.server;
    server.crash();
    let [returning, destroyed] = choose(&mut pair);
    returning.kill();
    destroyed.destroy();
    server.go_back_to_old_copy();
    server.restart();
    destroyed.start();
    returning.start_as_standby();
    assert_eq!(returning.count("delivered"), 1);
    let output = returning.daemon().output();
    assert!(output.contains("this machine's registry has"), "{output}");
    let line = output.lines().find(|line| line.contains("this machine's log has")).unwrap();
    let kept = line.split_once("they are kept in ").unwrap().1;
    assert_eq!(returning.json(&format!("deliveries --db {kept}")).len(), 3);
    pair.wait_until_equal();
    server.stop();
}

#[test]
fn a_killed_leader_keeps_a_copy_of_confirmed_changes_that_it_drops() {
    keeps_a_copy_of_what_it_drops(|pair| [&mut pair.a, &mut pair.b]);
}

#[test]
fn a_standby_keeps_a_copy_of_confirmed_changes_that_it_drops() {
    keeps_a_copy_of_what_it_drops(|pair| [&mut pair.b, &mut pair.a]);
}

#[test]
fn the_leader_uploads_everything_to_a_database_that_was_emptied() {
    let receiver = Receiver::always(200);
    let pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.a.publish(votes(3));
    pair.b.wait_for(3, "delivered");
    pair.database.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public AUTHORIZATION hookhop");
    pair.a.publish(votes(4));
    pair.b.wait_for(4, "delivered");
    pair.wait_until_equal();
    assert_eq!(receiver.count(), 4);
}

#[test]
fn only_the_last_leader_founds_the_cluster_again_at_once() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut pair = Pair::running(&endpoint);
    pair.b.stop();
    pair.a.publish(votes(3));
    pair.a.wait_for(3, "delivered");
    pair.a.finish();
    pair.database = Postgres::shared().new_database();
    let Pair { a, b, database } = &mut pair;
    b.join("b", &database.url, &endpoint);
    b.launch(&mut b.command("run"));
    let has_been_looking = "SELECT 1 FROM pg_stat_activity
        WHERE datname = current_database() AND usename = 'hookhop' AND backend_start < now() - interval '5 s' LIMIT 1";
    wait_until("longer than the usual head start", || database.query(has_been_looking) == "1");
    a.join("a", &database.url, &endpoint).start();
    b.wait_for(3, "delivered");
}
