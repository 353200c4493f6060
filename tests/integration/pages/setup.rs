//! Each path of the guided setup, from an empty listing to a first reward.

use crate::support::browser::{Browser, ENTER, TAB};
use crate::support::client::get;
use crate::support::*;

/// A listing as the site's example starts it, with one vote from before that.
fn new_listing(portal_keys: &str) -> (Rig, Browser) {
    let rig = Rig::running(
        &(FOR_OWNERS.replace("[portal]", &format!("[portal]\n{portal_keys}"))
            + ADMIN
            + "[defaults]\ncatch_up = '7d'"),
    );
    rig.publish([vote_for("srv", "early", "Mira")]);
    rig.wait_for(1, "skipped");
    rig.put_reward("srv", "", Value::Null);
    rig.api("POST", "replay?server_id=srv&reason=no_endpoint", Value::Null);
    let browser = Browser::open(&rig, &portal::page(&rig, "srv", portal::with_setup()));
    browser.wait_for("#owed strong", &["1 vote is owed."]);
    (rig, browser)
}

fn plugin(rig: &Rig, arguments: &str) -> (Process, String) {
    let address = format!("127.0.0.1:{}", free_port());
    let mut receive =
        rig.command(&format!("receive --votifier --json --listen {address} {arguments}"));
    let plugin = Process::start(&mut receive, rig.path("plugin.out"));
    plugin.wait_for_line("listening on");
    (plugin, address)
}

/// Presses the sample's Download button, and returns the file.
fn download(rig: &Rig, browser: &Browser, name: &str) -> String {
    browser.click("#setup [data-action=download]");
    wait_for("the download", || {
        std::fs::read_to_string(rig.path(name)).ok().filter(|it| !it.is_empty())
    })
}

