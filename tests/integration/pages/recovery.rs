//! An owner sees what is wrong and what is owed, and mends it.

use crate::support::browser::{Browser, ENTER, ESCAPE};
use crate::support::portal::{all_rights, page};
use crate::support::*;

const NO_BODY: Value = Value::Null;

fn with_endpoint(receiver: &Receiver, more: Value) -> Rig {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.put_reward("srv", &receiver.url, more);
    rig
}

fn send_test(browser: &Browser, verdict: &str) {
    browser.click("[data-action=test]");
    browser.wait_for_words("#detail .verdict", verdict);
    browser.press("[data-action=close]", ESCAPE);
    browser.wait_for_count("#detail[open]", 0);
}

#[test]
fn votes_that_wait_for_a_retry_go_at_once_after_a_fix() {
    const NAME: &str = "<script>document.body.remove()</script>";
    let receiver = Receiver::new(|_| Answer::Body(401, "<b class=injected>no</b>".into()));
    let rig = with_endpoint(&receiver, NO_BODY);
    rig.publish(votes(13).chain([vote_for("srv", "x", NAME)]));
    rig.wait_for(14, "failed");
    let browser = Browser::open(&rig, &page(&rig, "srv", all_rights()));
    browser.wait_for("#summary h2", &["Votes are not arriving: wrong secret."]);
    browser.wait_for("#owed strong", &["14 votes are owed."]);
    assert!(!browser.texts("#summary")[0].contains("raw body"));
    browser.wait_for("#list td:nth-child(5)", &["wrong secret"; 14]);
    browser.press("#list .link", ENTER);
    browser.wait_for("#detail .timeline pre", &["<b class=injected>no</b>"]);
    assert_eq!(
        (browser.texts("#detail h2"), browser.texts(".injected")),
        (vec![NAME.into()], vec![])
    );
    browser.navigate("back");

    browser.press("#settings [data-action=rotate]", ENTER);
    browser.confirm();
    browser.wait_for_words(".prompt h2", "Your new secret");
    let secret = browser.texts("#to-copy").remove(0);
    browser.dismiss();
    browser.wait_for("#summary.retry h2", &["The change to the settings has not been tried yet."]);
    receiver.answer(move |it| Answer::Status(if it.is_signed_with(&secret) { 200 } else { 401 }));
    send_test(&browser, "The test got through.");
    browser.wait_for("#summary.retry h2", &["The test got through, but 14 votes are still owed."]);

    browser.press("[data-action=send]", ENTER);
    browser.wait_for("#progress", &["Sent 14 votes. Nothing is owed now."]);
    browser.wait_for("#summary.ok h2", &["Votes are arriving."]);
    assert_eq!((rig.count("delivered"), receiver.count()), (15, 29));

    browser.click("[data-action=edit]");
    browser.fill(".prompt [name=url]", &format!("http://10.0.0.1/{ENTER}"));
    browser.wait_for_words(
        ".prompt .error",
        "The URL has the address 10.0.0.1, which is not public. Use",
    );
    browser.fill(".prompt [name=url]", &format!("{}/new{ENTER}", receiver.url));
    browser.wait_for("#summary.retry h2", &["The change to the settings has not been tried yet."]);
}

#[test]
fn after_a_three_day_outage_one_press_delivers_each_vote_once() {
    // More than an owner may replay a second time.
    const OWED: usize = 5200;
    let receiver = Receiver::always(503);
    // The held requests must outlast the replay, however slow the machine is.
    let rig = with_endpoint(&receiver, json!({"schedule": [], "timeout": "60s"}));
    rig.publish(votes(OWED));
    rig.wait_for(OWED, "exhausted");
    rig.database()
        .execute("UPDATE deliveries SET created_at = created_at - 3 * 86400000", [])
        .unwrap();
    receiver
        .answer(|it| if it.index < OWED + 100 { Answer::Status(200) } else { Answer::Hold(200) });
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    browser.wait_for("#owed strong", &["5,200 votes are owed."]);
    browser.point_at("[data-action=send]", 2);
    browser.wait_for("#progress", &["Sending: 100 of 5,200 done."]);
    receiver.release();
    browser.wait_for("#progress", &["Sent 5,200 votes. Nothing is owed now."]);
    let expected: Vec<_> = (0..OWED).map(|number| format!("v{number}")).collect();
    assert!(sorted(receiver.ids().split_off(OWED)) == sorted(expected));
}

#[test]
fn on_the_get_form_the_headline_follows_real_votes() {
    let only = |method: &'static str| {
        move |it: &Request| Answer::Status(if it.method == method { 200 } else { 405 })
    };
    let receiver = Receiver::new(only("POST"));
    let rig = with_endpoint(&receiver, json!({"protocol": "mmolove-reward-get"}));
    rig.publish([vote("a")]);
    rig.wait_for(1, "failed");
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    send_test(&browser, "The test got through.A test is a POST, and your votes are sent by GET.");
    browser.wait_for("#summary.fail h2", &["Votes are not arriving: method not allowed."]);

    receiver.answer(only("GET"));
    browser.click("[data-action=send]");
    browser.wait_for("#summary.ok h2", &["Votes are arriving."]);
    send_test(&browser, "The test failed.A test is a POST");
    browser.wait_for("#summary.ok h2", &["Votes are arriving."]);
}

