//! The delivery log page, in headless Chromium.

use crate::support::browser::{Browser, ENTER, ESCAPE};
use crate::support::*;

#[test]
fn an_operator_filters_opens_and_replays_and_html_stays_text() {
    const NAME: &str = "<img src=x class=injected>";
    const REPLY: &str = "<b class=injected>no</b><script>document.body.remove()</script>";
    let good = Receiver::always(200);
    let bad = Receiver::new(|_| Answer::Body(401, REPLY.into()));
    let rig = Rig::running(
        &(reward("good", &good.url, "") + &reward("bad", &bad.url, "schedule = []") + ADMIN),
    );
    let browser = Browser::open(&rig, &rig.admin());
    browser.wait_for("#health", &["Live"]);

    rig.publish([vote_for("good", "a", "Zoë"), vote_for("bad", "b", NAME)]);
    browser.wait_for("#list .link", &[NAME, "Zoë"]);
    browser.wait_for("#list .chip", &["fail4011 try", "ok2001 try"]);
    browser.press("[name=user]", "ZOË");
    browser.wait_for("#list .link", &["Zoë"]);
    browser.click(".tile[data-target=exhausted]");
    browser.wait_for("#list .link", &[NAME]);

    browser.press("#list .link", ENTER);
    browser.wait_for("#detail .timeline pre", &[REPLY]);
    assert!(browser.texts("#detail .advice li")[0].contains("Check the secret"));
    assert_eq!(
        (browser.texts("#detail h2"), browser.texts(".injected")),
        (vec![NAME.into()], vec![])
    );

    bad.answer(|_| Answer::Status(200));
    browser.click("[data-action=replay]");
    browser.press("#token", &format!("{TOKEN}{ENTER}"));
    browser.wait_for("#detail .timeline .chip", &["fail401", "ok200"]);
    assert_eq!(bad.ids(), ["b", "b"]);

    browser.press("[data-action=close]", ESCAPE);
    browser.click("[data-target=endpoints]");
    browser.click("[data-action=pause][data-target=good]");
    browser.wait_for("#list .chip", &["healthy", "paused"]);
    browser.click("[data-action=resume]");
    browser.click("[data-action=test][data-target=good]");
    browser.wait_for("#detail h2", &["test-user"]);
    assert!(!browser.texts("#chart .column i").is_empty());
}

#[test]
fn a_long_list_goes_on_its_counts_agree_and_a_bulk_replay_says_how_many() {
    let receiver = Receiver::always(401);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    rig.try_cli("test srv");
    rig.publish(votes(51));
    rig.wait_for(51, "exhausted");
    let browser = Browser::open(&rig, &format!("{}#view=exhausted", rig.admin()));
    browser.wait_for("#problems .link", &["1 endpoint: wrong secret"]);
    browser.wait_for("#exhausted-count", &["51"]);
    browser.click("[data-action=page]");
    browser.wait_for("#list .chip", &["fail4011 try"]);
    browser.click("[data-action=replay-all]");
    browser.wait_for(".prompt h2", &["Replay 51 deliveries?"]);
}

#[test]
fn an_operator_adds_and_edits_an_endpoint_and_makes_a_link() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let browser = Browser::open(&rig, &format!("{}#view=endpoints", rig.admin()));
    browser.click("#filters [data-action=edit]");
    browser.press("#token", &format!("{TOKEN}{ENTER}"));
    browser.press(".prompt [name=name]", "new");
    browser.press(".prompt [name=server_id]", "srv");
    browser.press(".prompt [name=url]", &format!("{}{ENTER}", receiver.url));
    let secret = browser.value("#to-copy");
    browser.click(".prompt [value=no]");
    browser.click("#list [data-action=edit]");
    browser.press(".prompt [name=url]", &format!("v2{ENTER}"));
    wait_until("the edit", || rig.cli("endpoint list").contains("/v2"));
    rig.cli("test new");
    assert!(receiver.requests()[0].is_signed_with(&secret));
    browser.click("[data-action=link]");
    browser.click(".prompt [value=yes]");
    assert!(browser.value("#to-copy").starts_with(&format!("{}#", rig.portal())));
}
