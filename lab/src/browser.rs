//! Headless Chromium, through ChromeDriver.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::daemon::Daemon;
use crate::switch::wait_until;

/// It closes when dropped.
pub struct Browser {
    session: String,
    agent: ureq::Agent,
    _driver: Daemon,
    _folder: TempDir,
}

impl Browser {
    /// With a window of this many pixels.
    pub fn open([width, height]: [u32; 2]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let driver = Daemon::start(
            None,
            &["chromedriver", "--port=0"],
            &folder.path().join("log"),
        );
        let port = driver.wait_for("started successfully on port ");
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server";
        let mut args = Vec::from_iter(quiet.split_whitespace().map(str::to_owned));
        args.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".to_owned());
        args.push(format!(
            "--user-data-dir={}",
            folder.path().join("profile").display()
        ));
        args.push(format!("--window-size={width},{height}"));
        args.extend(
            (fs::metadata("/proc/self").unwrap().uid() == 0).then(|| "--no-sandbox".to_owned()),
        );
        let mut browser = Self {
            session: format!("http://127.0.0.1:{}/session", port.trim_end_matches('.')),
            agent: ureq::Agent::config_builder()
                .proxy(None)
                .http_status_as_error(false)
                .build()
                .into(),
            _driver: driver,
            _folder: folder,
        };
        let wanted =
            json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let mut response = self
            .agent
            .post(format!("{}{path}", self.session))
            .send(body.to_string())
            .unwrap();
        let value = serde_json::from_str::<Value>(&response.body_mut().read_to_string().unwrap())
            .unwrap()["value"]
            .take();
        if response.status().is_success() {
            Ok(value)
        } else {
            Err(value)
        }
    }

    fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).unwrap()
    }

    /// The value of a JavaScript expression.
    pub fn eval(&self, expression: &str) -> Value {
        self.post(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
    }

    fn settle(&self) {
        wait_until(|| self.eval("document.querySelector('main')?.ariaBusy") == "false");
    }

    /// Goes to a page, and waits until it has its answers.
    pub fn visit(&self, url: &str) {
        self.post("/url", json!({"url": url}));
        self.settle();
    }

    /// Goes back, likewise.
    pub fn back(&self) {
        self.post("/back", json!({}));
        self.settle();
    }

    /// A live page may replace the element at any time.
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_until(|| {
            let found = self.post(
                "/element",
                json!({"using": "css selector", "value": selector}),
            );
            let id = found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap();
            self.try_post(&format!("/element/{id}/{action}"), body.clone())
                .is_ok()
        });
        self.settle();
    }

    /// Clicks with the mouse.
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Drags the mouse across an element, between these distances from its centre.
    pub fn drag(&self, selector: &str, [from, to]: [i32; 2]) {
        let element = self.post(
            "/element",
            json!({"using": "css selector", "value": selector}),
        );
        let move_to =
            |x| json!({"type": "pointerMove", "origin": element, "x": x, "y": 0, "duration": 50});
        let press = |kind| json!({"type": kind, "button": 0});
        let actions = [
            move_to(from),
            press("pointerDown"),
            move_to(to),
            press("pointerUp"),
        ];
        self.post(
            "/actions",
            json!({"actions": [{"type": "pointer", "id": "mouse", "actions": actions}]}),
        );
        self.settle();
    }

    fn devtools(&self, command: &str, parameters: Value) {
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": command, "params": parameters}),
        );
    }

    /// Takes on a time zone, such as `Asia/Tokyo`.
    pub fn set_time_zone(&self, zone: &str) {
        self.devtools("Emulation.setTimezoneOverride", json!({"timezoneId": zone}));
    }

    /// Takes on a screen of this size, which may be narrower than any window.
    pub fn set_screen(&self, [width, height]: [u32; 2], is_dark: bool) {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size);
        let scheme = json!({"name": "prefers-color-scheme", "value": if is_dark { "dark" } else { "light" }});
        self.devtools("Emulation.setEmulatedMedia", json!({"features": [scheme]}));
    }

    /// Types into a field, and presses enter.
    pub fn enter(&self, selector: &str, text: &str) {
        self.act(
            selector,
            "value",
            json!({"text": format!("{text}\u{e007}")}),
        );
    }

    /// The text of each element that matches.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        serde_json::from_value(self.eval(&format!(
            "[...document.querySelectorAll({selector:?})].map(it => it.textContent)"
        )))
        .unwrap()
    }

    /// The errors in its console, apart from answers that the server refused.
    pub fn errors(&self) -> Vec<Value> {
        let mut entries: Vec<Value> =
            serde_json::from_value(self.post("/se/log", json!({"type": "browser"}))).unwrap();
        entries.retain(|it| {
            it["level"] == "SEVERE" && !it["message"].to_string().contains("status of 400")
        });
        entries
    }

    /// Writes a PNG.
    pub fn screenshot(&self, path: &Path) {
        let response = self
            .agent
            .get(format!("{}/screenshot", self.session))
            .call()
            .unwrap();
        let response: Value = serde_json::from_reader(response.into_body().into_reader()).unwrap();
        fs::write(
            path,
            BASE64_STANDARD
                .decode(response["value"].as_str().unwrap())
                .unwrap(),
        )
        .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session).call();
    }
}
