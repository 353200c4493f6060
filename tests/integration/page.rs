//! The delivery log page, in headless Chromium.

use crate::support::client::fetch;
use crate::support::*;

const ENTER: &str = "\u{e007}";
const ESCAPE: &str = "\u{e00c}";

struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    fn open(rig: &Rig, url: &str) -> Self {
        let port = free_port();
        let driver = Process::start(
            command("chromedriver").arg(format!("--port={port}")),
            rig.path("driver.out"),
        );
        driver.wait_for_line("started successfully");
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
            --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1280,900";
        let mut arguments: Vec<_> = flags.split(' ').map(str::to_owned).collect();
        arguments.extend([
            format!("--user-data-dir={}", rig.path("profile").display()),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into(),
        ]);
        // Chromium's sandbox does not start as root.
        arguments.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
        let mut browser =
            Self { session: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let session = browser.call("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": arguments}}}})).unwrap();
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.call("/url", json!({"url": url})).unwrap();
        browser
    }

    fn call(&self, path: &str, body: Value) -> Result<Value, String> {
        let (status, reply) = fetch(
            "POST",
            &format!("{}{path}", self.session),
            &[("content-type", "application/json")],
            Some(body),
        );
        if status == 200 {
            Ok(serde_json::from_str::<Value>(&reply).unwrap()["value"].take())
        } else {
            Err(reply)
        }
    }

    /// Tries again until the element is there and takes it, since the page redraws as it likes.
    fn act(&self, selector: &str, action: &str, body: &Value) {
        wait_for(selector, || {
            let element =
                self.call("/element", json!({"using": "css selector", "value": selector})).ok()?;
            self.call(
                &format!("/element/{}/{action}", element.as_object()?.values().next()?.as_str()?),
                body.clone(),
            )
            .ok()
        });
    }

    fn click(&self, selector: &str) {
        self.act(selector, "click", &json!({}));
    }

    fn press(&self, selector: &str, keys: &str) {
        self.act(selector, "value", &json!({"text": keys}));
    }

    fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map(element => element.textContent)";
        serde_json::from_value(
            self.call("/execute/sync", json!({"script": script, "args": [selector]})).unwrap(),
        )
        .unwrap()
    }

    #[track_caller]
    fn wait_for(&self, selector: &str, texts: &[&str]) {
        wait_until(&format!("{texts:?} in {selector}"), || sorted(self.texts(selector)) == texts);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        fetch("DELETE", &self.session, &[], None);
    }
}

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
    browser.click(".tile.fail");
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
    browser.click("[data-view=endpoints]");
    browser.click("[data-action=pause][data-target=good]");
    browser.wait_for("#list .chip", &["healthy", "paused"]);
    browser.click("[data-action=resume]");
    browser.click("[data-action=test][data-target=good]");
    browser.wait_for("#detail h2", &["test-user"]);
    assert!(!browser.texts("#chart .column i").is_empty());
}
