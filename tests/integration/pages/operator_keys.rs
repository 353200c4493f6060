//! Signing in to the operator's page, and what each key is shown.

use crate::support::browser::{Browser, ENTER};
use crate::support::*;

#[test]
fn a_token_that_is_wrong_in_any_alphabet_is_asked_for_again() {
    let rig = Rig::running(&(reward("srv", "", "") + ADMIN));
    let browser = Browser::open(&rig, &format!("{}#view=endpoints", rig.admin()));
    browser.press("#token", &format!("фвьшт{ENTER}"));
    browser.wait_for(".prompt .error", &["That is not a token of this hookhop. Try again."]);
    browser.fill("#token", &format!("{TOKEN}{ENTER}"));
    browser.click("[data-action=pause]");
    browser.wait_for("#note", &["srv is paused."]);
}

#[test]
fn one_sign_in_serves_reading_and_acting_and_hides_what_the_key_may_not_do() {
    let keys = [("metrics", "'metrics'"), ("reader", "'read'"), ("desk", "'read', 'act'")].map(
        |(name, rights)| format!("[admin.keys.{name}]\ntoken = 'of-{name}'\nrights = [{rights}]\n"),
    );
    let rig = Rig::running(&format!("{ADMIN}{}{FOR_OWNERS}", keys.concat()));
    rig.put_reward("srv", "", Value::Null);
    let browser = Browser::open(&rig, &format!("{}#view=endpoints&manage=srv", rig.admin()));
    browser.press("#token", &format!("of-metrics{ENTER}"));
    browser.wait_for_words(".prompt .error", r#"The key metrics lacks the right "read"."#);
    browser.fill("#token", &format!("of-reader{ENTER}"));
    browser.wait_for("#detail button", &["Close", "Show them"]);
    browser
        .wait_for("#filters button, #list button, #tabs [data-target=players]", &["More", "srv"]);

    browser.click("[data-action=close]");
    browser.click("[data-action=sign-out]");
    browser.press("#token", &format!("of-desk{ENTER}"));
    browser.wait_for("#filters button, #list button", &["More", "Pause", "Test", "srv"]);
    browser.click("[data-action=pause]");
    browser.wait_for("#note", &["srv is paused."]);
}

#[test]
fn with_no_key_set_it_says_how_to_make_one() {
    let rig = Rig::running(&(reward("srv", "", "") + "[admin]\nlisten = '127.0.0.1:0'"));
    let browser = Browser::open(&rig, &format!("{}#view=endpoints", rig.admin()));
    browser.wait_for_words("#offline", "openssl rand -hex 32");
}
