//! A new key for the registry.

use std::collections::BTreeSet;

use crate::support::cluster::Pair;
use crate::support::portal::{link, portal};
use crate::support::*;

fn with_key_file(name: &str) -> String {
    format!("{ADMIN}{FOR_OWNERS}key_file = '{name}'\n")
}

fn write_keys(rig: &Rig) {
    for name in ["old", "new"] {
        rig.write(name, name.repeat(11));
    }
}

#[test]
fn secrets_and_links_are_kept_from_no_key_to_one_and_to_the_next() {
    let receiver = Receiver::checking(SECRET);
    let mut rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    write_keys(&rig);
    rig.put_reward("srv", &receiver.url, json!({"secret": SECRET}));
    let token = link(&rig, "srv", Value::Null);
    rig.write("short", "short");
    assert!(rig.try_cli("endpoint rekey short").1.contains("shorter than 32 bytes"));
    for (round, name) in ["old", "new"].into_iter().enumerate() {
        rig.cli(&format!("endpoint rekey {name}"));
        let (status, reply) = rig.api("PATCH", "endpoints/srv", json!({"timeout": "3s"}));
        assert!(
            status == 503 && reply["error"].to_string().contains("registry.key_file"),
            "{reply}"
        );
        rig.publish([vote(name)]);
        rig.wait_for(2 * round + 1, "delivered");
        // The second time, the new key takes the old one's place.
        std::fs::copy(rig.path(name), rig.path("key")).unwrap();
        rig.configure(&with_key_file("key")).cli("reload");
        assert_eq!(rig.api("POST", "endpoints/srv/test", Value::Null).1["status"], "delivered");
        rig.put_reward(name, &receiver.url, Value::Null);
        assert_eq!(portal(&rig, &token, "GET", "endpoint", Value::Null).0, 200);
    }
    for file in ["hookhop-endpoints.db", "hookhop-endpoints.db-wal"] {
        assert!(!String::from_utf8_lossy(&std::fs::read(rig.path(file)).unwrap()).contains(SECRET));
    }
    assert!(rig.try_cli("endpoint rekey new").1.contains("has this key already"));
    assert_eq!(rig.configure(&with_key_file("old")).try_cli("endpoint list").0, 78);
}

#[test]
fn a_kill_at_any_write_leaves_a_registry_that_one_key_opens() {
    let mut rig = Rig::new();
    write_keys(&rig);
    let rows: String =
        (0..40).map(|it| format!("s{it},mmolove-reward,s{it},http://127.0.0.1:1/{it}\n")).collect();
    rig.write("all.csv", format!("name,protocol,server_id,url\n{rows}"));
    rig.configure(&with_key_file("old")).cli("endpoint import all.csv");
    let listing = rig.cli("endpoint list");
    let mut keys = ["old", "new"];
    let mut outcomes = BTreeSet::new();
    for write in 1.. {
        rig.configure(&with_key_file(keys[0]));
        let mut rekey = rig.strace(&format!("pwrite64:signal=KILL:when={write}"));
        let ended =
            rekey.arg(&rig.program).args(["endpoint", "rekey", keys[1]]).output().unwrap().status;
        let opens = keys.map(|key| {
            rig.configure(&with_key_file(key)).try_cli("endpoint list") == (0, listing.clone())
        });
        assert_ne!(opens[0], opens[1], "killed at write {write}");
        if ended.success() {
            break;
        }
        outcomes.insert(opens);
        if opens[1] {
            keys.reverse();
        }
    }
    assert_eq!(outcomes.len(), 2, "the kills did not fall on both sides of the commit");
}

#[test]
fn a_cluster_takes_a_new_key_also_on_a_standby_that_was_down() {
    let receiver = Receiver::checking(SECRET);
    let mut pair = Pair::running("");
    pair.a.put_reward("srv", &receiver.url, json!({"secret": SECRET}));
    pair.wait_until_equal();
    let use_key = |rig: &Rig, name: &str| std::fs::copy(rig.path(name), rig.path("key")).unwrap();
    write_keys(&pair.a);
    write_keys(&pair.b);
    assert!(pair.b.try_cli("endpoint rekey old").1.contains("the leader is a"));

    pair.a.cli("endpoint rekey old");
    assert_eq!(pair.b.exit_code(), Some(78));
    assert!(pair.b.daemon().output().contains("copy the leader's key file"));
    use_key(&pair.a, "old");
    pair.a.cli("reload");
    pair.a.cli("endpoint rekey new");
    use_key(&pair.a, "new");
    pair.a.cli("reload");
    use_key(&pair.b, "new");
    pair.b.start_as_standby();
    pair.wait_until_equal();
    wait_until("no warning", || pair.a.status()["warnings"] == json!([]));

    pair.a.destroy();
    pair.b.wait_until_leading();
    pair.b.publish([vote("v")]);
    pair.b.wait_for(1, "delivered");
}