#[test]
fn a_replay_that_can_send_nothing_says_so_before_and_after() {
    let receiver = Receiver::always(500);
    let rig = with_endpoint(&receiver, json!({"schedule": []}));
    rig.publish([
        vote_for("srv", "a", "Sam"),
        vote_for("srv", "b", "Mira"),
        vote_for("srv", "nameless", ""),
    ]);
    rig.wait_for(3, "exhausted");
    rig.cli("endpoint set srv verified=false");
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    browser.wait_for(
        "#owed p",
        &["2 votes are owed.", "You can send them once the site has verified your server."],
    );
    assert_eq!(browser.texts("#owed button"), [""; 0]);

    rig.cli("endpoint set srv verified=true");
    rig.cli("pause srv");
    browser.press("[name=find]", "nameless");
    browser.wait_for("#list .link", &["nameless"]);
    browser.click("#list .link");
    browser.wait_for("#detail .lead", &["It names no player, so sending it again cannot help."]);
    browser.wait_for("#detail button", &["Close"]);
    browser.click("[data-action=close]");

    browser.wait_for("#owed button", &["Send 2 votes"]);
    browser.click("[data-action=send]");
    browser.wait_for_words(".prompt", "These will wait, and go out when it resumes them.");
    browser.confirm();
    browser.wait_for("#note", &["2 cannot be sent now, because the endpoint is paused."]);
    browser.wait_for("#progress", &["2 votes are waiting until deliveries are resumed."]);
    browser.fill("[name=find]", "Sam");
    browser.wait_for("#list .chip", &["Waiting"]);
    assert_eq!(receiver.count(), 2);
}

#[test]
fn votes_in_doubt_have_a_button_of_their_own_with_a_warning() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = with_endpoint(
        &receiver,
        json!({"protocol": "postback", "params": {"u": "{username}"}, "timeout": "1s"}),
    );
    rig.publish([vote("a")]);
    rig.wait_for(1, "exhausted");
    receiver.release();
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    browser.wait_for("#list .chip", &["In doubt"]);
    browser.wait_for_count("#owed", 0);
    browser.click("#doubt button");
    browser.wait_for_words(".prompt", "may get it twice");
    assert_eq!(receiver.count(), 1);
    browser.confirm();
    rig.wait_for(1, "delivered");
}

#[test]
fn a_double_click_sends_one_test_and_the_button_is_busy_until_it_ends() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = with_endpoint(&receiver, NO_BODY);
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    browser.point_at("[data-action=test]", 2);
    receiver.wait_for(1);
    // The page has been drawn again since.
    browser.wait_for("#list .chip", &["Sending"]);
    browser.click("[data-action=test][aria-busy=true]");
    browser.wait_for_count("[data-action=test][aria-busy=true]", 1);
    receiver.release();
    browser.wait_for_words("#detail .verdict", "The test got through.");
    browser.wait_for_count("[aria-busy=true]", 0);
    assert_eq!(receiver.count(), 1);
}

#[test]
fn the_waiting_filter_has_retries_and_its_last_page_has_no_next() {
    let receiver = Receiver::always(500);
    let rig = with_endpoint(&receiver, NO_BODY);
    rig.publish(votes(50));
    rig.wait_for(50, "failed");
    let browser = Browser::open(&rig, &page(&rig, "srv", NO_BODY));
    browser.click("#status [value=waiting]");
    browser.click("[data-action=page]");
    browser.wait_for("#pages", &["PreviousPage 2"]);
    browser.navigate("refresh");
    browser.wait_for("#pages", &["PreviousPage 2"]);
    browser.wait_for("#list .chip > :first-child", &["Will retry"; 25]);
    assert_eq!(browser.value("#status"), "waiting");
}

#[test]
fn the_owner_of_an_imported_listing_gets_a_secret_at_the_first_save() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.write("listings.csv", "server_id,protocol\nsrv,mmolove-reward\n");
    rig.cli("endpoint import listings.csv");
    let browser = Browser::open(&rig, &page(&rig, "srv", all_rights()));
    browser.click("[data-action=edit]");
    browser.press(".prompt [name=url]", &format!("{}{ENTER}", receiver.url));
    browser.wait_for(".prompt h2", &["Do you have your secret?"]);
    browser.confirm();
    browser.wait_for_count("#to-copy", 1);
    rig.cli("test srv");
    assert!(receiver.requests()[0].is_signed_with(&browser.texts("#to-copy")[0]));
}
