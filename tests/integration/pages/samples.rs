//! Each sample that the portal offers works as it is shown, with only the secret put in.

use crate::support::browser::Browser;
use crate::support::portal::page;
use crate::support::*;

#[test]
fn each_script_passes_a_test_from_the_page_and_refuses_another_secret() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let (php, site) = rig.php();
    let postback = |mut settings: Value| {
        settings["protocol"] = "postback".into();
        settings
    };
    let hash = |algorithm: &str| json!({"sig": {"algorithm": algorithm, "of": "{username}|{timestamp}{secret}"}});
    let signed = json!({"who[name]": "{username}", "at": "{timestamp}", "proof": "{sig}"});
    let mut endpoints = Vec::from(
        [
            "mmolove-reward",
            "mmolove-reward-get",
            "mmolove-referral",
            "bluvo",
            "xenforo",
            "standard-webhooks",
        ]
        .map(|protocol| ("", json!({"protocol": protocol}))),
    );
    endpoints.extend([
        ("", postback(json!({"params": {"nick.name": "{username}", "it's": "{secret}"}, "expect": "it's fine", "expect_exact": true}))),
        ("", postback(json!({"method": "POST", "params": signed, "hashes": hash("md5"), "expect_status": [202]}))),
        ("", postback(json!({"format": "json", "params": signed, "hashes": hash("hmac-sha256"), "expect": "OK"}))),
        ("/{player}?k={secret}&id={heart_id}", postback(json!({"expect": "OK"}))),
    ]);
    let browser = Browser::open(&rig, "about:blank");
    for (number, (rest_of_url, mut settings)) in endpoints.into_iter().enumerate() {
        let name = format!("vote-{}", char::from(b'a' + number as u8));
        settings["secret"] = WHSEC.into();
        let carries_votes = number < 2 || settings["protocol"] == "postback";
        rig.put_reward(&name, &format!("{site}/{name}.php{rest_of_url}"), settings);
        browser.go(&page(&rig, &name, Value::Null));
        browser.click("#receiver summary");
        browser.wait_for_words(".sample p", &format!("Save this as {name}.php on your web server"));
        browser.wait_for(".sample button", &["Copy", &format!("Download {name}.php")]);
        let shown = browser.texts(".sample pre").remove(0);
        assert_eq!(shown.matches("PASTE_YOUR_SECRET_HERE").count(), 1, "{shown}");

        rig.write(&format!("{name}.php"), shown.replace("PASTE_YOUR_SECRET_HERE", WHSEC));
        browser.click("[data-action=test]");
        browser.wait_for_words("#detail .verdict", "The test got through.");
        if carries_votes {
            rig.publish([vote_for(&name, &name, &format!("Player of {name}"))]);
            php.wait_for_line(&format!("vote from \"Player of {name}\""));
        }
        rig.cli(&format!("endpoint rotate {name} --grace 0s"));
        assert_eq!(rig.try_cli(&format!("test {name}")).0, 1, "{shown}");
    }
    assert!(
        !["test-user\"", "Warning"].iter().any(|word| php.output().contains(word)),
        "{}",
        php.output()
    );
}
