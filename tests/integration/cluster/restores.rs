//! Somebody empties the database, restores a dump of it, or publishes its tables.

use crate::support::cluster::{Pair, wait_until_equal};
use crate::support::postgres::Postgres;
use crate::support::*;

/// `a` has led and then `b`, which has saved an endpoint. Both stop, and `lose` makes PostgreSQL forget `b`.
fn the_later_leaders_files_count(lose: fn(&Pair)) {
    let mut pair = Pair::running("");
    pair.a.write("dump.sql", pair.database.pg_dump());
    pair.a.stop();
    pair.b.wait_until_leading();
    pair.b.put_reward("later", "http://127.0.0.1:9", json!({}));
    pair.b.stop();
    lose(&pair);
    let Pair { a, b, .. } = &mut pair;
    a.launch(&mut a.command("run"));
    wait_until("its decision", || {
        let status = a.status();
        status["role"] == "leader"
            || status["obstacles"].to_string().contains("another machine has led since")
    });
    b.launch(&mut b.command("run"));
    assert_eq!(a.status()["role"], "standby");
    a.wait_until_standby();
    pair.wait_until_equal();
    assert_eq!(pair.a.api("GET", "endpoints/later", Value::Null).0, 200);
}

#[test]
fn an_earlier_leader_does_not_found_an_empty_database() {
    the_later_leaders_files_count(|pair| pair.database.drop_and_create());
}

#[test]
fn an_earlier_leader_does_not_go_on_from_an_old_dump() {
    the_later_leaders_files_count(|pair| {
        pair.database.drop_and_create();
        pair.database.restore(&pair.a.path("dump.sql"));
    });
}

#[test]
fn an_earlier_leader_leads_if_the_later_one_stays_away() {
    let mut pair = Pair::running("");
    pair.a.stop();
    pair.b.wait_until_leading();
    pair.b.destroy();
    pair.database.drop_and_create();
    pair.a.start();
    assert!(pair.a.daemon().output().contains("after 20 s this one leads"));
}

#[test]
fn a_dump_that_is_restored_over_the_leaders_upload_does_no_harm() {
    let receiver = Receiver::always(200);
    let pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.a.put_reward("removed", &receiver.url, json!({}));
    pair.a.write("dump.sql", pair.database.pg_dump());
    pair.a.api("DELETE", "endpoints/removed", Value::Null);
    pair.a.publish(votes(2));
    pair.b.wait_for(2, "delivered");
    pair.database.drop_and_create();
    let has_tables = "SELECT count(*) > 0 FROM pg_tables WHERE tablename = 'hookhop_schema'";
    wait_until("the new tables", || pair.database.query(has_tables) == "t");
    pair.wait_until_equal();
    pair.database.restore(&pair.a.path("dump.sql"));
    pair.a.publish(votes(4));
    pair.b.wait_for(4, "delivered");
    pair.wait_until_equal();
    assert_eq!(receiver.count(), 4);
}

#[test]
fn a_publication_of_all_tables_stops_nothing() {
    for is_published_first in [true, false] {
        let receiver = Receiver::always(200);
        let database = Postgres::shared().new_database();
        let publish = || database.query("CREATE PUBLICATION everything FOR ALL TABLES");
        let mut a = Rig::new();
        is_published_first.then(publish);
        a.join("a", &database.url, "").start();
        (!is_published_first).then(publish);
        a.cli("check --connect");
        a.put_reward("srv", &receiver.url, json!({}));
        a.publish(votes(2));
        a.wait_for(2, "delivered");
        // These fill the two tables whose keys have a hash.
        a.cli("pause srv");
        a.put_reward("srv", &receiver.url, json!({"server_id": "other", "secret": SECRET}));
        a.put_reward("srv", &receiver.url, json!({"server_id": "srv", "secret": SECRET}));
        wait_until_equal(&[&a], &database);
    }
}
