//! Founding a cluster, joining it and leaving it, and what is refused on the way.

use crate::support::cluster::{Pair, wait_until_equal};
use crate::support::postgres::{PASSWORD, Postgres};
use crate::support::*;

fn alone(endpoints: &str) -> String {
    format!("{ADMIN}{FOR_OWNERS}key_file = 'key'\n{endpoints}")
}

/// The output of a daemon that must exit with this code.
#[track_caller]
fn refused(rig: &mut Rig, code: i32) -> String {
    rig.launch(&mut rig.command("run"));
    assert_eq!(rig.exit_code(), Some(code), "{}", rig.daemon().output());
    rig.daemon().output()
}

fn schema_of(rig: &Rig) -> String {
    let select = "SELECT group_concat(name) FROM sqlite_schema";
    rig.database().query_row(select, [], |row| row.get(0)).unwrap()
}

#[test]
fn the_files_of_format_2_join_whole() {
    let database = Postgres::shared().new_database();
    let mut a = Rig::new();
    let mut b = a.twin();
    for (from, to) in [("log.db", "hookhop.db"), ("registry.db", "hookhop-endpoints.db")] {
        std::fs::copy(format!("{ROOT}/tests/fixtures/format-2/in-flight/{from}"), a.path(to))
            .unwrap();
    }
    let rest = "[audit]\nretention = 'forever'";
    a.join("a", &database.url, rest);
    // Their endpoints must not be sent to, and a guard that refuses them sees to that.
    let config = std::fs::read_to_string(a.path("config.toml")).unwrap();
    a.write("config.toml", config.replace("allow_networks = ['127.0.0.0/8']", ""));
    a.cli("restore hookhop.db --db migrated.db");
    let attempts = a.json("log -n 0 --db migrated.db");
    let mut deliveries = a.json("deliveries -n 0 --db migrated.db");
    deliveries.reverse();
    let endpoints = a.cli("endpoint list --json");
    a.start();
    b.join("b", &database.url, rest).start_as_standby();
    wait_until_equal(&[&a, &b], &database);
    assert_eq!(b.attempts()[..attempts.len()], attempts);
    assert_eq!(brief(&b.deliveries(), "id server_id"), brief(&deliveries, "id server_id"));
    assert_eq!(b.cli("endpoint list --json"), endpoints);
    let in_view = database.query("SELECT id || ' ' || server_id FROM delivery_log");
    assert_eq!(sorted(in_view.lines().collect()), sorted(brief(&deliveries, "id server_id")));
}

#[test]
fn a_released_cluster_goes_on_from_its_files_or_from_postgres_alone() {
    let fixture = |name| format!("{ROOT}/tests/fixtures/format-3/cluster/{name}");
    let text = |name| std::fs::read_to_string(fixture(name)).unwrap();
    let lines = |name| Vec::from_iter(text(name).lines().map(|it| it.parse::<Value>().unwrap()));
    for files in [&[("log.db", "hookhop.db"), ("registry.db", "hookhop-endpoints.db")][..], &[]] {
        let database = Postgres::shared().new_database();
        let mut rig = Rig::new();
        let own_rows = format!("VALUES ('{}',", rig.prefix);
        let as_owner = "SELECT set_config('role', pg_get_userbyid(datdba), false) FROM pg_database
            WHERE datname = current_database();";
        let dump = text("postgres.sql").replace("VALUES ('cluster',", &own_rows);
        database.query(&format!("{as_owner}{dump}"));
        files.iter().for_each(|(from, to)| _ = std::fs::copy(fixture(from), rig.path(to)).unwrap());
        rig.join("a", &database.url, "[audit]\nretention = 'forever'");
        // Their endpoints must not be sent to, and a guard that refuses them sees to that.
        let config = std::fs::read_to_string(rig.path("config.toml")).unwrap();
        rig.write("config.toml", config.replace("allow_networks = ['127.0.0.0/8']", ""));
        rig.start();
        wait_until_equal(&[&rig], &database);

        let (attempts, fields) = (lines("attempts.jsonl"), "at delivery_id status reason response");
        assert_eq!(brief(&rig.attempts()[..attempts.len()], fields), brief(&attempts, fields));
        let fields = "id endpoint event_id username";
        assert_eq!(
            brief(&rig.json("deliveries -n 0"), fields),
            brief(&lines("deliveries.jsonl"), fields)
        );
        let endpoints = brief(&rig.json("endpoint list"), "name");
        assert_eq!(endpoints, ["claims", "done", "ingest", "open", "paused", "retry"]);
    }
}

