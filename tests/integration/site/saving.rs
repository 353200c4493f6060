//! What a Save may and may not do to an endpoint.

use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

fn running() -> Rig {
    Rig::running(&format!("{ADMIN}{FOR_OWNERS}"))
}

fn sync(rig: &Rig, url: &str, more: Value) -> Value {
    let mut settings = json!({"protocol": "mmolove-reward", "server_id": "srv", "url": url});
    settings.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    rig.api("PUT", "endpoints", json!({"endpoints": {"srv": settings}})).1
}

fn import(rig: &Rig, columns: &str, cells: &str) -> (i32, String) {
    rig.write("set.csv", format!("name,protocol,{columns}\nsrv,mmolove-reward,{cells}\n"));
    rig.try_cli("endpoint import set.csv")
}

#[track_caller]
fn assert_signs_with(rig: &Rig, receiver: &Receiver, secret: &str) {
    rig.cli("test srv");
    assert!(receiver.requests().last().unwrap().is_signed_with(secret));
}

#[test]
fn leaving_verified_out_keeps_it_and_no_value_is_no_yes() {
    let rig = running();
    let is_verified = || rig.json("endpoint show srv")[0]["verified"] == true;
    rig.put_reward("srv", "", json!({"verified": false}));
    rig.put_reward("srv", "", Value::Null);
    sync(&rig, "", Value::Null);
    assert_eq!(import(&rig, "server_id", "srv").0, 0);
    assert!(!is_verified());

    for cell in ["srv,NULL", "srv,\\N", "srv,", "srv"] {
        rig.put_reward("srv", "", json!({"verified": true}));
        assert!(is_verified() && import(&rig, "server_id,verified", cell).0 == 0);
        assert!(!is_verified(), "{cell}");
    }
    rig.put_reward("srv", "", json!({"verified": true}));
    sync(&rig, "", json!({"verified": null}));
    assert!(!is_verified());
}

#[test]
fn a_column_that_may_say_who_is_verified_must_be_mapped_or_ignored() {
    let rig = running();
    for (column, cell) in [("is_verified", "0"), ("verified_at", "NULL"), ("Approved", "1")] {
        let (code, output) = import(&rig, &format!("server_id,{column}"), &format!("srv,{cell}"));
        assert!(code == 1 && output.contains(&format!("--map verified={column}")), "{output}");
    }
    rig.cli("endpoint import set.csv --ignore approved");
}

#[test]
fn a_name_goes_to_another_server_only_with_a_word_about_its_secret() {
    let receiver = Receiver::always(200);
    let rig = running();
    rig.put_reward("srv", &receiver.url, json!({"secret": "first"}));
    let (status, reply) = rig.api("PATCH", "endpoints/srv", json!({"server_id": "b"}));
    assert_eq!((status, &reply["field"]), (400, &json!("secret")));
    assert_eq!(sync(&rig, &receiver.url, json!({"server_id": "b"}))["field"], "secret");
    assert_eq!(import(&rig, "server_id", "b").0, 1);

    rig.put_reward("srv", &receiver.url, json!({"server_id": "b", "secret": "***"}));
    assert_signs_with(&rig, &receiver, "first");
    rig.cli("endpoint set srv --server-id c --secret second");
    assert_signs_with(&rig, &receiver, "second");
}

#[test]
fn only_a_rotation_brings_back_one_of_the_last_ten_secrets() {
    let receiver = Receiver::always(200);
    let mut rig = running();
    rig.put_reward("srv", &receiver.url, json!({"secret": "s0"}));
    for number in 1..=10 {
        rig.cli(&format!("endpoint rotate srv --secret s{number}"));
    }
    rig.stop();
    rig.start();
    let stale = json!({"secret": "s0"});
    for reply in [
        sync(&rig, &receiver.url, stale.clone()).to_string(),
        rig.put_reward("srv", &receiver.url, stale.clone()).to_string(),
        import(&rig, "server_id,url,secret", &format!("srv,{},s9", receiver.url)).1,
    ] {
        assert!(reply.contains("rotated away"), "{reply}");
    }
    assert_signs_with(&rig, &receiver, "s10");
    assert!(!rig.cli("endpoint show srv --json").contains("former"));

    rig.cli("endpoint rotate srv --secret s0");
    assert!(sync(&rig, &receiver.url, stale)["warnings"].is_null());
    assert_signs_with(&rig, &receiver, "s0");
}

#[test]
fn a_save_can_undo_a_save_and_a_sync_only_a_sync() {
    let receiver = Receiver::always(200);
    let rig = running();
    for secret in ["first", "typo", "first", "second"] {
        rig.put_reward("srv", &receiver.url, json!({"secret": secret}));
        assert_signs_with(&rig, &receiver, secret);
    }
    for (given, kept) in [("first", "second"), ("wrong", "wrong"), ("second", "second")] {
        sync(&rig, &receiver.url, json!({"secret": given}));
        assert_signs_with(&rig, &receiver, kept);
    }
}

#[test]
fn a_rotation_by_the_site_ends_the_links_that_could_get_the_new_secret() {
    let rig = running();
    rig.put_reward("srv", "", Value::Null);
    let works = |token: &String| portal(&rig, token, "GET", "endpoint", Value::Null).0 == 200;
    let rights = [all_rights(), json!({"allow": ["setup"]}), json!({})];
    let links = rights.map(|rights| link(&rig, "srv", rights));
    assert_eq!(portal(&rig, &links[0], "POST", "rotate", Value::Null).0, 200);
    assert_eq!(links.each_ref().map(works), [true, true, true]);
    rig.api("POST", "endpoints/srv/rotate", Value::Null);
    assert_eq!(links.each_ref().map(works), [false, false, true]);
}

#[test]
fn a_second_reward_endpoint_for_a_server_is_warned_of() {
    let rig = running();
    let url = "http://127.0.0.1:9/";
    assert!(rig.put_reward("srv", url, Value::Null)["warning"].is_null());
    let second = json!({"protocol": "mmolove-reward", "server_id": "srv", "url": url});
    let set = json!({"endpoints": {"srv": second, "twin": second}});
    for reply in [
        rig.api("PUT", "endpoints?dry_run=true", set).1["warnings"].to_string(),
        rig.api("PUT", "endpoints/twin", second).1["warning"].to_string(),
    ] {
        assert!(reply.contains("srv and twin have one server_id"), "{reply}");
    }
    assert!(sync(&rig, url, Value::Null)["warnings"].is_null());
}

#[test]
fn a_whole_number_may_have_a_decimal_point() {
    let rig = running();
    assert_eq!(rig.put_reward("srv", "", json!({"concurrency": 8.0}))["concurrency"], 8);
    let (_, reply) = rig.api("PATCH", "endpoints/srv", json!({"concurrency": 8.5}));
    assert!(reply["hint"].as_str().unwrap().starts_with("use a whole number"), "{reply}");
}
