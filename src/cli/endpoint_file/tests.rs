use serde_json::{Value, json};

use super::*;

const HEADER: &str = "name,protocol,server_id,url,secret,notes\n";

#[derive(Debug)]
struct Outcome {
    endpoints: Value,
    errors: String,
    warnings: String,
}

fn read_with(bytes: impl AsRef<[u8]>, columns: &ColumnOptions, escapes: Backslashes) -> Outcome {
    let mut outcome = Outcome { endpoints: json!({}), errors: "".into(), warnings: "".into() };
    let file = match read(bytes.as_ref(), columns, escapes) {
        Ok(file) => file,
        Err(problem) => return Outcome { errors: problem.to_string(), ..outcome },
    };
    outcome.warnings = file.warnings.join("\n");
    for entry in file.entries {
        match entry.settings {
            Ok(mut settings) => {
                settings.retain(|_, it| !it.is_null());
                outcome.endpoints[entry.name] = settings.into();
            }
            Err(problem) => outcome.errors += &format!("{}: {problem}\n", entry.place),
        }
    }
    outcome
}

fn read_plain(bytes: impl AsRef<[u8]>) -> Outcome {
    read_with(bytes, &ColumnOptions::default(), Backslashes::AreText)
}

fn one_row(server_id: &str, secret: &str) -> String {
    format!("{HEADER}a,claim,{server_id},,{secret},\n")
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, words: &str) {
    let outcome = read_plain(&bytes);
    assert!(outcome.errors.contains(words), "{}: {outcome:?}", bytes.as_ref().escape_ascii());
}

