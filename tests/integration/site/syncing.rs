//! A sync or an import that has bad rows, removes endpoints, or is too large.

use std::io::Write;

use crate::support::*;

fn running() -> Rig {
    Rig::running(&format!("{ADMIN}{FOR_OWNERS}"))
}

fn entry(server: &str, url: &str) -> Value {
    json!({"protocol": "mmolove-reward", "server_id": server, "url": url})
}

fn urls(rig: &Rig) -> Vec<String> {
    brief(&rig.json("endpoint list"), "name url")
}

#[test]
fn a_bad_entry_leaves_its_endpoint_as_it_was_and_the_rest_is_applied() {
    let rig = running();
    for name in ["bad", "good", "gone"] {
        rig.put_reward(name, "http://127.0.0.1:9/a", Value::Null);
    }
    let set = json!({"endpoints": {"bad": entry("bad", "http://10.0.0.1/"), "good": entry("good", "http://127.0.0.1:9/b"), "odd": 7}});
    assert_eq!(rig.api("PUT", "endpoints", set.clone()).0, 400);
    let (_, reply) = rig.api("PUT", "endpoints?skip_invalid=true", set);
    assert_eq!(brief(reply["invalid"].as_array().unwrap(), "endpoint field"), ["bad url", "odd -"]);
    assert!(reply["invalid"][0]["error"].as_str().unwrap().contains("not public"));
    assert_eq!(urls(&rig), ["bad http://127.0.0.1:9/a", "good http://127.0.0.1:9/b"]);
}

#[test]
fn an_import_guesses_neither_between_two_rows_of_one_name_nor_whose_a_damaged_row_is() {
    let rig = running();
    for name in ["1", "2", "42"] {
        rig.put_reward(name, "http://127.0.0.1:9/a", Value::Null);
    }
    let rows =
        ["1", "2", "2", "42.0"].map(|id| format!("{id},mmolove-reward,http://127.0.0.1:9/b\n"));
    rig.write("set.csv", format!("server_id,protocol,url\n{}", rows.concat()));
    let (code, output) = rig.try_cli("endpoint import set.csv --prune --skip-invalid");
    assert!(
        code == 0 && output.contains("1 updated, 0 removed, 0 unchanged, 3 skipped"),
        "{output}"
    );
    assert!(
        output.contains("set.csv, line 5: `server_id`") && output.contains("nothing was removed")
    );
    assert_eq!(
        urls(&rig),
        ["1 http://127.0.0.1:9/b", "2 http://127.0.0.1:9/a", "42 http://127.0.0.1:9/a"]
    );
}

#[test]
fn a_sync_can_cancel_what_waits_for_the_endpoints_that_it_removes() {
    let rig = running();
    let names = ["a", "b", "c", "d"];
    for name in names {
        rig.put_reward(name, "http://127.0.0.1:9/", Value::Null);
        rig.cli(&format!("pause {name}"));
    }
    rig.publish(names.map(|name| vote_for(name, name, "Al")));
    rig.wait_for(4, "pending");
    let set = json!({"endpoints": {"a": entry("a", "http://127.0.0.1:9/"), "b": 7}});
    rig.api("PUT", "endpoints?skip_invalid=true&cancel=true&dry_run=true", set.clone());
    let (_, reply) = rig.api("PUT", "endpoints?skip_invalid=true&cancel=true", set);
    assert_eq!(reply["cancelled"], 2);
    assert_eq!(sorted(brief(&rig.json("deliveries --reason cancelled"), "endpoint")), ["c", "d"]);

    rig.write("set.csv", "server_id,protocol\na,mmolove-reward\n");
    assert!(rig.cli("endpoint import set.csv --prune --cancel").contains("cancelled 1 delivery"));
}

#[test]
fn a_sync_waits_while_another_ones_body_arrives() {
    let rig = running();
    let address = rig.admin().trim_start_matches("http://").trim_end_matches('/').to_owned();
    let begin = |length: usize| {
        let mut stream = std::net::TcpStream::connect(&address).unwrap();
        let head = format!(
            "PUT /api/endpoints HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {length}\r\n\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream.set_write_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
        stream
    };
    // More than the sockets can buffer.
    let spaces = vec![b' '; 48 << 20];
    let mut first = begin(spaces.len() + 1);
    first.write_all(&spaces).unwrap();
    assert!(begin(spaces.len()).write_all(&spaces).is_err(), "the second body was read too");
    drop(first);
    assert_eq!(rig.api("PUT", "endpoints", json!({"endpoints": {}})).0, 200);
}

#[test]
fn an_import_that_is_too_large_is_refused_before_it_is_read() {
    let rig = running();
    std::fs::File::create(rig.path("huge.csv")).unwrap().set_len(250 << 20).unwrap();
    let (code, output) = rig.try_cli("endpoint import huge.csv");
    assert!(code == 1 && output.contains("larger than 64 MiB"), "{output}");
}

#[test]
fn a_comment_in_json_is_named() {
    let rig = running();
    for text in ["// servers\n[{\"protocol\": \"bluvo\"}]", "[\n  // servers\n  {}]", "/* a */\n{}"]
    {
        rig.write("set.json", text);
        let (code, output) = rig.try_cli("endpoint import set.json");
        assert!(code == 1 && output.contains("comment"), "{output}");
    }
}
