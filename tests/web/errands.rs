//! What people come for, done in a real browser with the mouse and the keys.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use crate::browser::{Browser, DOWN, ENTER, LEFT, TAB};
use crate::client::{self, Web};
use crate::rig::{Rig, wait_until};

const NONE: [&str; 0] = [];

fn scene(script: &str) -> (Browser, Web, Rig) {
    let (web, rig) = client::scene(script);
    (Browser::open(&rig, &web), web, rig)
}

#[test]
fn a_burst_is_undone_from_the_timeline_and_that_is_undone_too() {
    let (browser, _web, rig) = &scene(
        "mkdir work; for i in {1..20}; do echo good $i > work/f$i; done; cp -r work ../good
         for i in {1..15}; do echo ruined > work/f$i; done; rm work/f{16..20}; echo pay > work/RANSOM; cp -r work ../bad",
    );
    browser.sees("15 overwritten, 5 deleted in a burst");
    assert_eq!(browser.eval("location.search + document.cookie"), "");
    browser.click("work");
    browser.sees("RANSOM");
    browser.click_among(".chart .burst", "deleted");
    browser.sees("20 items");
    browser.click("Back to now");
    browser.sees("16 items");
    browser.click_among(".bursts a", "Go to just before");
    browser.sees("20 items");
    browser.click("Restore this folder");
    browser.sees("15 to replace");
    assert_eq!(
        browser.texts(".sums .badge")[..3],
        ["1 to remove", "15 to replace", "5 to bring back"]
    );
    rig.shell("diff -r bad mnt/work").ok();
    browser.click("Restore");
    browser.sees("20 put back, 1 removed");
    rig.shell("diff -r good mnt/work").ok();
    browser.click("Undo…");
    browser.click("Undo the restore");
    browser.sees("The restore is undone");
    rig.shell("diff -r bad mnt/work").ok();
    assert_eq!(browser.errors(), NONE);
}

#[test]
fn a_deleted_draft_is_found_compared_and_restored_with_the_keys_alone() {
    let (browser, _web, rig) = &scene(
        "mkdir a; touch a/draft-0; for word in first second third; do printf 'Title\\nthe %s try\\n' $word > a/Draft.txt; done; rm a/Draft.txt",
    );
    let tab_to = |words: &str| {
        let has_it = format!(
            "document.activeElement.matches('a, button') && document.activeElement.textContent.includes('{words}')"
        );
        let is_reached = |_| {
            browser.press(TAB);
            browser.eval(&has_it) == true
        };
        assert!((0..40).any(is_reached), "Tab does not reach {words}");
    };
    browser.sees("Timeline");
    browser.press(&format!("/DRAFT{ENTER}"));
    browser.sees("2 results");
    tab_to("Draft.txt");
    browser.press(DOWN);
    assert_eq!(
        browser.eval("document.activeElement.textContent"),
        "draft-0"
    );
    browser.press(&format!("\u{e013}{ENTER}"));
    browser.sees("the third try");
    browser.press(LEFT);
    browser.sees("the second try");
    tab_to("Compare");
    browser.press(ENTER);
    browser.sees("1 line removed");
    assert_eq!(browser.texts(".diff mark"), ["first", "second"]);
    tab_to("Restore");
    browser.press(ENTER);
    browser.sees("Restore to version 1");
    tab_to("Restore");
    browser.press(ENTER);
    browser.sees("1 put back");
    assert_eq!(
        fs::read(rig.path("a/Draft.txt")).unwrap(),
        b"Title\nthe first try\n"
    );
    assert_eq!(browser.errors(), NONE);
}