#[test]
fn every_usual_export_gives_the_same_endpoints() {
    let expected =
        json!({"zoë": {"server_id": "007", "verified": false, "schedule": ["1m", "5m"]}});
    let utf16: Vec<u8> =
        "\u{feff}name\tserver_id\tverified\tschedule\r\nzoë\t007\tFALSE\t1m 5m\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
    for bytes in [
        "name,server_id,verified,schedule,url\nzoë,007,f,\"{1m,5m}\",NULL\n".as_bytes(),
        "sep=;\r\n\"Our servers;;;\r\n;;;\r\nName;Server ID;VERIFIED;Schedule\r\n\r\nzoë;\"=\"\"007\"\"\";FALSCH;1m,5m\r\n;;;\r\n".as_bytes(),
        "\u{feff}name, serverId, verified, schedule\rzoë, \"007\", no, \"1m, 5m\"\r".as_bytes(),
        " name | server_id | verified | schedule\n------+----\n zoë | 007 | f | {1m,5m}\n(1 row)\n".as_bytes(),
        "|name|server_id|verified|schedule|\n|:--|--:|-|-|\n|zoë|=\"007\"|0|1m 5m|".as_bytes(),
        ",name,\"a\nnote\",server_id,verified,schedule\n0,zoë,\"a, \"\"b\"\"\nc\",007,n,1m 5m".as_bytes(),
        "notes\tname\tserver_id\tverified\tschedule\n\"Best\" one\tzoë\t007\t0\t1m 5m".as_bytes(),
        &utf16,
        r#"[{"Name": "zoë", "server_id": "007", "verified": "0", "schedule": "[\"1m\",\"5m\"]"}]"#.as_bytes(),
        r#"{"name": "zoë", "server_id": "007", "verified": false, "schedule": ["1m", "5m"]}"#.as_bytes(),
        format!(r#"{{"endpoints": {expected}}}"#).as_bytes(),
    ] {
        let outcome = read_plain(bytes);
        assert_eq!(outcome.endpoints, expected, "{}: {outcome:?}", bytes.escape_ascii());
    }
}

#[test]
fn a_stray_quote_drops_no_row() {
    for last_note in ["fine", "\"a, b\"", "12\"", "say \"hi\""] {
        for end in ["\n", "\r\n", "\r"] {
            let rows = format!("a,claim,1,,s,\nb,claim,2,,s,\"oops\nc,claim,3,,s,{last_note}\n");
            assert_refused(format!("{HEADER}{rows}").replace('\n', end), "line 3 has a");
        }
    }
    assert_refused(format!("{HEADER}a,claim,1,,\"cut sh"), "line 2");
    assert_refused("name,protocol,\"notes\na,claim,12\"\nb,claim,\n", "line 1 has a quote");
}

#[test]
fn a_sites_own_text_is_not_taken_for_an_entry_or_a_fence() {
    let note = "\"Join us!\nforum, Discord, TeamSpeak\n```\n/vote\n```\"";
    let outcome = read_plain(format!("name,protocol,server_id,url,discord\na,claim,1,,{note}\n"));
    assert_eq!(outcome.endpoints, json!({"a": {"protocol": "claim", "server_id": "1"}}));
}

#[test]
fn no_entry_above_the_header_is_taken_for_a_title() {
    assert_refused(format!("a,claim,1,,s,\n{HEADER}b,claim,2,,s,\n"), "line 1 has an entry");
    assert_refused(one_row("1", "s").replace('\n', "\u{2028}"), "LF or CRLF");
}

#[test]
fn a_word_for_no_value_is_no_secret() {
    for word in ["null", "<null>", "NA", "#N/A", "None", "(NULL)", "NaN", "\"undefined\""] {
        assert_refused(one_row("1", word), "line 2: `secret` is a word for no value");
    }
    assert_refused(r#"{"name": "a", "secret": "null"}"#, "entry 1: `secret` is a word");
}

#[test]
fn an_id_that_a_spreadsheet_has_changed_is_refused() {
    for id in ["42.0", "\"42,00\"", "8.12346E+17", "1e+17", "8.1E17"] {
        assert_refused(one_row(id, "s"), "line 2: `server_id` is a number that has");
    }
}

#[test]
fn a_secret_a_url_or_an_id_is_never_guessed_at() {
    for key in ["secret", "url", "server_id", "key_id"] {
        let row = |cell: &[u8]| [format!("name,{key}\na,").as_bytes(), cell].concat();
        assert_refused(row(b"\xef\xe0\xf0\xee\xeb\xfc"), "save the file as UTF-8");
        for escape in [r"ab\\cd", r"abcd\n", r"abcd\"] {
            assert_refused(row(escape.as_bytes()), "--unescape");
        }
    }
}

#[test]
fn a_value_that_may_have_been_changed_is_kept_with_a_warning() {
    for (text, key, value, words) in [
        (one_row("NA", "s"), "server_id", "NA", "no value"),
        (one_row("\"1,234\"", "s"), "server_id", "1,234", "separators"),
        (one_row("'007", "s"), "server_id", "'007", "quote"),
        (one_row("1", r"ab\cd"), "secret", r"ab\cd", "--unescape"),
        ("name,message\na,one\\ntwo".into(), "message", r"one\ntwo", "--unescape"),
        (one_row("1", "abc "), "secret", "abc", "spaces"),
        (one_row("1", "a\u{fffd}c"), "secret", "a\u{fffd}c", "U+FFFD"),
        ("name,protocol,url\na,bluvo,".into(), "protocol", "bluvo", "`url` is missing"),
        (one_row("1", "??????"), "secret", "??????", "lost letters"),
        (one_row("812345678901235000", "s"), "server_id", "812345678901235000", "rounded"),
        ("name,key_id\na,1.0".into(), "key_id", "1.0", "decimals"),
        (one_row("1", "ab,cd"), "secret", "ab", "cells"),
        (format!("{HEADER}a,claim,1,,ab"), "secret", "ab", "cells"),
    ] {
        let outcome = read_plain(&text);
        assert_eq!(outcome.endpoints["a"][key], value, "{text}");
        let mut warnings = outcome.warnings.lines();
        assert!(warnings.any(|it| it.starts_with("line 2: ") && it.contains(words)), "{outcome:?}");
    }
    let western = read_plain(b"name,message\na,Zo\xeb");
    assert!(western.endpoints["a"]["message"] == "Zoë" && western.warnings.contains("not UTF-8"));
    assert!(read_plain(r#"{"server_id": "42.0"}"#).warnings.contains("decimals"));
    assert!(read_plain(r#"{"0": {"name": "a"}}"#).warnings.contains("another name"));
}

#[test]
fn an_ordinary_value_gets_no_warning() {
    for value in ["12e34", "1.8", "007", "na-east", "\"a\"\"b\"", "812345678901234567", "10.0.0.1"]
    {
        let outcome = read_plain(one_row(value, value));
        assert_eq!(outcome.errors + &outcome.warnings, "", "{value}");
    }
    assert_eq!(read_plain(one_row("1", "\"abc \"")).endpoints["a"]["secret"], "abc ");
}

#[test]
fn backslash_escapes_are_read_when_asked_for() {
    assert_refused(one_row("1", r#""ab\"cd""#), "--unescape");
    for (cell, secret) in [
        (r"ab\\cd", json!(r"ab\cd")),
        (r#""ab\"cd""#, json!("ab\"cd")),
        (r#""ab\"""cd\\""#, json!("ab\"\"cd\\")),
        (r"ab\,cd\n", json!("ab,cd\n")),
        (r"\N", Value::Null),
    ] {
        let outcome =
            read_with(one_row("1", cell), &ColumnOptions::default(), Backslashes::AreEscapes);
        assert_eq!(outcome.endpoints["a"]["secret"], secret, "{cell}");
        assert_eq!(outcome.errors + &outcome.warnings, "", "{cell}");
    }
}

#[test]
fn the_rows_are_found_inside_a_database_tools_json() {
    let row = r#"{"name": "a", "protocol": "claim", "tags": [{"x": 1}]}"#;
    let table = format!(r#"{{"type": "table", "name": "t", "database": "d", "data": [ {row}]}}"#);
    let top = r#"{"type": "header", "version": "5.2.1"}, {"type": "database", "name": "d"}"#;
    for text in [
        row.to_owned(),
        format!(r#"{{"servers": [{row}]}}"#),
        format!(r#"{{"table": "t", "columns": [{{"name": "url"}}], "rows": [{row}]}}"#),
        format!("[{top}, {table}]"),
    ] {
        assert_eq!(read_plain(&text).endpoints, json!({"a": {"protocol": "claim"}}), "{text}");
    }
    assert_eq!(read_plain(r#"{"rows": [{"server_id": "a"}]}"#).endpoints["a"]["server_id"], "a");
    assert_refused(format!("[{top}, {table}, {table}]"), "more than one list");
}

#[test]
fn a_column_is_left_out_unless_it_may_be_a_key_or_a_secret() {
    for first in ["name", "server_id"] {
        let outcome = read_plain(format!("{first},url,id,game,created_at,api_key\na,b,1,c,d,NULL"));
        assert_eq!((outcome.errors.as_str(), outcome.warnings.lines().count()), ("", 3));
    }
    assert_refused("name,url,verifed,api_token\na,b,no,e", "`api_token`, `verifed`");
}

#[test]
fn a_mapped_column_takes_the_place_of_the_keys_own() {
    let map = ["url=Callback URL", "name=id", "server_id=id", "protocol=kind", "address=ip"];
    let map = map.map(|text| parse_mapping(text).unwrap()).into();
    let options = ColumnOptions { map, ignore: vec!["password".into()] };
    for text in [
        "id,kind,url,callback_url,password,ip\n7,votifier,site,hook,p,x",
        r#"{"rows": [{"id": "7", "kind": "votifier", "url": "site", "callbackUrl": "hook", "ip": "x"}]}"#,
    ] {
        let outcome = read_with(text, &options, Backslashes::AreText);
        let settings =
            json!({"server_id": "7", "protocol": "votifier", "url": "hook", "address": "x"});
        assert_eq!(outcome.endpoints, json!({"7": settings}), "{outcome:?}");
        assert_eq!(outcome.warnings, "the column `url` is not used");
    }
    let outcome = read_with("id,kind,url,ip\n7,claim,site,", &options, Backslashes::AreText);
    assert!(outcome.errors.contains("no column `Callback URL`"), "{outcome:?}");
    assert!(parse_mapping("callback=url").is_err_and(|why| why.contains("url=callback")));
}

#[test]
fn a_refusal_names_its_cause() {
    for (bytes, words) in [
        (&b"a,b\n1,2"[..], "no header"),
        (b"name,url\nx,y,z", "line 2: column 3"),
        (b"name,url\n,y", "line 2: it has no name"),
        (b"name,events\na,System.Object[]", "line 2: `events` is the name of a type"),
        (b"name,url,URL\na,b,c", "two columns for url"),
        (br#"{"name": "a", "secret": "b", "Secret": "c"}"#, "two columns for secret"),
        (b"{}\n{oops", "line 2"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\xff", "xlsx"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"```json\n[]\n```", "line 1 is a Markdown fence"),
        (b"Here:\n```csv\nname,url\na,b\n```", "line 2 is a Markdown fence"),
    ] {
        assert_refused(bytes, words);
    }
    assert_refused(format!("{HEADER}a,{}\n", "é".repeat(200_000)), "line 2 is longer");
}

proptest::proptest! {
    #![proptest_config(crate::event::tests::seeded(500))]

    #[test]
    fn a_quoted_secret_is_read_exactly(secret in "x[a-c ,;|\t\n\"é=]{0,12}x") {
        let quoted = format!("\"{}\"", secret.replace('"', "\"\""));
        assert_eq!(read_plain(one_row("1", &quoted)).endpoints["a"]["secret"], secret);
    }

    #[test]
    fn no_row_is_lost_without_a_word(notes in proptest::collection::vec("[a ,\"\\\\é=]{0,5}", 3)) {
        let row = |(index, note)| format!("n{index},claim,{index},,s,{note}\n");
        let text = HEADER.to_owned() + &notes.iter().enumerate().map(row).collect::<String>();
        for escapes in [Backslashes::AreText, Backslashes::AreEscapes] {
            let outcome = read_with(&text, &ColumnOptions::default(), escapes);
            let count = outcome.endpoints.as_object().unwrap().len();
            assert!(count == 3 || !outcome.errors.is_empty(), "{text}: {outcome:?}");
        }
    }
}
