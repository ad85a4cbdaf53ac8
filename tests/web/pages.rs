//! What the pages say, and the bytes that downloads give.

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;

use nix::libc;

use crate::client::{Reply, Web, begin, scene};
use crate::rig::{PROGRAM, noise, wait_until};

/// The names in a folder's table, a deleted one with a minus.
fn names(page: &Reply) -> Vec<String> {
    let name = |row: &String| {
        let name = row.split_once("<bdi class=\"name\">")?.1.split_once('<')?.0;
        Some(format!(
            "{}{name}",
            if row.contains("\"gone\"") { "-" } else { "" }
        ))
    };
    page.all("<tr", "</tr>").iter().filter_map(name).collect()
}

#[test]
fn a_folder_lists_what_the_mount_has_now_and_at_a_moment_and_on_request_what_is_gone() {
    let (web, _rig) = &scene(
        "mkdir -p d/zoo d/old/deep d/binned .Trash; cd d; for name in f10 F2 early gone moved thrown old/deep/x binned/y; do echo $name > $name; done
         ln -s f10 link; rm early; varvefs snapshot . then
         rm -r gone old; mv moved renamed; mv thrown binned ../.Trash; echo more >> f10",
    );
    let list = |query: &str| names(&web.get(&format!("folder?{query}")).is(200, "")).join(" ");
    assert_eq!(list("path=d"), "zoo F2 f10 link renamed");
    assert_eq!(
        list("path=d&deleted=true"),
        "-binned -old zoo -early F2 f10 -gone link renamed -thrown"
    );
    assert_eq!(
        list("path=d&at=then"),
        "binned old zoo F2 f10 gone link moved thrown"
    );
    assert_eq!(
        list("path=d&at=then&deleted=true"),
        "binned old zoo -early F2 f10 gone link moved thrown"
    );
    assert_eq!(list("path=d&at=0s"), list("path=d"));
    assert!(
        !web.get("folder?at=now")
            .text()
            .contains("looking at the past")
    );
    assert_eq!(list("path=d/old/deep&deleted=true"), "-x");
    assert_eq!(list("path=d/binned&last=true"), "y");
    assert_eq!(list("path=d/old&last=true"), "deep");
    web.get("folder?path=d/old")
        .is(200, "has been deleted, or moved away");
    web.get("folder?path=d&at=2001-01-01")
        .is(200, "did not exist then");
    web.get("folder?path=d&at=soon").is(400, "is not a time");
    web.get("folder?path=never").is(404, "no such file");
    web.get("file?path=d/f10&at=then").is(200, "<h2>Version 1<");
    web.get("file?path=d/moved&at=then")
        .is(200, "<li>moved</li>");
    web.get("file?path=d/thrown").is(200, "<li>thrown</li>");
    web.get("file?path=d/f10&version=3")
        .is(404, "has no version 3");
    assert_eq!(
        names(&web.get("search?q=O&deleted=true")),
        ["-gone", "-old"]
    );
}

#[test]
fn long_lists_come_in_pages_that_leave_nothing_out() {
    let (web, _rig) = &scene(
        "mkdir d; for i in {1..450}; do echo > d/f$i; done; for i in {1..120}; do echo $i > log; done",
    );
    let all = Vec::from_iter((1..=450).map(|number| format!("f{number}")));
    let pages = |query: &str| {
        Vec::from_iter((1..=3).flat_map(|page| names(&web.get(&format!("{query}&page={page}")))))
    };
    assert_eq!(pages("folder?path=d"), all);
    assert_eq!(pages("search?q=f").len(), 450);
    let (mut logged, mut next) = (Vec::new(), Some("changes?path=d".to_owned()));
    while let Some(page) = next.map(|it| web.get(&it)) {
        logged.extend(page.all("href=\"file?path=d/", "&"));
        next = page
            .all("changes?path=d&until=", "\"")
            .pop()
            .map(|it| format!("changes?path=d&until={it}"));
    }
    logged.reverse();
    assert_eq!(logged, all);
    let listed = |query| web.get(query).all("<strong>Version ", "<");
    assert_eq!(listed("file?path=log")[0], "120");
    assert_eq!(listed("file?path=log&version=3").len(), 20);
    // A time beside a version means that version.
    let page = web.get("file?path=log&version=77");
    let time =
        page.all("<span class=\"time\">", "</span>")[0].replace("<span class=\"fraction\">", "");
    assert_eq!(
        web.get(&format!("download?path=log&at={}", time.replace(' ', "+")))
            .text(),
        "77\n"
    );
}

#[test]
fn texts_of_any_encoding_are_shown_and_compared_within_bounds() {
    let (web, rig) = &scene(
        "printf 'caf\\xe9\\n' > f; printf 'café\\r\\n' | iconv -t UTF-16 > f; echo café > f; echo 'BMW and ID3' > cars
         seq 9000 > long; seq 9000 | sed 5000d > long; seq 9001 18000 > long; seq 300000 > long; touch empty; head -c 99 /dev/zero > zeros",
    );
    for version in 1..=3 {
        web.get(&format!("file?path=f&version={version}"))
            .is(200, "<li>café</li>");
    }
    web.get("compare?path=f&a=2&b=3")
        .is(200, "The text is the same");
    web.get("file?path=cars").is(200, "<li>BMW and ID3</li>");
    web.get("file?path=empty").is(200, "The file is empty");
    web.get("file?path=zeros").is(200, "No preview");
    assert_eq!(
        web.get("file?path=long")
            .is(200, "only the beginning")
            .all("<li>", "</li>")[4999],
        "5000"
    );
    let diff = web
        .get("compare?path=long&a=1&b=2")
        .is(200, "1 line removed");
    assert_eq!(diff.all("<td class=\"old\">", "<"), ["5000"]);
    assert_eq!(diff.all("colspan=\"4\">", " "), ["4,996", "3,997"]);
    web.get("compare?path=long&a=1&b=3")
        .is(200, "only the first differences");
    web.get("compare?path=long&a=1&b=4")
        .is(200, "too long to compare");
    let mut open = fs::File::create(rig.path("growing")).unwrap();
    open.write_all(b"so far").unwrap();
    web.get("file?path=growing").is(200, "<li>so far</li>");
}

