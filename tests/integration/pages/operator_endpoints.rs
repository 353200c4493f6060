//! The operator adds, edits and removes endpoints.

use crate::support::browser::{Browser, ENTER};
use crate::support::portal::portal;
use crate::support::*;

const NO_BODY: Value = Value::Null;

fn shown_to_copy(browser: &Browser) -> String {
    browser.wait_for_count("#to-copy", 1);
    let text = browser.texts("#to-copy").remove(0);
    browser.dismiss();
    text
}

#[test]
fn a_new_endpoint_is_offered_the_votes_that_were_kept() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.publish(votes(5));
    rig.wait_for(5, "skipped");
    let browser = Browser::signed_in(&rig, "view=endpoints");
    browser.click("#filters [data-action=edit]");
    browser.press(".prompt [name=name]", "new");
    browser.press(".prompt [name=url]", &format!("{}{ENTER}", receiver.url));
    browser
        .wait_for_words(".prompt .error", "The server id is missing. Add it, with a value such as");
    browser.press(".prompt [name=server_id]", &format!("srv{ENTER}"));
    let secret = shown_to_copy(&browser);
    browser.wait_for(".prompt h2", &["Send 5 kept events?"]);
    browser.confirm();
    assert!(receiver.wait_for(5)[0].is_signed_with(&secret));

    rig.wait_for(5, "delivered");
    rig.cli("pause new");
    rig.publish([vote("a"), vote("b")]);
    browser.wait_for("#list td:nth-child(4)", &["2 in line"]);
    browser.click("#tabs [data-target=queues]");
    browser.wait_for_words("#list tr", &format!("{}Safety copies.", rig.own("backlog")));
}

#[test]
fn the_form_shows_every_key_and_sends_only_what_was_changed() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward(
        "srv",
        "http://127.0.0.1:1/",
        json!({"headers": {"X-Key": "of-the-site"}, "rate_limit": "5/s"}),
    );
    let browser = Browser::signed_in(&rig, "view=endpoints&manage=");
    browser.click("[data-action=manage]");
    browser.click("#detail [data-action=edit]");
    assert_eq!(browser.value(".prompt [name=rate_limit]"), "5/s");
    let headers = browser.value(".prompt [name=headers]");
    assert!(headers.contains(r#""x-key": "***""#));
    rig.cli(&format!("endpoint set srv url={}/meanwhile", receiver.url));

    browser.fill(".prompt [name=headers]", "x-more = 1");
    browser.confirm();
    browser.wait_for_words(".prompt .error", r#"is not JSON. Write it as {"name": "value"}."#);
    browser.wait_until_on_screen(".prompt .error");
    browser.fill(".prompt [name=headers]", &headers.replacen('{', r#"{"x-more": "1","#, 1));
    browser.confirm();
    browser.wait_for("#note", &["srv is saved."]);
    assert_eq!(rig.json("endpoint show srv")[0]["changes"][0]["keys"], json!(["headers"]));
    rig.cli("test srv");
    let request = receiver.requests().remove(0);
    assert_eq!(
        [&request.target, &request.headers["x-key"], &request.headers["x-more"]],
        ["/meanwhile", "of-the-site", "1"]
    );
}

#[test]
fn an_endpoint_gets_a_link_and_a_secret_and_is_removed() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, NO_BODY);
    rig.publish(votes(1));
    rig.wait_for(1, "failed");
    let browser = Browser::signed_in(&rig, "view=endpoints");
    browser.click("[data-action=manage]");
    let press = |action: &str| {
        browser.click(&format!("#detail [data-action={action}]"));
        browser.confirm();
    };
    press("link");
    let token = shown_to_copy(&browser).replace(&format!("{}#", rig.portal()), "");
    assert_eq!(portal(&rig, &token, "GET", "endpoint", NO_BODY).0, 200);
    press("revoke");
    browser.wait_for("#note", &["Its links are revoked."]);
    assert_eq!(portal(&rig, &token, "GET", "endpoint", NO_BODY).0, 401);
    press("rotate");
    let secret = shown_to_copy(&browser);
    press("send-owed");
    assert!(receiver.wait_for(2)[1].is_signed_with(&secret));
    rig.wait_for(1, "failed");

    browser.click("[data-action=remove]");
    browser.click("[name=cancel] [value=true]");
    browser.confirm();
    browser.wait_for("#note", &["srv is removed."]);
    browser.wait_for("#list", &["No endpoint matches."]);
    assert_eq!(brief(&rig.deliveries(), "reason"), ["cancelled"]);
}