#[test]
fn postgres_sees_no_secret() {
    let receiver = Receiver::always(200);
    let pair = Pair::running(&reward("srv", &receiver.url, ""));
    let made = pair.a.put_reward(
        "made",
        &format!("{}/hook?token=a-token-in-the-url", receiver.url),
        json!({}),
    );
    let link = portal::link(&pair.a, "made", json!({}));
    pair.a.publish([vote("v1"), vote_for("made", "v2", "Al")]);
    pair.b.wait_for(2, "delivered");
    let dump = pair.database.dump();
    assert!(dump.contains("made"));
    for secret in [SECRET, made["secret"].as_str().unwrap(), "a-token-in-the-url", &link] {
        assert!(!dump.contains(secret) && !dump.contains(&hex::encode(secret)), "{secret}");
    }
}

#[test]
fn any_server_id_can_be_copied() {
    let receiver = Receiver::always(200);
    let pair = Pair::running("");
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2 {
        let server: String = (0..9000).map(|_| rng.alphanumeric()).collect();
        pair.a.put_reward("long", &receiver.url, json!({"server_id": server, "secret": SECRET}));
        pair.a.cli("pause long");
    }
    pair.wait_until_equal();
}

#[test]
fn a_wrong_password_is_named_and_never_shown() {
    let database = Postgres::shared().new_database();
    let mut rig = Rig::new();
    rig.join("a", &database.url.replace(PASSWORD, "not-the-password"), "");
    let (code, checked) = rig.try_cli("check --connect");
    assert_eq!(code, 1);
    rig.launch(&mut rig.command("run"));
    rig.daemon().wait_for_line("password authentication failed");
    for output in [checked, rig.daemon().output(), rig.cli("status")] {
        assert!(output.contains("password authentication failed"), "{output}");
        assert!(!output.contains("not-the-password"));
    }
    assert_eq!(rig.broker.look(&rig.queue), Some((0, 0)));
    assert_eq!(database.dump(), "");
}

#[test]
fn a_newer_schema_is_refused_and_left_alone() {
    let mut pair = Pair::running("");
    pair.database.query("UPDATE hookhop_schema SET version = 99");
    assert_eq!([pair.a.exit_code(), pair.b.exit_code()], [Some(1); 2]);
    let before = pair.database.dump();
    assert!(refused(&mut pair.a, 1).contains("has a newer schema, of version 99"));
    assert!(pair.a.try_cli("check --connect").1.contains("hint: upgrade hookhop"));
    assert_eq!(pair.database.dump(), before);
}

#[test]
fn a_standby_follows_a_schema_that_lacks_its_newer_columns() {
    let receiver = Receiver::always(200);
    let mut pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.b.destroy();
    pair.a.publish(votes(2));
    pair.a.wait_for(2, "delivered");
    pair.a.stop();
    pair.database.query(
        "ALTER TABLE hookhop_log_deliveries DROP COLUMN probed; DROP TABLE hookhop_log_results_before_restore",
    );
    pair.b.launch(&mut pair.b.command("run"));
    pair.b.wait_for(2, "delivered");
}

#[test]
fn a_missing_or_different_key_is_refused() {
    let mut pair = Pair::running("");
    let Pair { a, b, database } = &mut pair;
    a.put_reward("srv", "http://127.0.0.1:9", json!({}));
    a.stop();
    b.destroy();
    let registry = || database.query("SELECT * FROM hookhop_registry_endpoints, hookhop_clusters");
    let before = registry();
    b.write("key", "x".repeat(32));
    assert!(
        refused(b, 78).contains("is not the key that the cluster's registry is encrypted with")
    );
    assert_eq!(b.try_cli("check --connect").0, 78);
    assert_eq!(registry(), before);

    b.configure(&format!("[cluster]\nurl = '{}'", database.url));
    assert!(refused(b, 78).contains("needs `registry.key_file`"));
    b.join("b", &database.url, "").start();
    assert_eq!(b.api("GET", "endpoints/srv", Value::Null).0, 200);
}

#[test]
fn files_of_another_history_are_refused_and_left_alone() {
    let receiver = Receiver::always(200);
    let mut pair = Pair::running("");
    let mut other = Rig::running(&reward("srv", &receiver.url, ""));
    other.publish(votes(2));
    other.wait_for(2, "delivered");
    other.finish();
    pair.b.destroy();
    let bytes = std::fs::read(other.path("hookhop.db")).unwrap();
    pair.b.write("hookhop.db", &bytes);
    let output = refused(&mut pair.b, 1);
    assert!(
        output.contains("belongs to another history") && output.contains("hint: to join, move"),
        "{output}"
    );
    assert!(std::fs::read(pair.b.path("hookhop.db")).unwrap() == bytes);
    assert_eq!(pair.database.query("SELECT count(*) FROM delivery_log"), "0");
}

