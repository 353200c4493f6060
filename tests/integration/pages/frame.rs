//! The portal in another site's frame, behind nginx, both as the manual has them.

use crate::support::browser::{Browser, CONTROL};
use crate::support::portal::{all_rights, page};
use crate::support::*;

fn documented(language: &str) -> &'static str {
    let manual = include_str!("../../../docs/portal.md");
    manual.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

struct Framed {
    browser: Browser,
    _nginx: Process,
    rig: Rig,
}

/// `more` is added to the portal's server block.
fn framed(receiver: &Receiver, more: &str, edit_frame: fn(&str) -> String) -> Framed {
    let [front, site] = [free_port(), free_port()];
    let keys = format!(
        "[portal]\npublic_url = 'http://127.0.0.1:{front}/portal'\nframe_ancestors = ['http://127.0.0.1:{site}']"
    );
    let rig = Rig::running(&(FOR_OWNERS.replace("[portal]", &keys) + ADMIN));
    rig.put_reward("srv", &receiver.url, Value::Null);
    let frame = edit_frame(documented("html"))
        .replace("https://hooks.example.com/portal/#TOKEN", &page(&rig, "srv", all_rights()));
    rig.write(
        "index.html",
        format!("<!doctype html><header style='height: 300px'>A site</header>{frame}"),
    );
    let config = documented("nginx").replace("http://127.0.0.1:9465/", &rig.portal());
    let (http, server) = config.split_once("# In the server block").unwrap();
    let nginx = nginx::start(
        &rig,
        &format!(
            "access_log off; {http} server {{ listen 127.0.0.1:{front}; {more} # {server} }}
             server {{ listen 127.0.0.1:{site}; default_type text/html; root {}; }}",
            rig.path("").display()
        ),
    );
    let browser = Browser::open(&rig, &format!("http://127.0.0.1:{site}/"));
    browser.call("/frame", json!({"id": 0})).unwrap();
    Framed { browser, _nginx: nginx, rig }
}

#[test]
fn a_new_secret_is_copied_or_the_dialog_says_that_it_was_not() {
    let receiver = Receiver::always(200);
    let without_leave = |frame: &str| frame.replace(r#" allow="clipboard-write""#, "");
    let Framed { browser, rig, .. } = &framed(&receiver, "", without_leave);
    browser.click("#settings [data-action=rotate]");
    browser.confirm();
    browser.click("[value=copy]");
    browser.wait_for(".prompt [role=status]", &["Copied."]);
    browser.run("document.execCommand = () => false");
    browser.click("[value=copy]");
    browser.wait_for_words(".prompt .error", "It was not copied");
    browser.wait_until_on_screen(".prompt .error");
    browser.wait_until_on_screen("#to-copy");
    browser.dismiss();
    browser.press("[name=find]", &format!("{CONTROL}v"));
    rig.cli("test srv");
    assert!(receiver.requests()[0].is_signed_with(&browser.value("[name=find]")));
}

#[test]
fn results_and_panels_are_on_the_screen_wherever_the_frame_is() {
    let receiver = Receiver::always(500);
    let Framed { browser, rig, .. } = &framed(&receiver, "", str::to_owned);
    rig.publish(votes(20));
    rig.wait_for(20, "failed");
    for (width, height, scrolled) in
        [(1280, 720, 0), (1280, 500, 600), (390, 700, 0), (390, 500, 600)]
    {
        browser.call("/frame/parent", json!({})).unwrap();
        browser.resize(width, height);
        browser.run(&format!("scrollTo(0, {scrolled})"));
        browser.call("/frame", json!({"id": 0})).unwrap();
        browser.wait_for_count("#list .link", 20);
        browser.click("#list tr:nth-child(12) .link");
        browser.wait_until_on_screen("#detail[open] header");
        browser.click("[data-action=replay]");
        browser.wait_for("#note", &["1 delivery is being sent."]);
        browser.wait_until_on_screen("#note");
        browser.click("[data-action=close]");
        browser.click("[data-action=edit]");
        browser.wait_until_on_screen(".prompt[open]");
        browser.confirm();
        browser.wait_for("#note", &["Saved. Send a test to try it."]);
        browser.wait_until_on_screen("#note");
        assert_eq!(browser.run("return document.documentElement.scrollWidth <= innerWidth"), true);
    }
}

#[test]
fn a_proxys_error_is_put_in_plain_words() {
    let receiver = Receiver::always(200);
    let mut page =
        framed(&receiver, "location = /portal/api/rotate { return 444; }", str::to_owned);
    let browser = &page.browser;
    browser.click("#settings [data-action=rotate]");
    browser.confirm();
    browser.wait_for_words(
        ".prompt .error",
        "No reply came from the service. The secret may have changed",
    );
    browser.dismiss();

    page.rig.kill();
    browser.click("[data-action=test]");
    browser.wait_for_words("#note", "The service is not available right now (status 502).");
    browser.wait_for_words("#notice", "This page is not up to date.");
}
