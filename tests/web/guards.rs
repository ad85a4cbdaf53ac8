//! Who gets in, how far, and what is refused.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::client::{Web, exchange, scene};
use crate::rig::{PROGRAM, Rig};

const PAGES: [&str; 12] = [
    "folder", "file", "compare", "changes", "health", "restored", "timeline", "usage", "search",
    "restore", "preview", "download",
];

#[test]
fn only_the_link_lets_in_and_its_secret_moves_to_a_cookie() {
    let (web, rig) = &scene("echo dear > diary");
    let (host, prefix, secret) = (
        &web.host,
        &web.prefix,
        web.link.split_once("secret=").unwrap().1,
    );
    let ask = |path: &str, headers: &str| {
        exchange(
            host,
            &format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n{headers}\r\n"),
        )
    };
    let other = Web::of(rig);
    let cookies = [
        String::new(),
        "varvefs=".into(),
        format!("varvefs={secret}"),
        other.cookie.clone(),
    ];
    let paths = PAGES.map(|page| format!("{prefix}{page}?path=diary&q=diary"));
    let wrong = [
        "/".into(),
        "/?secret=".into(),
        format!("/?secret={}", &secret[1..]),
        format!("/assets/..{prefix}folder"),
    ];
    for (path, cookie) in paths
        .iter()
        .chain(&wrong)
        .flat_map(|path| cookies.iter().map(move |it| (path, it)))
    {
        let reply = ask(path, &format!("Cookie: {cookie}\r\n"));
        assert!(
            [403, 404].contains(&reply.status) && reply.header("set-cookie").is_empty(),
            "{path} {cookie}"
        );
        assert!(
            ["diary", "dear", "mnt", prefix]
                .iter()
                .all(|it| !reply.text().contains(it))
        );
    }
    let welcome = ask(&format!("/?secret={secret}"), "").is(303, "");
    assert_eq!(welcome.header("location"), format!("{prefix}folder"));
    assert_eq!(
        welcome.header("set-cookie"),
        format!("{}; Path={prefix}; HttpOnly; SameSite=Strict", web.cookie)
    );
    ask(
        &format!("/?secret={secret}"),
        "Sec-Fetch-Site: cross-site\r\nSec-Fetch-Dest: document\r\n",
    )
    .is(200, "http-equiv=\"refresh\"");
    let page = web.get("folder").is(200, "diary");
    assert!(!page.text().contains(secret) && !page.text().contains("://"));
    assert!(
        page.header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'self';")
    );
    assert_eq!(page.header("cache-control"), "no-store");
}

#[test]
fn another_host_name_or_origin_is_refused_and_no_get_changes_anything() {
    let (web, rig) = &scene("echo 1 > f; echo 2 > f");
    let named = |host: &str| {
        let request = web
            .request("GET", "folder", "", "")
            .replacen(&web.host, host, 1);
        exchange(&web.host, &request).status
    };
    assert_eq!(
        ["localhost:8080", "[::1]:1", "127.0.0.1"].map(named),
        [200; 3]
    );
    let strangers = [
        "elsewhere.example",
        "127.0.0.1.example",
        "localhost@x.example",
        "x.example@localhost",
        "192.0.2.1",
        "",
    ];
    assert_eq!(strangers.map(named), [403; 6]);
    web.get_with("folder", "Host: elsewhere.example\r\n")
        .is(403, "not served under that name");
    let form = web.form("path=f&version=1");
    for sender in [
        "Origin: null\r\n",
        "Origin: http://elsewhere.example\r\n",
        "Origin: http://127.0.0.1:1\r\n",
        "Sec-Fetch-Site: same-site\r\n",
    ] {
        web.post_with(&form, sender)
            .is(403, "did not come from the page");
        web.get_with("download?path=f", sender)
            .is(403, "did not come from the page");
    }
    web.post_with(&form, "")
        .is(403, "did not come from the page");
    PAGES
        .iter()
        .for_each(|page| _ = web.get(&format!("{page}?{form}")));
    assert_eq!(rig.versions("f").len(), 2);
    web.submit(&form).is(200, "1 put back");
    assert_eq!(rig.versions("f").len(), 3);
}

#[test]
fn no_path_link_or_mount_leads_outside() {
    let (web, rig) = &scene(
        "mkdir ../out; echo outside > ../out/far; ln -s ../out up; ln -s $PWD/../out abs; ln -s ../out/far last; mkfifo pipe
         ln -s $PWD/../out was; varvefs snapshot . then; rm was; mkdir was
         mkdir inner; mount -t tmpfs none inner; echo outside > inner/far",
    );
    let absolute = rig.scratch.join("out/far").display().to_string();
    let paths = [
        "../out/far",
        "%252e%252e/out/far",
        "was/../../out/far",
        &absolute,
        "up/far",
        "abs/far",
        "last",
        "pipe",
        "was/far",
        "inner/far",
        "up",
        "abs",
        "inner",
        ".versions/.at/then/up/far",
        "far%00",
    ];
    for (path, when) in paths
        .iter()
        .flat_map(|path| ["", "&at=then", "&version=1", "&at=../../../out"].map(|it| (path, it)))
    {
        for page in ["folder", "file", "preview", "download", "restore", "usage"] {
            let reply = web.get(&format!("{page}?path={path}{when}"));
            let is_reached = reply.text().contains("outside")
                || (!path.ends_with("far") && reply.text().contains(">far<"));
            let is_served = reply.status == 200
                && (page == "download" || (page == "restore" && path.contains('/')));
            assert!(
                !is_reached && !is_served && reply.status < 500,
                "{page} {path}{when}: {}",
                reply.text()
            );
        }
    }
    // The command does not copy in what lay behind a link either.
    rig.run(&["restore", "--at", "then", "mnt/was/far"])
        .fails(1, "did not exist");
}