#[test]
fn empty_files_found_no_cluster_on_a_prefix_that_another_log_has_held() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let database = Postgres::shared().new_database();
    let mut a = Rig::running(&endpoint);
    let mut b = a.twin();
    a.publish(votes(2));
    a.wait_for(2, "delivered");
    a.finish();
    b.join("b", &database.url, &endpoint);
    b.launch(&mut b.command("run"));
    b.daemon().wait_for_line("this log is empty though another has held it");
    assert_eq!(database.dump(), "");
    a.join("a", &database.url, &endpoint).start();
    b.wait_for(2, "delivered");
}

#[test]
fn an_upload_that_is_cut_short_counts_for_nothing() {
    let receiver = Receiver::always(200);
    let Pair { database, .. } = Pair::running("");
    database
        .query("ALTER TABLE hookhop_log_attempts ADD CONSTRAINT broken CHECK (false) NOT VALID");
    let mut a = Rig::running(&reward("srv", &receiver.url, ""));
    a.publish(votes(2));
    a.wait_for(2, "delivered");
    a.finish();
    a.join("a", &database.url, "");
    a.launch(&mut a.command("run"));
    a.daemon().wait_for_line("violates check constraint");
    a.kill();
    let of_prefix = |table| {
        database.query(&format!("SELECT count(*) FROM {table} WHERE prefix = '{}'", a.prefix))
    };
    assert_eq!(["delivery_log", "hookhop_registry_key_check"].map(of_prefix), ["0", "0"]);
    database.query("ALTER TABLE hookhop_log_attempts DROP CONSTRAINT broken");
    a.start();
    wait_until_equal(&[&a], &database);
}

#[test]
fn a_machine_that_leaves_keeps_everything_and_tracks_nothing() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut pair = Pair::running(&endpoint);
    let Pair { a, b, .. } = &mut pair;
    a.put_reward("made", &receiver.url, json!({}));
    a.publish(votes(2));
    b.wait_for(2, "delivered");
    b.stop();
    a.finish();
    a.configure(&alone(&endpoint)).start();
    a.publish(votes(3).chain([vote_for("made", "m", "Al")]));
    a.wait_for(4, "delivered");
    assert_eq!(a.status()["role"], Value::Null);
    a.finish();
    assert_eq!(receiver.count(), 4);
    assert_eq!(schema_of(a), schema_of(&Rig::running("")));

    let output = refused(b, 1);
    assert!(
        output.contains("another audit log has held it"),
        "the cluster that was left behind may lead: {output}"
    );
}

#[test]
fn a_cluster_starts_over_from_a_standbys_backup() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut pair = Pair::running(&endpoint);
    let Pair { a, b, database } = &mut pair;
    a.put_reward("made", &receiver.url, json!({}));
    a.publish(votes(2));
    b.wait_for(2, "delivered");
    b.cli("backup log.bak --registry registry.bak");
    b.stop();
    a.destroy();
    let (code, output) = b.try_cli("restore log.bak --registry registry.bak");
    assert!(code == 1 && output.contains("this machine is in a cluster"), "{output}");

    b.configure(&alone(&endpoint)).cli("restore log.bak --registry registry.bak");
    database.query(&format!("DELETE FROM hookhop_clusters WHERE prefix = '{}'", b.prefix));
    b.join("b", &database.url, &endpoint).start();
    a.start_as_standby();
    pair.wait_until_equal();
    assert_eq!(pair.a.count("delivered"), 2);
    assert_eq!(pair.a.api("GET", "endpoints/made", Value::Null).0, 200);
}

#[test]
fn two_shards_share_a_database() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut first = Pair::running(&endpoint);
    let mut second = Rig::new();
    second.join("c", &first.database.url, &endpoint).start();
    first.a.publish(votes(2));
    second.publish(votes(3));
    first.b.wait_for(2, "delivered");
    second.wait_for(3, "delivered");
    first.a.destroy();
    first.b.wait_until_leading();
    wait_until_equal(&[&second], &first.database);
    assert_eq!(second.status()["standbys"], json!([]));
    let report =
        first.database.query("SELECT prefix, count(*) FROM attempt_log GROUP BY 1 ORDER BY 2");
    assert_eq!(report, format!("{}|2\n{}|3", first.a.prefix, second.prefix));
}
