//! Headless Chromium, by WebDriver.

use std::cell::RefCell;

use super::client::fetch;
use super::samples::sorted;
use super::{Process, Rig, TOKEN, Value, command, free_port, json, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const TAB: &str = "\u{e004}";
pub const CONTROL: &str = "\u{e009}";
const RELEASE_KEYS: &str = "\u{e000}";
const BACKSPACE: &str = "\u{e003}";
pub const ESCAPE: &str = "\u{e00c}";

pub struct Browser {
    session: String,
    /// The last selector whose texts were waited for, to show them after a failure.
    awaited: RefCell<String>,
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
        let mut browser = Self {
            session: format!("http://127.0.0.1:{port}/session"),
            awaited: RefCell::new("h1".into()),
            _driver: driver,
        };
        let session = browser.call("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": arguments, "prefs": {"download.default_directory": rig.path("")}}}}})).unwrap();
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.call("/url", json!({"url": url})).unwrap();
        browser
    }

    /// The operator's page, with the admin token. `view` is the address's fragment.
    pub fn signed_in(rig: &Rig, view: &str) -> Self {
        let browser = Self::open(rig, &format!("{}#token={TOKEN}&{view}", rig.admin()));
        browser.wait_for("#account", &["Sign out admin"]);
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
    fn with_element(&self, selector: &str, act: impl Fn(Value) -> Result<Value, String>) {
        let find = json!({"using": "css selector", "value": selector});
        wait_for(selector, || self.call("/element", find.clone()).and_then(&act).ok());
    }

    fn act(&self, selector: &str, action: &str, body: &Value) {
        self.with_element(selector, |element| {
            let id = element.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.call(&format!("/element/{id}/{action}"), body.clone())
        });
    }

    /// Moves the mouse there, and clicks so many times in quick succession.
    pub fn point_at(&self, selector: &str, clicks: usize) {
        self.with_element(selector, |element| {
            let mut steps = vec![json!({"type": "pointerMove", "origin": element, "x": 0, "y": 0})];
            for kind in ["pointerDown", "pointerUp"].repeat(clicks) {
                steps.extend([
                    json!({"type": kind, "button": 0}),
                    json!({"type": "pause", "duration": 60}),
                ]);
            }
            self.call(
                "/actions",
                json!({"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]}),
            )
        });
    }

    /// Also if only the fragment differs.
    pub fn go(&self, url: &str) {
        for url in ["about:blank", url] {
            self.call("/url", json!({"url": url})).unwrap();
        }
    }

    /// `back`, `refresh` or `forward`.
    pub fn navigate(&self, how: &str) {
        self.call(&format!("/{how}"), json!({})).unwrap();
    }

    pub fn resize(&self, width: u32, height: u32) {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        let command = json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size});
        self.call("/goog/cdp/execute", command).unwrap();
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.call("/execute/sync", json!({"script": script, "args": []})).unwrap()
    }

    /// Until all of it can be seen, also through the page that frames this one.
    #[track_caller]
    pub fn wait_until_on_screen(&self, selector: &str) {
        let script = "const [selector, done] = arguments;
            new IntersectionObserver(([seen]) => done(seen.intersectionRatio > 0.99)).observe(document.querySelector(selector))";
        wait_until(&format!("{selector} to be on the screen"), || {
            self.call("/execute/async", json!({"script": script, "args": [selector]}))
                == Ok(json!(true))
        });
    }

    /// Replaces a field's text.
    pub fn fill(&self, selector: &str, text: &str) {
        self.press(selector, &format!("{CONTROL}a{RELEASE_KEYS}{BACKSPACE}{text}"));
    }

    /// Answers the open question with yes.
    pub fn confirm(&self) {
        self.click(".prompt:last-of-type [value=yes]");
    }

    pub fn dismiss(&self) {
        self.click(".prompt:last-of-type [value=no]");
    }

    #[track_caller]
    pub fn wait_for_words(&self, selector: &str, words: &str) {
        self.wait_until_texts(selector, words, |texts| texts.iter().any(|it| it.contains(words)));
    }

    #[track_caller]
    pub fn wait_for_count(&self, selector: &str, count: usize) {
        self.wait_until_texts(selector, &format!("{count} of them"), |texts| texts.len() == count);
    }

    #[track_caller]
    fn wait_until_texts(&self, selector: &str, what: &str, hold: impl Fn(Vec<String>) -> bool) {
        *self.awaited.borrow_mut() = selector.into();
        wait_until(&format!("{what} in {selector}"), || hold(self.texts(selector)));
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
        self.wait_until_texts(selector, &format!("{texts:?}"), |found| sorted(found) == texts);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let selector = format!("{}, #note, .error", self.awaited.borrow());
            let script =
                "return [...document.querySelectorAll(arguments[0])].map(it => it.textContent)";
            eprintln!(
                "{selector}: {:?}",
                self.call("/execute/sync", json!({"script": script, "args": [selector]}))
            );
        }
        fetch("DELETE", &self.session, &[], None);
    }
}
