//! Messages as real frameworks and serialisers write them.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::broker::persistent;
use crate::support::*;

fn block<'a>(recipe: &'a str, language: &str) -> &'a str {
    let rest = recipe.split_once(&format!("```{language}\n")).unwrap_or_default().1;
    rest.split_once("\n```").unwrap_or_default().0
}

#[test]
fn each_recipe_in_the_docs_delivers_its_vote() {
    let recipes: Vec<_> =
        include_str!("../../../docs/producers.md").split("\n### ").skip(1).collect();
    assert_eq!(recipes.len(), 10);
    let receiver = Receiver::always(200);
    let mut rig = Rig::running("");
    for (index, recipe) in recipes.into_iter().enumerate() {
        let id = format!("h{index}");
        let own_id = |text: &str| text.replace("h1", &id).replace('\'', "");
        rig.source_table = block(recipe, "toml").into();
        rig.configure(&reward("s1", &receiver.url, "")).reload();
        rig.write("vote.json", own_id(block(recipe, "json")));
        let publish = format!("publish vote.json {}", own_id(block(recipe, "sh")));
        let plan = &rig.json(&format!("{publish} --dry-run --strict"))[0];
        assert!(!plan["warnings"].to_string().contains("left out"), "{recipe}");
        rig.cli(&publish);
        let vote = receiver.wait_for(index + 1)[index].json();
        assert_eq!(
            brief(&[vote], "event server_id username heart_id"),
            [format!("heart.counted s1 Mira {id}")]
        );
    }
}

#[test]
fn a_skipped_message_is_found_by_its_player_and_the_lines_that_show_prints_read_it() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("s1", &receiver.url, ""));
    let wrapped = r#"[[], {"server_id":"s1","player":"Mira","vote_id":"h1"}, {}]"#;
    let daily = r#"{"type":"daily","server_id":"s1","username":"Mira","heart_id":"h2"}"#;
    let no_server = r#"{"event":"heart.counted","username":"Ida","heart_id":"h3"}"#;
    for (index, message) in [wrapped, daily].into_iter().enumerate() {
        rig.write("vote.json", message);
        rig.source_table.clear();
        rig.configure(&reward("s1", &receiver.url, "")).reload();
        assert_eq!(rig.try_cli("publish vote.json --dry-run --strict").0, 1);
        rig.publish([message]);
        rig.wait_for(index + 1, "skipped");
        let id = rig.json("deliveries --status skipped")[0]["id"].as_str().unwrap().to_owned();
        let shown = rig.cli(&format!("show {id}"));
        rig.source_table =
            shown.split_once(&format!("queue = \"{}\"", rig.queue)).expect(&shown).1.into();
        rig.configure(&reward("s1", &receiver.url, "")).reload();
        rig.cli(&format!("replay {id}"));
        assert_eq!(receiver.wait_for(index + 1)[index].json()["username"], "Mira");
    }
    rig.publish([no_server]);
    rig.wait_for(3, "skipped");
    assert_eq!(brief(&rig.json("log --user ida"), "event_id reason"), ["h3 malformed"]);
}

#[test]
fn the_bonus_fields_survive_a_retry_and_a_replay() {
    let receiver = Receiver::failing_first(2);
    let rig = Rig::running(&reward("s1", &receiver.url, "schedule = ['100ms']"));
    rig.publish([r#"{"event":"heart.counted","server_id":"s1","username":"Mira","heart_id":"h1","loyalty_level":"0",
        "monthly_streak":3,"account_linked":0,"first_heart":"true","streak_milestone":true,"streak_day":7}"#]);
    rig.wait_for(1, "exhausted");
    rig.cli("replay h1");
    for request in receiver.wait_for(3) {
        let end = r#""streak_day":7,"streak_milestone":true,"first_heart":true,"account_linked":false,"monthly_streak":3,"loyalty_level":0}"#;
        assert!(request.body.ends_with(end), "{}", request.body);
    }
}

#[test]
fn nothing_optional_costs_a_reward() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("s1", &receiver.url, ""));
    let vote = |id: &str, more: &str| {
        format!(
            r#"{{"event":"heart.counted","server_id":"s1","username":"Mira","heart_id":"{id}",{more}}}"#
        )
    };
    let cases = [
        (r#""streak_day":"n/a""#, Some("streak_day")),
        (r#""timestamp":"yesterday""#, Some("timestamp")),
        (r#""first_heart":[]"#, Some("first_heart")),
        (r#""timestamp":"0001-01-01T00:00:00Z""#, None),
        (r#""content_type":"application/json""#, None),
        (r#""captcha_score":NaN"#, None),
    ];
    rig.publish(
        cases.iter().enumerate().map(|(index, (more, _))| vote(&format!("h{index}"), more)),
    );
    let mut bare = flate2::write::DeflateEncoder::new(Vec::new(), Default::default());
    bare.write_all(vote("bare", r#""a":1"#).as_bytes()).unwrap();
    let deflated = persistent().with_content_encoding("deflate".into());
    rig.broker.publish(&rig.queue, [bare.finish().unwrap()], &deflated);
    rig.wait_for(cases.len() + 1, "delivered");

    for request in receiver.requests() {
        let body = request.json();
        let sent = jiff::Timestamp::from_second(body["timestamp"].as_i64().unwrap()).unwrap();
        assert_eq!(body["period"], sent.to_string()[..7]);
        assert_eq!(body.as_object().unwrap().len(), 6, "{body}");
    }
    for (index, (more, field)) in cases.into_iter().enumerate() {
        let warnings = rig.json(&format!("show h{index}"))[0]["warnings"].to_string();
        assert_eq!(warnings.contains("left out"), field.is_some(), "{more}: {warnings}");
        assert!(warnings.contains(field.unwrap_or_default()), "{more}: {warnings}");
    }
    rig.publish([r#"{"type":"a.b","data":{"score":-Infinity}}"#]);
    rig.wait_for(1, "skipped");
    assert!(rig.cli("log --status skipped").contains("-Infinity"));
}

#[test]
fn a_cloud_event_with_its_data_in_base64_is_delivered() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    let recipe = include_str!("../../../docs/producers.md").split_once("CloudEvents, structured");
    rig.source_table = block(recipe.unwrap().1, "toml").into();
    rig.configure(&reward("s1", &receiver.url, "")).start();
    let data = BASE64_STANDARD.encode(r#"{"server_id": "s1", "username": "Zoë"}"#);
    rig.publish([
        json!({"type": "com.example.vote.cast", "id": "h1", "data_base64": data}).to_string()
    ]);
    assert_eq!(brief(&[receiver.wait_for(1)[0].json()], "username heart_id"), ["Zoë h1"]);
}