#[test]
fn another_user_sees_and_restores_only_what_they_may() {
    let rig = Rig::empty(2);
    std::fs::copy(PROGRAM, rig.scratch.join("varvefs")).unwrap();
    rig.init(&[]);
    rig.mount(&["-o", "allow_other"]);
    rig.shell(
        "cd mnt; mkdir -m 700 closed; mkdir -m 711 blind; mkdir later again; echo 1 > public; echo 2 > public
         for dir in closed blind later again; do mkdir $dir/sub; for name in a b; do echo hush > $dir/hush-$name; done; rm $dir/hush-b; done
         chmod 700 again; (umask 077; echo hush > private); head -c 777 /dev/zero > shut; varvefs snapshot . then; : > shut; chmod 600 shut; chmod 700 later; rm -r again; mkdir again",
    )
    .ok();
    let as_nobody = [
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "./varvefs",
        "web",
        "mnt",
    ];
    let (web, roots) = (
        Web::start(rig.command("setpriv").args(as_nobody)),
        Web::of(&rig),
    );
    for path in ["", "closed", "blind", "later", "again", "private"] {
        for query in ["", "&deleted=true", "&at=then&deleted=true", "&version=1"]
            .map(|it| format!("path={path}{it}&q=h*&a=1&b=1"))
        {
            for page in PAGES {
                let text = web.get(&format!("{page}?{query}")).text();
                assert!(!text.contains("hush"), "{page}?{query}: {text}");
            }
        }
    }
    for path in ["closed", "blind", "later", "again"] {
        roots
            .get(&format!("folder?path={path}&at=then&deleted=true"))
            .is(200, "hush-a");
        web.get(&format!("folder?path={path}&at=then"))
            .is(403, "closed to you");
    }
    roots.get("folder?at=then").is(200, "777 B");
    assert!(
        !web.get("folder?at=then")
            .is(200, "shut")
            .text()
            .contains("777 B")
    );
    web.get("folder?path=closed/sub").is(403, "closed to you");
    web.get("folder?path=blind/sub")
        .is(200, "This folder is empty");
    web.get("download?path=public&version=1").is(200, "1");
    web.get("restore?path=public&version=1")
        .is(200, "you may not change it");
    web.submit(&web.form("path=public&version=1"))
        .is(200, "1 path could not be restored");
    assert_eq!(rig.versions("public").len(), 2);
}

#[test]
fn requests_past_the_limits_are_refused() {
    let (web, _rig) = &scene("");
    let mut slow = TcpStream::connect(&web.host).unwrap();
    slow.write_all(b"GET / HTTP/1.1\r\n").unwrap();
    let long = |length| "x".repeat(length);
    web.get(&format!("folder?path={}x", "x/".repeat(2048)))
        .is(400, "4,096 bytes");
    for query in ["folder?path", "folder?at", "search?q"] {
        web.get(&format!("{query}={}", long(256)))
            .is(400, "255 bytes");
    }
    web.get(&format!("folder?x={}", long(33 << 10)))
        .is(414, "32 KiB");
    web.get_with("folder", &format!("X: {}\r\n", long(33 << 10)))
        .is(431, "");
    web.post(&format!("plan={}", long(33 << 10))).is(413, "");
    for query in [
        "folder?page=-1",
        "file?version=x",
        "changes?until=99999999999999999999",
        "compare?a=1",
        "folder?at=tomorrow",
    ] {
        web.get(query).is(400, "</html>");
    }
    for query in [
        "folder?page=4294967295",
        "search?q=*&page=4294967295",
        "timeline?span=4294967295",
        "timeline?span=0",
        "changes?until=-9223372036854775808",
    ] {
        web.get(query).is(200, "</html>");
    }
    // This ends only when the server hangs up.
    slow.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn listening_beyond_loopback_draws_a_warning_and_a_wrong_argument_its_cause() {
    // In a network of its own, a server on every address can still be reached only by this test.
    // SAFETY: the call takes no pointer, and changes only this thread and what it starts.
    assert_eq!(unsafe { nix::libc::unshare(nix::libc::CLONE_NEWNET) }, 0);
    Rig::empty(0).shell("ip link set lo up").ok();
    let (web, rig) = scene("mkdir 'a b'; touch f");
    let said = |flags: &[&str]| {
        let mut web = Web::start(rig.command(PROGRAM).arg("web").args(flags));
        let request = web
            .request("GET", "folder", "", "")
            .replacen(&web.host, "nas.example:80", 1);
        let status = exchange(&web.host, &request).status;
        let mut lines = BufReader::new(web.process.0.stderr.as_mut().unwrap()).lines();
        (status, lines.next().unwrap().unwrap(), web.link.clone())
    };
    let (status, line, link) = said(&["--listen", "localhost:0", "mnt/a b"]);
    assert!(status == 403 && line.starts_with("Serving") && link.ends_with("&path=a%20b"));
    let (status, line, _) = said(&["--listen", "0.0.0.0", "--host", "NAS.example", "mnt"]);
    assert!(status == 200 && line.contains("warning") && line.contains("not encrypted"));
    rig.run(&["web", "--listen", &web.host, "mnt"])
        .fails(1, "cannot listen on");
    rig.run(&["web", "--listen", "there", "mnt"])
        .fails(2, "give an address like");
    rig.run(&["web", "mnt/f"]).fails(2, "is not a directory");
    rig.run(&["web", "d0"]).fails(1, "not inside a mounted");
}
