//! The operator finds things, and the page holds still and says when it is stale.

use crate::support::browser::{Browser, ENTER, ESCAPE};
use crate::support::*;

#[test]
fn others_html_stays_text() {
    const NAME: &str = "<img src=x class=injected>";
    const REPLY: &str = "<b class=injected>no</b><script>document.body.remove()</script>";
    let receiver = Receiver::new(|_| Answer::Body(401, REPLY.into()));
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    let browser = Browser::signed_in(&rig, "");
    browser.wait_for("#health", &["Live"]);
    rig.publish([vote_for("srv", "a", NAME)]);
    browser.wait_for("#list .chip", &["Given up401"]);
    browser.press("#list .link", ENTER);
    browser.wait_for("#detail .timeline pre", &[REPLY]);
    assert!(browser.texts("#detail .advice li")[0].contains("Check the secret"));
    assert_eq!(
        (browser.texts("#detail h2"), browser.texts(".injected")),
        (vec![NAME.into()], vec![])
    );
    browser.press("[data-action=close]", ESCAPE);
    browser.wait_for(":focus", &[NAME]);
    browser.wait_for_count("#chart .column i", 1);
}

#[test]
fn back_and_a_reload_keep_the_view() {
    let receiver = Receiver::always(401);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    rig.try_cli("test srv");
    rig.publish(votes(101));
    rig.wait_for(101, "exhausted");
    let browser = Browser::signed_in(&rig, "");
    browser.resize(1280, 500);
    browser.wait_for("#problems .link", &["1 endpoint: wrong secret"]);
    browser.click("#problems .link");
    browser.wait_until_on_screen("table.endpoints");
    browser.click("#list .link");
    browser.click(".deliveries .link");
    browser.wait_for_count("#detail[open]", 1);
    browser.navigate("back");
    browser.wait_for_count("#detail[open]", 0);
    browser.wait_for("#list-controls button", &["srv ✕"]);
    browser.navigate("back");
    browser.wait_for_count("table.endpoints", 1);

    browser.click("#tabs [data-target=exhausted]");
    browser.wait_for("#tabs [aria-current=true] .badge", &["101"]);
    for page in ["Page 1Next", "PreviousPage 2Next"] {
        browser.wait_for("#pages", &[page]);
        browser.click("#pages button:last-child");
    }
    browser.wait_for("#pages", &["PreviousPage 3"]);
    browser.navigate("refresh");
    browser.wait_for("#pages", &["PreviousPage 3"]);
    browser.wait_for("#list .chip", &["Given up401"]);
}

#[test]
fn a_search_finds_every_match() {
    let receiver = Receiver::always(500);
    let of = |name, server| {
        endpoint(
            name,
            "mmolove-reward",
            &receiver.url,
            &format!("server_id = '{server}'\nschedule = []"),
        )
    };
    let rig =
        Rig::running(&(of("sky-one", "a1") + &of("sky-two", "a1") + &of("other", "b2") + ADMIN));
    rig.publish([
        vote_for("a1", "12345", "Ann"),
        vote_for("b2", "x", "Bob12345"),
        vote_for("b2", "y", "Cy"),
    ]);
    // Enough for those to be in a block that has a summary.
    rig.publish((0..1100).map(|number| vote_for("nobody", &format!("n{number}"), "Filler")));
    rig.wait_for(4, "exhausted");
    rig.wait_for(1100, "skipped");
    let log = rig.database();
    wait_until("a summary", || {
        log.prepare("SELECT 1 FROM summaries WHERE of_table = 'deliveries'")
            .unwrap()
            .exists([])
            .unwrap()
    });
    let delivery = brief(&rig.json("show y"), "id").remove(0);
    let browser = Browser::signed_in(&rig, "");
    for tab in ["deliveries", "exhausted"] {
        browser.click(&format!("#tabs [data-target={tab}]"));
        for (text, found) in [
            ("12345", &["Ann", "Ann", "Bob12345"][..]),
            ("b2", &["Bob12345", "Cy"]),
            (&delivery[..12], &["Cy"]),
        ] {
            browser.fill("[name=find]", text);
            browser.wait_for("#list .link", found);
        }
    }
    browser.fill("[name=find]", "");
    browser.fill("[name=endpoint_part]", "KY-");
    browser.wait_for("#list td:nth-child(3)", &["sky-one", "sky-two"]);
    browser.click("#tabs [data-target=endpoints]");
    browser.fill("[name=search]", "b2");
    browser.wait_for("#list .link", &["other"]);
}

#[test]
fn rows_hold_still_under_the_pointer() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN));
    rig.publish([vote_for("srv", "a", "First")]);
    let browser = Browser::signed_in(&rig, "");
    browser.wait_for("#list .link", &["First"]);
    browser.point_at("#list .link", 0);
    receiver.answer(|_| Answer::Status(500));
    rig.publish([vote_for("srv", "b", "Second")]);
    browser.wait_for("#problems .link", &["1 endpoint: script error"]);
    browser.wait_for("#list tr:hover .link", &["First"]);
    browser.wait_for("#list .link", &["First"]);
    browser.click("#news");
    browser.wait_for("#list .link", &["First", "Second"]);
}

#[test]
fn on_a_phone_nothing_is_cut_off_and_a_stopped_daemon_is_in_view() {
    let receiver = Receiver::always(401);
    let mut rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN));
    rig.publish(votes(40));
    rig.wait_for(40, "failed");
    let browser = Browser::signed_in(&rig, "");
    browser.resize(390, 700);
    browser.wait_for_words("#problems span", "put it on your server.");
    browser.wait_until_on_screen("#problems span");
    assert_eq!(browser.run("const it = document.querySelector('#problems span'); return it.scrollWidth <= it.clientWidth"), true);
    for tab in ["endpoints", "players", "actions", "report", "queues", "deliveries"] {
        browser.click(&format!("#tabs [data-target={tab}]"));
        browser.wait_for_count(&format!("#tabs [data-target={tab}][aria-current=true]"), 1);
        assert_eq!(
            browser.run("return document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{tab}"
        );
    }
    browser.run("scrollTo(0, 2000)");
    rig.stop();
    browser.wait_for("#health", &["Offline"]);
    browser.wait_for_words("#offline", "What you see is from");
    browser.wait_until_on_screen("#offline");
    assert_eq!(
        browser.run("return getComputedStyle(document.querySelector('.list')).opacity < 0.6"),
        true
    );
}
