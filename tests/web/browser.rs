//! Chromium, driven through chromedriver. It can reach nothing but loopback.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::client::{Running, Web, exchange};
use crate::rig::{Rig, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const LEFT: &str = "\u{e012}";
pub const DOWN: &str = "\u{e015}";
pub const TAB: &str = "\u{e004}";

pub struct Browser {
    host: String,
    session: String,
    /// The address under which the pages lie.
    base: String,
    _driver: Running,
}

impl Browser {
    /// It has followed the link, and saves downloads in the rig's `downloads`.
    pub fn open(rig: &Rig, web: &Web) -> Browser {
        let mut command = rig.command("chromedriver");
        command
            .arg("--port=0")
            .env("HOME", &rig.scratch)
            .env("TMPDIR", &rig.scratch);
        let mut driver = Running(
            command
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap())
            .lines()
            .map(Result::unwrap);
        let port = lines
            .find_map(|line| Some(line.split_once("successfully on port ")?.1.replace('.', "")));
        let mut browser = Browser {
            host: format!(
                "127.0.0.1:{}",
                port.expect("chromedriver runs; `make test` installs it")
            ),
            session: String::new(),
            base: format!("http://{}{}", web.host, web.prefix),
            _driver: driver,
        };
        let options = json!({
            "args": [
                "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-proxy-server",
                "--window-size=1200,900", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
            "prefs": {"download.default_directory": rig.scratch.join("downloads")},
        });
        let wanted =
            json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let session = browser.call("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.visit(&web.link);
        browser
    }

    fn send(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let (host, session, length) = (&self.host, &self.session, body.len());
        let request = format!(
            "{method} /session{session}{path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        let reply = exchange(host, &request);
        (
            reply.status,
            serde_json::from_slice::<Value>(&reply.body).unwrap()["value"].take(),
        )
    }

    #[track_caller]
    fn call(&self, path: &str, body: Value) -> Value {
        let (status, value) = self.send("POST", path, &body.to_string());
        assert_eq!(status, 200, "{path} {body}: {}", value["message"]);
        value
    }

    /// The value of an expression, once it is no promise.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.call(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
    }

    #[track_caller]
    pub fn wait_for(&self, condition: &str) {
        let body = json!({"script": format!("return !!({condition})"), "args": []}).to_string();
        // A script fails if its page is left meanwhile.
        wait_until(condition, || {
            self.send("POST", "/execute/sync", &body).1 == true
        });
    }

    /// Waits until the page, with all its cards, has these words.
    #[track_caller]
    pub fn sees(&self, words: &str) {
        let is_whole =
            "document.readyState == 'complete' && !document.querySelector('[aria-busy]')";
        self.wait_for(&format!(
            "{is_whole} && document.body.innerText.includes({})",
            json!(words)
        ));
    }

    #[track_caller]
    pub fn visit(&self, address: &str) {
        self.call("/url", json!({"url": address}));
    }

    #[track_caller]
    pub fn go(&self, page: &str) {
        self.visit(&format!("{}{page}", self.base));
        self.sees("");
    }

    #[track_caller]
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = self.eval(&format!(
            "[...document.querySelectorAll({})].map(it => it.textContent)",
            json!(selector)
        ));
        serde_json::from_value(all).unwrap()
    }

    /// Clicks, as a mouse does, the first link or button that has these words.
    #[track_caller]
    pub fn click(&self, words: &str) {
        self.click_among("main a, main button", words);
    }

    #[track_caller]
    pub fn click_among(&self, selector: &str, words: &str) {
        self.sees("");
        let all = format!("[...document.querySelectorAll('{selector}')]");
        let find = format!(
            "{all}.find(it => (it.ariaLabel ?? it.textContent).includes({}))",
            json!(words)
        );
        self.wait_for(&find);
        let element = self.eval(&find);
        let id = element
            .as_object()
            .unwrap()
            .values()
            .next()
            .unwrap()
            .as_str()
            .unwrap();
        self.call(&format!("/element/{id}/click"), json!({}));
    }

    #[track_caller]
    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keys", "actions": Vec::from_iter(strokes)});
        self.call("/actions", json!({"actions": [keyboard]}));
    }

    #[track_caller]
    pub fn emulate(&self, command: &str, parameters: Value) {
        self.call(
            "/goog/cdp/execute",
            json!({"cmd": format!("Emulation.{command}"), "params": parameters}),
        );
    }

    /// What has gone wrong since the last call: failed loads, exceptions, and what the content policy has blocked.
    pub fn errors(&self) -> Vec<String> {
        let log = self.call("/se/log", json!({"type": "browser"}));
        Vec::from_iter(
            log.as_array()
                .unwrap()
                .iter()
                .map(|it| it["message"].to_string()),
        )
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // After a failure the driver may be gone. Ending it ends the browser too.
        if !std::thread::panicking() {
            self.send("DELETE", "", "");
        }
    }
}
