use std::io::Write;

use flate2::{Compression, write::GzEncoder, write::ZlibEncoder};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::time::UnixMillis;

const ARRIVAL: UnixMillis = UnixMillis(1_780_300_000_000);
const LIMIT: usize = 4096;
pub const VOTE: &str = r#"{"event":"heart.counted","server_id":"srv-1","username":"Zoë","heart_id":"h-1","period":"2026-06","streak_day":7}"#;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

fn read_with(bytes: impl AsRef<[u8]>, mapping: &FieldMapping) -> Result<ParsedEvent, ParseError> {
    let origin = MessageOrigin::new("q", ARRIVAL);
    parse(&RawMessage { origin, bytes: bytes.as_ref().into() }, mapping, LIMIT, || "minted".into())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Event, ParseError> {
    read_with(bytes, &FieldMapping::default()).map(|parsed| parsed.event)
}

pub fn event(text: &str) -> Event {
    read(text).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn an_events_size_counts_each_field_that_has_no_bound() {
    for key in ["data", "content_id"] {
        let mut message = serde_json::json!({"type": "a.b", "data": {}});
        message[key] = "x".repeat(3000).into();
        assert!(event(&message.to_string()).size() > 3000, "{key}");
    }
}

#[test]
fn wrappings_do_not_change_the_event() {
    let quoted = |text: &str| serde_json::to_string(text).unwrap();
    let utf16: Vec<u8> = VOTE.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::default());
    zlib.write_all(VOTE.as_bytes()).unwrap();
    let forms = [
        format!("\u{feff}{VOTE}").into_bytes(),
        format!("\r\n {VOTE}\r\n\0").into_bytes(),
        quoted(VOTE).into_bytes(),
        quoted(&quoted(VOTE)).into_bytes(),
        gzip(VOTE.as_bytes()),
        gzip(&utf16),
        zlib.finish().unwrap(),
        utf16,
    ];
    for form in forms {
        assert_eq!(read(&form).unwrap(), event(VOTE));
    }
}

#[test]
fn loose_types_become_the_contracts() {
    let loose = r#"{"event":" Heart.Counted ","server_id":12,"username":12345678901234567890123,"ip":"x",
        "heart_id":"5D41A7C2-90BE-4F63-8A17-C3E2F6B04D98","period":"2026-6","streak_day":"7"}"#;
    assert_eq!(
        event(loose).data(ARRIVAL),
        r#"{"event":"heart.counted","server_id":"12","username":"12345678901234567890123","heart_id":"5d41a7c2-90be-4f63-8a17-c3e2f6b04d98","period":"2026-06","timestamp":1780300000,"streak_day":7}"#
    );
}

#[test]
fn an_unknown_streak_is_left_out() {
    for streak in ["0", "null", "\"\"", "false", "-1", "0.0"] {
        let vote = event(&VOTE.replace(":7}", &format!(":{streak}}}")));
        assert!(!vote.data(ARRIVAL).contains("streak_day"), "{streak}");
    }
}

