//! A site's export of its servers, through `endpoint import`.

use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

const HEADER: &str = "name,protocol,server_id,url,secret,notes\n";

fn rig() -> Rig {
    let mut rig = Rig::new();
    rig.configure(FOR_OWNERS);
    rig
}

fn row(name: &str, secret: &str, notes: &str) -> String {
    format!("{name},mmolove-reward,{name},https://play.example.com/,{secret},{notes}\n")
}

fn import(rig: &Rig, file: impl AsRef<[u8]>, flags: &str) -> (i32, String) {
    rig.write("servers.csv", file);
    rig.try_cli(&format!("endpoint import servers.csv {flags}"))
}

#[test]
fn a_stray_quote_prunes_nothing() {
    let rig = rig();
    let file = |note| {
        [
            HEADER.into(),
            row("a", "s", ""),
            row("b", "s", ""),
            row("c", "s", note),
            row("d", "s", ""),
        ]
        .concat()
    };
    assert_eq!(import(&rig, file("fine"), "").0, 0);
    let (code, output) = import(&rig, file("\"oops"), "--prune");
    assert!(code == 1 && output.contains("line 4") && output.contains("quote"), "{output}");
    assert_eq!(brief(&rig.json("endpoint list"), "name"), ["a", "b", "c", "d"]);
}

#[test]
fn every_bad_row_is_named_in_one_run() {
    let rig = rig();
    let rows = [
        row("good", "t0p-secret", ""),
        row("a", "null", ""),
        row("b", "t0p-secret", "").replace("https", "htps"),
        row("", "t0p-secret", ""),
        row("good", "t0p-secret", ""),
        row("c", "t0p-secret", "").replace("mmolove-reward", "mmolove"),
    ];
    let (code, output) = import(&rig, HEADER.to_owned() + &rows.concat(), "");
    let causes = ["no value", "http://", "no name", "given twice", "protocol"];
    for (line, cause) in (3..).zip(causes) {
        let mut errors = output.lines().filter(|it| it.contains(&format!("line {line}: ")));
        assert!(errors.any(|it| it.contains(cause)), "line {line}: {output}");
    }
    assert!(code == 1 && output.contains("5 bad entries") && !output.contains("t0p"), "{output}");
    assert!(rig.json("endpoint list").is_empty());
}

#[test]
fn a_sites_own_table_is_read_with_its_columns_and_its_escapes() {
    let receiver = Receiver::always(200);
    let rig = rig();
    let file = format!(
        "id\tgame\tprotocol\turl\tcallback_url\tcallback_key\tpassword\n\
        42\trust\tmmolove-reward\thttps://www.example.com/\t{}\tab\\\\cd\\n\t\\N\n",
        receiver.url
    );
    let flags = "--map server_id=id --map url=callback_url";
    let (code, output) = import(&rig, &file, flags);
    assert!(code == 1 && output.contains("--map secret=callback_key"), "{output}");
    let flags = format!("{flags} --map secret=callback_key");
    let (code, output) = import(&rig, &file, &format!("{flags} --dry-run"));
    assert!(code == 1 && output.contains("--unescape") && output.contains("`game`"), "{output}");
    assert_eq!(import(&rig, &file, &format!("{flags} --unescape --ignore game")).0, 0);
    rig.cli("test 42");
    assert!(receiver.requests()[0].is_signed_with(r"ab\cd"));
}

#[test]
fn a_quoted_secret_keeps_its_space() {
    let receiver = Receiver::always(200);
    let rig = rig();
    let row = row("a", "\"abc \"", "").replace("https://play.example.com/", &receiver.url);
    let (code, output) = import(&rig, HEADER.to_owned() + &row, "");
    assert!(code == 0 && output.contains("ends with a space"), "{output}");
    rig.cli("test a");
    assert!(receiver.requests()[0].is_signed_with("abc "));
}

#[test]
fn a_dry_run_warns_of_an_owners_edit_that_would_be_undone() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let file = [HEADER.into(), row("a", "s", ""), row("b", "s", "")].concat();
    assert_eq!(import(&rig, &file, "").0, 0);
    let moved = json!({"url": "http://127.0.0.1:1/"});
    assert_eq!(
        portal(&rig, &link(&rig, "a", all_rights()), "PATCH", "endpoint", moved.clone()).0,
        200
    );
    assert_eq!(rig.api("PATCH", "endpoints/b", moved).0, 200);
    let (_, output) = import(&rig, &file, "--dry-run");
    let warnings: Vec<_> = output.lines().filter(|line| line.starts_with("warning")).collect();
    assert_eq!(warnings, ["warning: endpoints.a: this replaces the url that its owner has set"]);
}

#[test]
fn a_span_of_two_units_is_one_gap_or_an_error() {
    let mut rig = Rig::new();
    rig.configure("");
    for (list, expected) in [
        (r#"["1m","1h 30m"]"#, Some("1m 90m")),
        ("['1m', '1h 30m']", Some("1m 90m")),
        (r#"{1m,"1h 30m"}"#, Some("1m 90m")),
        ("1m, 1h 30m", Some("1m 90m")),
        ("1 min; 5 min", Some("1m 5m")),
        ("1m 5m 5m", Some("1m 5m 5m")),
        ("1m 1h 30m", None),
        ("1h 30m", None),
        (r#""1m 5m 30m""#, Some("1m 5m 30m")),
        (r#""1m" 5m 10m"#, Some("1m 5m 10m")),
        ("[5m 1m]", None),
        ("5m 1m,", None),
        ("1 min 5 min", None),
    ] {
        let cell = list.replace('"', "\"\"");
        rig.write("a.csv", format!("name,protocol,schedule\nimported,bluvo,\"{cell}\""));
        let mut set = rig.command("endpoint set typed --protocol bluvo");
        set.arg(format!("schedule={list}"));
        for (name, mut command) in
            [("imported", rig.command("endpoint import a.csv")), ("typed", set)]
        {
            let output = command.output().unwrap();
            let Some(expected) = expected else {
                assert!(
                    String::from_utf8_lossy(&output.stderr).contains("one gap or two"),
                    "{list}"
                );
                continue;
            };
            let shown = rig.json(&format!("endpoint show {name}"));
            assert_eq!(shown[0]["schedule"], Value::from_iter(expected.split(' ')), "{list}");
        }
    }
}