#[test]
fn votifier_with_a_token_by_keyboard_alone() {
    let (rig, browser) = new_listing("");
    let (plugin, address) = plugin(&rig, "--secret it's-a-token");
    browser.press("[data-target=votifier]", ENTER);
    browser.wait_for("#setup h2", &["Minecraft with Votifier"]);
    browser.press(":focus", &format!("{TAB}{address}{TAB}{TAB}wrong{ENTER}"));
    browser.wait_for_words("#setup .verdict", "The test failed: wrong Votifier token.");
    browser.navigate("back");
    browser.press("#setup [name=secret]", &format!("tokens:  default: it's-a-token{ENTER}"));
    browser.wait_for_words("#setup .verdict", "The test got through.");
    let port = address.rsplit(':').next().unwrap();
    let config = format!("port: {port}\ntokens:\n  default: 'it''s-a-token'\n");
    browser.wait_for("#setup .sample pre", &["ServiceSite: '127.0.0.1'\n", &config]);
    assert!(plugin.wait_for_line("Mira").contains("address"));
    assert!(plugin.output().contains(r#"serviceName\":\"127.0.0.1"#));
    browser.press("#setup [data-action=setup][data-target='']", ENTER);
    browser.wait_for("#summary.ok h2", &["Votes are arriving."]);
}

#[test]
fn votifier_with_a_public_key() {
    let (rig, browser) = new_listing("protocols = ['votifier-v1', 'claim']");
    run(command("openssl").current_dir(rig.path("")).args([
        "genrsa",
        "-out",
        "private.key",
        "2048",
    ]));
    let public_key = run(command("openssl").current_dir(rig.path("")).args([
        "rsa",
        "-in",
        "private.key",
        "-pubout",
    ]));
    let (plugin, address) = plugin(&rig, "--secret unused --private-key private.key");
    browser.wait_for_count("#setup .choice", 2);
    browser.click("[data-target=votifier]");
    browser.press("#setup [name=url]", &address);
    browser.press("#setup [name=public_key]", "not a key");
    browser.click("#setup [value=yes]");
    browser.wait_for_words("#setup .error", "The public key is not an RSA-2048 public key. Paste");
    browser.fill("#setup [name=public_key]", &public_key);
    browser.click("#setup [value=yes]");
    browser.wait_for_words("#setup .verdict", "The test got through.");
    plugin.wait_for_line("Mira");
}

#[test]
fn a_script_of_ones_own() {
    let (rig, browser) = new_listing("");
    let (php, site) = rig.php();
    browser.click("[data-target=script]");
    browser.press("#setup [name=url]", &format!("{site}/Reward2.php{ENTER}"));
    browser.click("[data-action=try]");
    browser.wait_for_words("#setup .verdict", "The test failed: path not found.");
    assert_eq!(download(&rig, &browser, "Reward2.php"), browser.texts("#setup .sample pre")[0]);
    browser.click("[data-action=try]");
    browser.wait_for_words("#setup .verdict", "The test got through.");
    php.wait_for_line(r#"vote from "Mira""#);
    browser.wait_for("#summary.ok h2", &["Votes are arriving."]);
}

#[test]
fn a_script_from_another_list() {
    let (rig, browser) = new_listing("");
    let script = r#"<?php
        if ($_POST['sign'] !== md5($_POST['nick'] . $_POST['time'] . 'old-key') || $_POST['site'] !== '7') die('INVALID');
        error_log("rewarded {$_POST['nick']}");
        echo 'DONE';"#;
    rig.write("pingback.php", script);
    let (php, site) = rig.php();
    browser.click("[data-target=postback]");
    browser.click("#setup summary");
    browser.click("[name=method] [value=POST]");
    for (name, text) in [
        ("url", &*format!("{site}/pingback.php")),
        ("player-name", "nick"),
        ("hash-name", "sign"),
        ("params", "site=7"),
        ("expect", "DONE"),
        ("secret", &format!("wrong-key{ENTER}")),
    ] {
        browser.press(&format!("#setup [name={name}]"), text);
    }
    browser.wait_for_words("#setup .error", "{timestamp} is hashed and not sent");
    browser.press("#setup [name=params]", "\ntime={timestamp}");
    browser.click("#setup [value=yes]");
    browser.wait_for_words("#setup .verdict", "The test failed");
    browser.wait_for("#setup-result pre", &["INVALID"]);
    browser.click("#setup [data-target=postback]");
    browser.press("#setup [name=secret]", &format!("old-key{ENTER}"));
    browser.wait_for_words("#setup .verdict", "The test got through.");
    php.wait_for_line("rewarded Mira");
}

#[test]
fn a_host_that_lets_nothing_in() {
    let (rig, browser) = new_listing("");
    browser.click("[data-target=claim]");
    browser.click("#setup [value=yes]");
    browser.wait_for_words("#setup .verdict", "Waiting for your server's first call");
    let [check, take] = [0, 1].map(|place| browser.texts("#setup .sample pre").remove(place));
    let vrc: Value = serde_json::from_str(&download(&rig, &browser, "127.0.0.1.vrc")).unwrap();
    assert_eq!(get(&check.replace("PLAYER", "Nobody")), "0");
    browser.wait_for_words("#setup .verdict", "Your server has asked for its votes.");

    browser.click("[data-action=try]");
    browser.wait_for_words("#setup .verdict", "It is a vote for test-user.");
    assert_eq!(get(&take.replace("PLAYER", "test-user")), "1");
    browser.wait_for_words("#setup .verdict", "The test got through.");
    let ask = |route: &str| get(&vrc[route].as_str().unwrap().replace("{USERNAME}", "Mira"));
    wait_until("the early vote", || ask("check").contains(r#""voted":true"#));
    assert!(ask("claim").contains(r#""claimed":true"#));
}

#[test]
fn a_save_whose_reply_is_lost_leaves_no_old_secret_on_the_page() {
    let (_rig, browser) = new_listing("");
    browser.click("[data-target=claim]");
    browser.click("#setup [value=yes]");
    browser.wait_for_count("#setup .sample", 3);
    browser.click("#setup [data-target=claim]");
    browser.click("[name=keep]");
    browser.run("const real = fetch; fetch = (url, call) => real(url, call).then((it) => call.method === 'GET' ? it : Promise.reject())");
    browser.click("#setup [value=yes]");
    browser.wait_for_words("#setup .error", "The secret may have changed");
    browser.navigate("back");
    browser.wait_for_words("#setup .sample", "PASTE_YOUR_SECRET_HERE");
}
