//! Copies of the log, and pruning it.

use crate::support::portal::{link, portal};
use crate::support::*;

#[test]
fn restore_puts_a_backup_in_place_after_a_crash_and_keeps_the_old_log() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish(votes(50));
    rig.wait_for(50, "delivered");
    rig.cli("backup copy.db");
    rig.publish(votes(400).skip(50));
    rig.wait_for(400, "delivered");
    let (code, output) = rig.try_cli("restore copy.db");
    assert!(code == 1 && output.contains("stop the daemon"), "{output}");
    rig.kill();
    assert!(rig.path("hookhop.db-wal").metadata().unwrap().len() > 0);

    let whole = std::fs::read(rig.path("copy.db")).unwrap();
    rig.write("cut.db", &whole[..whole.len() / 2]);
    for unusable in ["cut.db", "config.toml", "absent.db"] {
        assert_eq!(rig.try_cli(&format!("restore {unusable}")).0, 1);
        assert_eq!(rig.count("delivered"), 400);
    }

    let output = rig.cli("restore copy.db");
    let verdict = rig.database().query_row("PRAGMA integrity_check", [], |row| row.get(0));
    assert_eq!((verdict, rig.deliveries().len()), (Ok("ok".to_owned()), 50));
    let kept = output.split_once("kept as ").unwrap().1.split_once(';').unwrap().0;
    assert_eq!(rig.json(&format!("deliveries -n 0 --db {kept}")).len(), 400);
    rig.start();
    rig.publish([vote("later")]);
    wait_until("the next vote", || rig.try_cli("show later").1.contains("delivered"));
}

#[test]
fn retention_prunes_finished_rows_while_deliveries_go_on_and_the_file_shrinks() {
    let receiver = Receiver::new(|_| Answer::Body(200, "x".repeat(1000)));
    let down = Receiver::always(500);
    let endpoints = reward("srv", &receiver.url, "") + &reward("down", &down.url, "");
    let mut rig = Rig::running(&endpoints);
    rig.publish([vote_for("down", "waiting", "Al")].into_iter().chain(votes(1500)));
    rig.wait_for(1500, "delivered");
    rig.finish();
    let size = |rig: &Rig| rig.path("hookhop.db").metadata().unwrap().len();
    let full = size(&rig);

    rig.configure(&format!("{endpoints}[audit]\nretention = '1s'")).start();
    rig.publish([vote("meanwhile")]);
    receiver.wait_for(1501);
    wait_until("the pruning", || brief(&rig.deliveries(), "event_id") == ["waiting"]);
    wait_until("the file to shrink", || size(&rig) < full / 10);
    assert_eq!((rig.attempts().len(), rig.count("delivered"), rig.count("failed")), (1, 0, 1));
}

#[test]
fn a_backup_of_a_live_log_is_whole() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish(votes(1000));
    receiver.wait_for(100);
    rig.cli("backup copy.db");
    assert_eq!(rig.try_cli("backup copy.db").0, 1);

    let copy = rusqlite::Connection::open(rig.path("copy.db")).unwrap();
    assert_eq!(copy.query_row("PRAGMA integrity_check", [], |row| row.get(0)), Ok("ok".to_owned()));
    let delivered = rig.json("deliveries -n 0 --status delivered --db copy.db").len();
    assert!(delivered >= 50);
    assert_eq!(rig.json("log -n 0 --db copy.db").len(), delivered);
    assert_eq!(rig.json("status --db copy.db")[0]["counts"]["delivered"], delivered);
}

#[test]
fn a_restore_sends_nothing_again_that_the_replaced_log_has_delivered() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.cli("pause srv");
    rig.publish(votes(20));
    rig.wait_for(20, "pending");
    rig.cli("backup copy.db");
    rig.publish(votes(50).skip(20));
    rig.wait_for_depth(&rig.own("backlog"), 50);
    rig.cli("resume srv");
    rig.wait_for(50, "delivered");
    rig.finish();

    // The second restore replaces a log that knows most results only from the first.
    for _ in 0..2 {
        let output = rig.cli("restore copy.db");
        assert!(
            output.contains(" old: ") && output.contains("0 deliveries may be sent again"),
            "{output}"
        );
    }
    assert_eq!([rig.count("delivered"), rig.count("pending")], [20, 0]);
    rig.cli("resume srv");
    rig.start();
    rig.wait_for(50, "delivered");
    assert_eq!(receiver.count(), 50);

    rig.stop();
    for starts_anew in [false, true] {
        rig.write("hookhop.db", "not a database any more");
        if starts_anew {
            std::fs::remove_file(rig.path("hookhop.db")).unwrap();
            rig.cli("pause srv");
        }
        let output = rig.cli("restore copy.db");
        assert!(output.contains("20 deliveries that had not ended"), "{output}");
    }
}

#[test]
fn a_restored_registry_revives_no_link() {
    let mut rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let tokens = ["kept", "revoked"].map(|name| {
        rig.put_reward(name, "http://127.0.0.1:1/", Value::Null);
        link(&rig, name, Value::Null)
    });
    rig.cli("backup copy.db --registry endpoints.db");
    rig.api("DELETE", "endpoints/revoked/links", Value::Null);
    for (loses_registry, expected) in [(false, [200, 401]), (true, [401, 401])] {
        rig.stop();
        if loses_registry {
            std::fs::remove_file(rig.path("hookhop-endpoints.db")).unwrap();
        }
        let output = rig.cli("restore copy.db --registry endpoints.db");
        assert_eq!(output.contains("all links have ended"), loses_registry);
        rig.start();
        let status = |token| portal(&rig, token, "GET", "endpoint", Value::Null).0;
        assert_eq!([status(&tokens[0]), status(&tokens[1])], expected);
    }
}

#[test]
fn a_registry_backup_that_cannot_be_used_replaces_neither_file() {
    let with_key = |key: &str| {
        let mut rig = Rig::new();
        rig.write("key", key.repeat(32));
        rig.configure(&format!("{FOR_OWNERS}key_file = 'key'"));
        rig.cli(&format!("endpoint set {key} --protocol bluvo --url http://127.0.0.1:1/"));
        rig.cli(&format!("pause {key}"));
        rig.cli("backup copy.db --registry endpoints.db");
        rig
    };
    let [rig, other] = ["a", "b"].map(with_key);
    rig.cli("resume a");
    std::fs::copy(other.path("endpoints.db"), rig.path("other-key.db")).unwrap();
    let whole = std::fs::read(rig.path("endpoints.db")).unwrap();
    rig.write("cut.db", &whole[..whole.len() / 2]);
    for (file, cause) in
        [("other-key.db", "key_file"), ("cut.db", "cut short"), ("copy.db", "not a registry")]
    {
        let (code, output) = rig.try_cli(&format!("restore copy.db --registry {file}"));
        assert!(code != 0 && output.contains(cause) && !output.contains("sudo"), "{output}");
        let endpoints = rig.json("status")[0]["endpoints"].clone();
        assert_eq!(brief(endpoints.as_array().unwrap(), "name state"), ["a idle"]);
    }
}