#[test]
fn a_download_has_the_real_name_and_any_range_of_the_bytes() {
    let (web, rig) = &scene("truncate -s 10G huge; echo end >> huge");
    let (bytes, path) = (
        noise(1, 700_000),
        rig.path(OsStr::from_bytes(b"\"a\r\nX: \xff\xc3\xa9.bin")),
    );
    fs::write(&path, &bytes).unwrap();
    fs::write(&path, "later").unwrap();
    let address = "download?path=%22a%250D%250AX:%20%25FF%C3%A9.bin&version=1";
    assert!(
        web.get("changes")
            .text()
            .contains("%22a%250D%250AX:%20%25FF%C3%A9.bin&amp;version=1")
    );
    web.get("search?q=a%5Cr%5CnX:+%5Cxff").is(200, "1 result");
    let whole = web.get(address).is(200, "");
    assert!(whole.body == bytes && whole.header("x").is_empty());
    assert_eq!(
        whole.header("content-disposition"),
        "attachment; filename=\"_a__X: ___.bin\"; filename*=UTF-8''%22a%5F%5FX%3A%20%5F%C3%A9%2Ebin"
    );
    let resumed = |tag: &str| {
        web.get_with(
            address,
            &format!("Range: bytes=1000-600000\r\nIf-Range: {tag}\r\n"),
        )
    };
    let part = resumed(whole.header("etag")).is(206, "");
    assert!(part.body == bytes[1000..=600_000]);
    assert_eq!(part.header("content-range"), "bytes 1000-600000/700000");
    assert!(resumed("\"another\"").is(200, "").body == bytes);
    assert_eq!(
        web.get_with(address, "Range: bytes=700000-\r\n").status,
        416
    );
    assert_eq!(
        web.get_with("download?path=huge", "Range: bytes=-5\r\n")
            .body,
        b"\0end\n"
    );
}

#[test]
fn a_store_that_hangs_goes_or_has_lost_data_gets_a_page_that_says_so() {
    let (web, rig) = &scene("head -c 1M /dev/urandom > f");
    rig.signal(libc::SIGSTOP);
    wait_until("the page gives up", || {
        web.get("folder").text().contains("does not answer")
    });
    rig.signal(libc::SIGCONT);
    rig.unmount();
    fs::write(rig.path("f"), "under the mount point").unwrap();
    web.get("download?path=f").is(503, "no longer mounted");
    fs::remove_file(rig.path("f")).unwrap();
    rig.mount(&[]);
    web.get("folder").is(200, "1.0 MiB");
    rig.shell("rm d[01]/segment-*").ok();
    web.get("file?path=f").is(500, "This cannot be read");
    web.get("download?path=f&version=1")
        .is(500, "Input/output error");
}

#[test]
fn a_running_scrub_shows_on_the_health_page() {
    let (web, rig) = &scene("head -c 64M /dev/urandom > f; varvefs sync .");
    let mut scrubs = None;
    wait_until("a look falls within a scrub", || {
        let running = scrubs.get_or_insert_with(|| {
            rig.command(PROGRAM)
                .args(["scrub", "mnt"])
                .stdout(std::process::Stdio::null())
                .spawn()
                .unwrap()
        });
        if running.try_wait().unwrap().is_some() {
            scrubs = None;
        }
        let text = web.get("health").text();
        text.contains("A scrub is checking")
            && text.contains("<progress value=")
            && text.contains("data-again")
    });
    scrubs.map(|mut it| it.wait());
}

#[test]
fn a_download_of_a_file_that_is_written_meanwhile_breaks_off() {
    let (web, rig) = &scene("truncate -s 200M f");
    let (_, mut body) = begin(&web.host, &web.request("GET", "download?path=f", "", ""));
    rig.shell("echo x | dd of=mnt/f conv=notrunc").ok();
    let mut bytes = Vec::new();
    let _ = body.read_to_end(&mut bytes);
    assert!(bytes.len() < 200 << 20);
}

#[test]
fn both_ends_of_a_replica_show_its_last_run() {
    let (web, rig) = &scene("echo 1 > f; echo 2 > f");
    web.get("health").is(200, "There is none");
    rig.shell(
        "mkdir far copy; varvefs init far; varvefs mount far copy; varvefs replicate mnt copy",
    )
    .ok();
    web.get("health")
        .is(200, "It is replicated to")
        .is(200, " ago");
    let copy = Web::start(rig.command(PROGRAM).args(["web", "copy"]));
    copy.get("health").is(200, "read-only replica of");
    copy.get("file?path=f&version=1").is(200, "<li>1</li>");
    copy.get("restore?path=f&version=1").is(409, "is a replica");
}
