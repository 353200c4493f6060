//! The record of who did what.

use super::keys::{key, with_key};
use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

#[test]
fn every_action_is_recorded_with_its_author() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{}{FOR_OWNERS}", key("desk", "'act', 'players'")));
    let as_ada = |arguments: &str| run(rig.command(arguments).env("SUDO_USER", "ada"));
    rig.put_reward("srv", &receiver.url, Value::Null);
    with_key(&rig, "desk", "POST", "endpoints/srv/pause");
    assert!(rig.cli("status").contains("paused by desk at 20"));
    rig.publish([vote_for("srv", "v", "Marisol")]);
    rig.wait_for(1, "pending");
    with_key(&rig, "desk", "POST", "cancel?user=Marisol");
    as_ada("replay v");
    let token = link(&rig, "srv", all_rights());
    let owners_view = portal(&rig, &token, "GET", "endpoint", Value::Null).1;
    assert!(owners_view["paused_by"] == "operator" && !owners_view.to_string().contains("desk"));
    as_ada("resume srv");
    rig.wait_for(1, "delivered");
    let shown = rig.cli("show v");
    assert!(shown.contains("cancel by desk") && shown.contains("replay by command:ada"), "{shown}");
    portal(&rig, &token, "POST", "test", Value::Null);
    portal(&rig, &token, "PATCH", "endpoint", json!({"url": format!("{}?new", receiver.url)}));
    as_ada("endpoint rotate srv");
    with_key(&rig, "desk", "DELETE", "players/Marisol");
    as_ada("endpoint link srv --revoke");
    rig.write(
        "all.csv",
        format!("name,protocol,server_id,url\nnew,mmolove-reward,n,{}\n", receiver.url),
    );
    as_ada("endpoint import all.csv --dry-run");
    as_ada("endpoint import all.csv");
    rig.api("DELETE", "endpoints/new", Value::Null);

    let expected = [
        "admin set srv 1",
        "desk pause srv 1",
        "desk cancel srv 1",
        "command:ada replay srv 1",
        "admin link srv 1",
        "command:ada resume srv 1",
        "owner test srv 1",
        "owner set srv 1",
        "command:ada rotate srv 1",
        "desk erase srv 1",
        "command:ada revoke srv 0",
        "command:ada import new 1",
        "admin remove new 1",
    ];
    let actions: Vec<_> = rig.json("actions").into_iter().rev().collect();
    assert_eq!(brief(&actions, "by action endpoint count"), expected);
    assert_eq!(actions[7]["detail"], "updated url");
    assert!(!json!(actions).to_string().contains("Marisol"));
    assert_eq!(rig.json("actions --by desk --endpoint srv --since 1h").len(), 3);
    let page = rig.api("GET", "actions?limit=10", Value::Null).1;
    let rest = rig.api("GET", &format!("actions?before={}", page["next"]), Value::Null).1;
    assert_eq!(brief(rest["actions"].as_array().unwrap(), "action"), ["cancel", "pause", "set"]);
    let in_view = rig.database().query_row(
        "SELECT count(*) FROM action_log WHERE \"by\" = 'owner'",
        [],
        |row| row.get(0),
    );
    assert_eq!(in_view, Ok(2));
}

#[test]
fn hookhop_is_the_author_of_an_automatic_pause() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&reward("srv", &receiver.url, "pause_after_failures = 1"));
    rig.publish([vote("v")]);
    rig.wait_for(1, "failed");
    assert_eq!(brief(&rig.json("actions"), "by action endpoint"), ["hookhop pause srv"]);
    assert!(rig.cli("status").contains("paused by hookhop at 20"));
}

#[test]
fn a_change_stands_when_the_log_cannot_record_it() {
    let mut rig = Rig::new();
    rig.configure(FOR_OWNERS)
        .write("hookhop.db", "not a log, but long enough to be taken for a file");
    rig.write(
        "all.csv",
        "name,protocol,server_id,url\nsrv,mmolove-reward,srv,http://127.0.0.1:1/\n",
    );
    let (code, output) = rig.try_cli("endpoint import all.csv");
    assert!(
        code == 0
            && output.contains("the record of actions may lack it")
            && output.contains("shown only now"),
        "{output}"
    );
}