#[test]
fn a_missing_period_is_the_month_of_the_event_else_of_its_arrival() {
    let period = |timestamp: &str| {
        let text = VOTE.replace(r#""period":"2026-06""#, &format!(r#""timestamp":{timestamp}"#));
        let Kind::Vote(vote) = event(&text).kind else { panic!() };
        vote.period
    };
    for january in [
        "1767225600",
        "1767225600000",
        "\"1767225600\"",
        "1767225600.5",
        "\"2025-12-31T23:30:00-01:00\"",
    ] {
        assert_eq!(period(january), "2026-01");
    }
    assert_eq!([period("null"), period("0")], ["2026-06", "2026-06"]);
}

#[test]
fn usernames_stay_as_typed() {
    for name in ["Zoë😊", "Ab 66", " x ", "\"; drop", "<b>", "007"] {
        let vote = event(&VOTE.replace("\"Zoë\"", &serde_json::to_string(name).unwrap()));
        let body: serde_json::Value = serde_json::from_str(&vote.data(ARRIVAL)).unwrap();
        assert_eq!(body["username"], name);
    }
    assert_eq!(event(&VOTE.replace("Zoë", "  ")).username(), None);
}

#[test]
fn each_refusal_names_its_cause() {
    let registered = r#"{"event":"registered","token":"t","server_id":"s","server_event_id":"e"}"#;
    let cases: Vec<(Vec<u8>, &str)> = vec![
        ("".into(), "empty"),
        ("vote!".into(), "not JSON"),
        (b"{\"a\":\"\xeb\"}".into(), "not UTF-8"),
        ("[1]".into(), "an array"),
        ("\"hi\"".into(), "a string"),
        ("{}".into(), "names no event"),
        (gzip(VOTE.as_bytes())[..30].into(), "compressed"),
        (gzip(&[b' '; LIMIT + 1]), "larger than 4096"),
        (vec![b' '; LIMIT + 1], "larger than 4096"),
        (
            format!(r#"{{"type":"a","data":{}{}}}"#, "[".repeat(128), "]".repeat(128)).into(),
            "nested",
        ),
        (VOTE.replace("h-1", " ").into(), "`heart_id` is missing"),
        (VOTE.replace("\"Zoë\"", "NaN").into(), "`username` is NaN"),
        (VOTE.replace("\"Zoë\"", "{}").into(), "`username` is an object"),
        (VOTE.replace('}', r#","username":"Al"}"#).into(), "`username` appears twice"),
        (r#"{"type":"a\r\nX: y"}"#.into(), "control characters"),
        (r#"{"type":"a","data":[1,-Infinity]}"#.into(), "holds -Infinity"),
        (
            br#"O:36:\"Symfony\\Component\\Messenger\\Envelope\":2:{"#.into(),
            "Symfony Messenger's own",
        ),
        ("TzozNjpcIlN5bWZvbnlcXENvbXBvbmVudFxcTWVzc2VuZ2Vy".into(), "symfony_serializer"),
        (r#"a:1:{s:5:"event";s:13:"heart.counted";}"#.into(), "PHP's serialize()"),
        ([&[0, 0, 0, 2][..], b"{}"].concat().repeat(2), "a batch of Spring"),
        ([&[0, 0, 1, 44][..], VOTE.as_bytes()].concat(), "a batch of Spring"),
        (b"\xac\xed\x00\x05sr\x00\x14com.example.VoteCast".into(), "Java's serialiser"),
        (gzip(b"\xac\xed\x00\x05sr"), "Java's serialiser"),
        (b"BZh91AY&SY\x8d\x1e".into(), "bzip2"),
        (b"\x28\xb5\x2f\xfd\x04\x58".into(), "zstd"),
        (b"\x80\x04\x95\x10\x00".into(), "pickle"),
        (b"\x81\xa5event\xa1x".into(), "MessagePack"),
        (
            VOTE.replace("\"h-1\"", r#"{"__type__":"base64","__value__":"/w=="}"#).into(),
            "an object",
        ),
        (registered.into(), "`referee_identity` is missing"),
        (registered.replace("\"t\"", "\" \"").into(), "`token` is missing"),
    ];
    for (bytes, cause) in cases {
        let error = read(&bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error:?} should say {cause:?}");
    }
}

#[test]
fn a_format_with_no_mark_is_named_by_its_content_type() {
    let mut origin = MessageOrigin::new("q", ARRIVAL);
    origin.set_property("content_type".into(), "application/x-protobuf");
    let read = |bytes: &[u8]| {
        let raw = RawMessage { origin: origin.clone(), bytes: bytes.into() };
        parse(&raw, &FieldMapping::PLAIN, LIMIT, String::new)
    };
    assert!(read(b"\x0a\x04Mira").unwrap_err().to_string().contains("Protocol Buffers"));
    assert_eq!(read(VOTE.as_bytes()).unwrap().event, event(VOTE));
}

#[test]
fn an_id_is_taken_out_of_the_object_that_gives_its_type() {
    for (wrapped, id) in [
        (
            r#"{"__type__":"uuid","__value__":{"hex":"5d41a7c290be4f638a17c3e2f6b04d98"}}"#,
            "5d41a7c2-90be-4f63-8a17-c3e2f6b04d98",
        ),
        (r#"{"__type__":"decimal","__value__":"42"}"#, "42"),
        (r#"{"$oid":"665b0e5f9c1d4a0012ab34cd"}"#, "665b0e5f9c1d4a0012ab34cd"),
        (r#"{"$numberLong":"812345678901234567"}"#, "812345678901234567"),
    ] {
        let vote = event(&VOTE.replace("\"h-1\"", wrapped).replace("\"srv-1\"", wrapped));
        assert_eq!((vote.id.as_str(), vote.server_id.as_deref()), (id, Some(id)));
    }
}

#[test]
fn a_referral_is_trimmed_and_keeps_its_own_time() {
    let text = r#"{"test":"true","ts":"1700000000","event":"registered","token":" t ","server_id":"s","server_event_id":5,"referee_identity":"Al","x":1}"#;
    assert_eq!(
        event(text).data(ARRIVAL),
        r#"{"event":"registered","token":"t","server_id":"s","server_event_id":"5","referee_identity":"Al","ts":1700000000,"test":true}"#
    );
}

#[test]
fn pointers_and_a_default_name_read_another_producers_json() {
    let pointers = [("heart_id", "/vote/id"), ("username", "/who/0/a~1b"), ("period", "/absent")];
    let mapping = FieldMapping {
        default_event: Some("heart.counted".into()),
        fields: pointers
            .map(|(field, path)| (field.into(), FieldSource::parse(path).unwrap()))
            .into(),
        ..FieldMapping::default()
    };
    let text = r#"{"vote":{"id":"h-1"},"who":[{"a/b":"Zoë"}],"server_id":"srv-1","period":"2026-06","streak_day":7}"#;
    assert_eq!(read_with(text, &mapping).unwrap().event, event(VOTE));
}

#[test]
fn an_optional_field_that_cannot_be_read_is_left_out_and_reported() {
    let plain = r#"{"event":"heart.counted","server_id":"s","username":"Al","heart_id":"h"}"#;
    let referral = r#"{"event":"qualified","token":"t","server_id":"s","server_event_id":"e"}"#;
    let other = r#"{"type":"a.b","data":1}"#;
    for (clean, extra, warning) in [
        (plain, r#""streak_day":"n/a""#, "`streak_day` is `n/a`"),
        (plain, r#""streak_day":1,"streak_day":2"#, "appears twice"),
        (plain, r#""streak_day":NaN"#, "is NaN"),
        (plain, r#""period":"06/07""#, "YYYY-MM"),
        (plain, r#""period":"0001-01""#, "YYYY-MM"),
        (plain, r#""timestamp":"01/02/2026""#, "RFC 3339"),
        (plain, r#""first_heart":7"#, "true or false"),
        (plain, r#""loyalty_level":"gold""#, "whole number"),
        (referral, r#""ts":{}"#, "`ts` is an object"),
        (referral, r#""test":"perhaps""#, "true or false"),
        (other, r#""timestamp":"01/02/2026""#, "RFC 3339"),
        (other, r#""server_id":[]"#, "`server_id` is an array"),
    ] {
        let mut untidy = event(&clean.replace('}', &format!(",{extra}}}")));
        let warnings = std::mem::take(&mut untidy.warnings);
        assert!(warnings.len() == 1 && warnings[0].contains(warning), "{extra}: {warnings:?}");
        assert_eq!(untidy, event(clean), "{extra}");
    }
}

#[test]
fn what_a_vote_does_not_need_changes_nothing() {
    for extra in [
        r#""captcha_score":NaN,"x":[Infinity,-Infinity],"note":"NaN""#,
        r#""content_type":"application/json""#,
        r#""content_type":"vote","type":{}"#,
        r#""timestamp":"0001-01-01T00:00:00Z""#,
        r#""timestamp":"1999-12-31T00:00:00Z""#,
    ] {
        let text = VOTE.replace(r#""period":"2026-06""#, extra);
        assert_eq!(event(&text), event(&VOTE.replace("period", "unused")), "{extra}");
    }
    assert_eq!(event(r#"{"type":"a.b","content_type":"text/json","data":1,"x":NaN}"#).name, "a.b");
    assert_eq!(event(r#"{"event":"registered","content_type":"user"}"#).name, "user.registered");
}

#[test]
fn a_votes_keys_may_be_in_any_style_and_its_bonuses_keep_the_contracts_order() {
    let text = r#"{"LoyaltyLevel":0,"monthlyStreak":"3","account-linked":0,"FIRST_HEART":"True","streakMilestone":1,
        "Event":"heart.counted","ServerID":"s","UserName":"Al","heartId":"h"}"#;
    assert_eq!(
        event(text).data(ARRIVAL),
        r#"{"event":"heart.counted","server_id":"s","username":"Al","heart_id":"h","period":"2026-06","timestamp":1780300000,"streak_milestone":true,"first_heart":true,"account_linked":false,"monthly_streak":3,"loyalty_level":0}"#
    );
}

#[test]
fn the_properties_may_say_how_the_body_is_encoded() {
    let mut deflate = flate2::write::DeflateEncoder::new(Vec::new(), Compression::default());
    deflate.write_all(VOTE.as_bytes()).unwrap();
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::default());
    zlib.write_all(VOTE.as_bytes()).unwrap();
    let latin_1: Vec<u8> = VOTE.chars().map(|letter| letter as u8).collect();
    for (property, value, bytes) in [
        ("content_encoding", "deflate", deflate.finish().unwrap()),
        ("content_encoding", "Deflate", zlib.finish().unwrap()),
        ("content_encoding", "deflate", VOTE.into()),
        ("content_encoding", "ISO-8859-1", latin_1.clone()),
        ("content_type", "application/json; charset=\"latin1\"", latin_1),
    ] {
        let mut origin = MessageOrigin::new("q", ARRIVAL);
        origin.set_property(property.into(), value);
        let parsed = parse(&RawMessage { origin, bytes }, &FieldMapping::PLAIN, LIMIT, String::new);
        assert_eq!(parsed.unwrap().event, event(VOTE), "{value}");
    }
}

#[test]
fn a_bare_id_is_not_the_events_id() {
    let parsed = read_with(r#"{"type":"a.b","id":4}"#, &FieldMapping::default()).unwrap();
    assert_eq!((parsed.event.id.as_str(), parsed.id_is_generated), ("minted", true));
    assert_eq!(parsed.event.data(ARRIVAL), r#"{"type":"a.b","id":4}"#);
    assert_eq!(event(r#"{"type":"a.b","eventId":4}"#).id, "4");
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn damage_gives_a_refusal_or_valid_json(edits in prop::collection::vec((0..VOTE.len(), any::<u8>()), 1..4)) {
        let mut bytes = VOTE.as_bytes().to_vec();
        for (at, byte) in edits {
            bytes[at] = byte;
        }
        if let Ok(event) = read(&bytes) {
            prop_assert!(serde_json::from_str::<&serde_json::value::RawValue>(&event.data(ARRIVAL)).is_ok());
        }
    }
}