#[test]
fn hostile_names_stay_text_through_every_link_and_form() {
    let (browser, _web, rig) = &scene("");
    let names: [(&[u8], &str); 6] = [
        (
            b"<img src=x onerror=alert(1)>\"'",
            "<img src=x onerror=alert(1)>\"'",
        ),
        (b"a&path=b#c?d+e %2e%2e%2f", "a&path=b#c?d+e %2e%2e%2f"),
        (
            b"caf\xe9\r\nSet-Cookie: x=1",
            "caf\\xe9\\r\\nSet-Cookie: x=1",
        ),
        (
            "photo\u{202e}gnp.exe".as_bytes(),
            "photo\\xe2\\x80\\xaegnp.exe",
        ),
        (b"javascript:alert(1) `x`", "javascript:alert(1) `x`"),
        (&[b'W'; 255], &"W".repeat(255)),
    ];
    browser.emulate(
        "setDeviceMetricsOverride",
        json!({"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false}),
    );
    let is_sound = || {
        let faults = "[document.querySelectorAll('main img').length, document.documentElement.scrollWidth > innerWidth]";
        assert_eq!(
            browser.eval(faults),
            json!([0, false]),
            "{}",
            browser.eval("location.href")
        );
    };
    for (name, shown) in names {
        let folder = rig.path(OsStr::from_bytes(name));
        let file = folder.join(OsStr::from_bytes(name));
        fs::create_dir(&folder).unwrap();
        ["<b>old</b>", "new"]
            .iter()
            .for_each(|text| fs::write(&file, text).unwrap());
        // The daemon hears of a close only after it has returned.
        wait_until("both saves have ended", || {
            rig.versions(file.strip_prefix(&rig.root).unwrap()).len() == 2
        });
        let now = jiff::Timestamp::now();
        browser.go("folder");
        is_sound();
        browser.click(shown);
        browser.wait_for("document.querySelector('.crumbs')");
        browser.eval("document.getElementById('at').focus()");
        browser.press(&format!("{now}{ENTER}"));
        browser.sees("You are looking at the past");
        assert_eq!(browser.texts("h1, .entry a"), [shown, shown]);
        browser.eval("document.querySelector('.entry a').click()");
        browser.click("Older");
        browser.sees("<b>old</b>");
        is_sound();
        browser.click("Restore this version");
        browser.sees("1 to replace");
        is_sound();
        browser.eval("document.querySelector('.confirm button').click()");
        browser.sees("1 put back");
        assert_eq!(fs::read(&file).unwrap(), b"<b>old</b>");
    }
    for page in ["changes", "search?q=*", "health", "usage", "timeline"] {
        browser.go(page);
        is_sound();
    }
    assert_eq!(browser.errors(), NONE);
}

#[test]
fn a_stored_page_or_drawing_never_runs() {
    let (browser, _web, rig) = &scene(
        "script='<script>document.documentElement.setAttribute(\"ran\", 1)</script>'
         echo \"<html>$script\" | tee page.html > 'résumé; 1.png'
         echo \"<svg xmlns='http://www.w3.org/2000/svg' width='7' height='7'>$script</svg>\" > drawing.svg",
    );
    let has_run = || browser.eval("document.documentElement.hasAttribute('ran')");
    browser.go("file?path=page.html");
    browser.sees("<html><script>");
    assert_eq!(has_run(), false);
    browser.go("file?path=drawing.svg");
    browser.wait_for("document.querySelector('.media img').naturalWidth == 7");
    browser.visit(
        browser
            .eval("document.querySelector('.media img').src")
            .as_str()
            .unwrap(),
    );
    assert_eq!(
        browser.eval("[document.documentElement.tagName, origin]"),
        json!(["svg", "null"])
    );
    assert_eq!(has_run(), false);
    // The same file does run where nothing guards it.
    browser.visit(&format!("file://{}", rig.path("drawing.svg").display()));
    assert_eq!(has_run(), true);
    browser.go("file?path=r%C3%A9sum%C3%A9%3B+1.png");
    browser.click("Download");
    browser.go("preview?path=page.html");
    for name in ["résumé; 1.png", "page.html"] {
        let saved = || fs::read(rig.scratch.join("downloads").join(name)).ok();
        wait_until(name, || saved() == fs::read(rig.path(name)).ok());
    }
    assert_eq!(has_run(), false);
}

/// One second of silence.
fn wave() -> Vec<u8> {
    let words = |numbers: &[u32]| Vec::from_iter(numbers.iter().flat_map(|it| it.to_le_bytes()));
    let format = words(&[16, 0x1_0001, 8000, 8000, 0x8_0001]);
    [
        &b"RIFF"[..],
        &words(&[8036]),
        b"WAVEfmt ",
        &format,
        b"data",
        &words(&[8000]),
        &[128; 8000],
    ]
    .concat()
}

#[test]
fn images_sound_films_and_documents_are_shown_by_their_bytes() {
    let (browser, _web, rig) = &scene(
        "echo '%PDF-1.1
1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj 2 0 obj<</Type/Pages/Kids[3 0 R]/Count 1>>endobj
3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 99 99]>>endobj trailer<</Root 1 0 R>>' > paper",
    );
    // The browser makes the images and the film.
    let make = |name: &str, width: u32, blob: &str| {
        let canvas = format!(
            "Object.assign(document.createElement('canvas'), {{width: {width}, height: 16}})"
        );
        let made = format!(
            "new Promise(done => {{ const canvas = {canvas}, pen = canvas.getContext('2d'); {blob} }})"
        );
        let bytes = browser.eval(&format!(
            "{made}.then(it => it.arrayBuffer()).then(it => [...new Uint8Array(it)])"
        ));
        fs::write(
            rig.path(name),
            serde_json::from_value::<Vec<u8>>(bytes).unwrap(),
        )
        .unwrap();
    };
    make("photo", 16, "canvas.toBlob(done, 'image/png')");
    make("photo", 32, "canvas.toBlob(done, 'image/jpeg')");
    let record = "const recorder = new MediaRecorder(canvas.captureStream(), {mimeType: 'video/webm'}), parts = [];
        setInterval(() => pen.fillRect(0, 0, 9, 9), 20);
        recorder.ondataavailable = it => parts.push(it.data) > 3 && recorder.stop();
        recorder.onstop = () => done(new Blob(parts)); recorder.start(100)";
    make("film", 48, record);
    fs::write(rig.path("sound"), wave()).unwrap();
    fs::write(rig.path("broken.png"), b"\x89PNG\r\n\x1a\n\0\0 and no more").unwrap();
    let widths = |selector| {
        format!(
            "[...document.querySelectorAll('{selector} img')].map(it => it.naturalWidth).join()"
        )
    };
    browser.go("file?path=photo");
    browser.wait_for(&format!("{} == '32,32,16'", widths("main")));
    browser.click("Compare");
    browser.wait_for(&format!("{} == '16,32'", widths(".pair")));
    browser.go("file?path=film");
    browser.wait_for("document.querySelector('video').videoWidth == 48");
    browser.go("file?path=sound");
    browser.wait_for("document.querySelector('audio').duration == 1");
    browser.go("file?path=paper");
    assert_eq!(
        browser.eval(
            "fetch(document.querySelector('iframe').src).then(it => it.headers.get('content-type'))"
        ),
        "application/pdf"
    );
    assert_eq!(browser.errors(), NONE);
    browser.go("file?path=broken.png");
    browser.sees("This browser cannot show it");
}

#[test]
fn the_health_page_says_what_to_do_and_follows_the_cure() {
    let (browser, _web, rig) = &scene(
        "mkdir films; for i in 1 2 3; do head -c 1M /dev/urandom > films/one; done; varvefs sync .",
    );
    browser.go("health");
    browser.sees("Any 1 node can be lost");
    assert_eq!(
        browser.texts(".usage tbody td:not(.share)"),
        ["films", "1.0 MiB", "2.0 MiB"]
    );
    let background = || browser.eval("getComputedStyle(document.body).backgroundColor");
    let light = background();
    browser.emulate(
        "setEmulatedMedia",
        json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}),
    );
    assert_ne!(background(), light);
    rig.remove_node(1);
    browser.go("health");
    browser.sees("d1 is missing. Reconnect it");
    assert_eq!(
        browser.texts("h1, .disks .bad")[..2],
        ["Degraded", "missing"]
    );
    rig.shell("mkdir d1; varvefs repair mnt; varvefs scrub mnt")
        .ok();
    browser.sees("Healthy");
    browser.go("health");
    browser.sees("It found nothing wrong");
    assert_eq!(browser.errors(), NONE);
}
