//! Headless Chromium, by WebDriver.

use super::client::fetch;
use super::samples::sorted;
use super::{Process, Rig, Value, command, free_port, json, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";

pub struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn open(rig: &Rig, url: &str) -> Self {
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

    pub fn call(&self, path: &str, body: Value) -> Result<Value, String> {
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

    pub fn click(&self, selector: &str) {
        self.act(selector, "click", &json!({}));
    }

    pub fn press(&self, selector: &str, keys: &str) {
        self.act(selector, "value", &json!({"text": keys}));
    }

    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map(element => element.textContent)";
        serde_json::from_value(
            self.call("/execute/sync", json!({"script": script, "args": [selector]})).unwrap(),
        )
        .unwrap()
    }

    pub fn value(&self, selector: &str) -> String {
        let script = json!({"script": "return document.querySelector(arguments[0])?.value", "args": [selector]});
        wait_for(selector, || {
            Some(self.call("/execute/sync", script.clone()).ok()?.as_str()?.to_owned())
        })
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, texts: &[&str]) {
        wait_until(&format!("{texts:?} in {selector}"), || sorted(self.texts(selector)) == texts);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        fetch("DELETE", &self.session, &[], None);
    }
}
