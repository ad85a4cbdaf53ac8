//! A running `varvefs web`, and just enough HTTP to send it exactly the bytes that a test means.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::rig::{PROGRAM, Rig};

pub struct Reply {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        let found = headers.find(|it| it.0.eq_ignore_ascii_case(name));
        found.map_or("", |it| it.1.trim())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// Requires this status, and these words in the body.
    #[track_caller]
    pub fn is(self, status: u16, words: &str) -> Reply {
        let text = self.text();
        assert!(
            self.status == status && text.contains(words),
            "no {status} with {words:?}:\n{}{text}",
            self.head
        );
        self
    }

    /// Each piece of the body that lies between these two.
    pub fn all(&self, before: &str, after: &str) -> Vec<String> {
        let text = self.text().replace("&amp;", "&");
        let pieces = text.split(before).skip(1);
        Vec::from_iter(pieces.filter_map(|it| Some(it.split_once(after)?.0.to_owned())))
    }
}

/// Sends a request, and reads the head of its reply. The body is left in the reader.
pub fn begin(host: &str, request: &str) -> (Reply, impl Read + use<>) {
    let mut stream = TcpStream::connect(host).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(90)))
        .unwrap();
    // A server may refuse a request before it has read all of it.
    let _ = stream.write_all(request.as_bytes());
    let (mut reader, mut head) = (BufReader::with_capacity(1 << 20, stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(
            reader.read_line(&mut head).unwrap(),
            0,
            "no whole reply: {head}"
        );
    }
    let (status, body) = (head[9..12].parse().unwrap(), Vec::new());
    let reply = Reply { status, head, body };
    let length = reply.header("content-length").parse().unwrap_or(0);
    (reply, reader.take(length))
}

pub fn exchange(host: &str, request: &str) -> Reply {
    let (mut reply, mut body) = begin(host, request);
    body.read_to_end(&mut reply.body).unwrap();
    reply
}

/// A program under `timeout`, which passes the signal on to all that it has started.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}

pub struct Web {
    pub process: Running,
    pub link: String,
    pub host: String,
    /// The path under which the pages lie.
    pub prefix: String,
    pub cookie: String,
}

impl Web {
    pub fn of(rig: &Rig) -> Web {
        Web::start(rig.command(PROGRAM).args(["web", "mnt"]))
    }

    pub fn start(command: &mut Command) -> Web {
        let mut process = Running(
            command
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let mut lines = BufReader::new(process.0.stdout.as_mut().unwrap()).lines();
        let link = lines.next().expect("a link is printed").unwrap();
        let (host, rest) = link["http://".len()..].split_once('/').unwrap();
        let welcome = exchange(
            host,
            &format!("GET /{rest} HTTP/1.1\r\nHost: {host}\r\n\r\n"),
        );
        Web {
            prefix: welcome
                .header("location")
                .split_once("folder")
                .unwrap()
                .0
                .into(),
            cookie: welcome
                .header("set-cookie")
                .split(';')
                .next()
                .unwrap()
                .into(),
            host: host.into(),
            link,
            process,
        }
    }

    /// As a browser that has been let in would write it. Each of the `headers` ends with CRLF.
    pub fn request(&self, method: &str, page: &str, headers: &str, body: &str) -> String {
        let Web {
            host,
            prefix,
            cookie,
            ..
        } = self;
        format!(
            "{method} {prefix}{page} HTTP/1.1\r\nHost: {host}\r\nCookie: {cookie}\r\n{headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    pub fn get_with(&self, page: &str, headers: &str) -> Reply {
        exchange(&self.host, &self.request("GET", page, headers, ""))
    }

    pub fn get(&self, page: &str) -> Reply {
        self.get_with(page, "")
    }

    pub fn post_with(&self, form: &str, headers: &str) -> Reply {
        let headers = format!("{headers}Content-Type: application/x-www-form-urlencoded\r\n");
        exchange(&self.host, &self.request("POST", "restore", &headers, form))
    }

    pub fn post(&self, form: &str) -> Reply {
        self.post_with(form, &format!("Origin: http://{}\r\n", self.host))
    }

    /// The form that the preview of this restore has.
    #[track_caller]
    pub fn form(&self, query: &str) -> String {
        let preview = self
            .get(&format!("restore?{query}"))
            .is(200, "Nothing has changed yet");
        format!(
            "{query}&plan={}",
            preview.all("name=\"plan\" value=\"", "\"")[0]
        )
    }

    /// Sends the form, and gives the page that tells how the restore ended.
    #[track_caller]
    pub fn submit(&self, form: &str) -> Reply {
        let started = self.post(form).is(303, "");
        let mut looks = std::iter::repeat_with(|| self.get(started.header("location")));
        looks.find(|it| !it.text().contains("Restoring…")).unwrap()
    }
}

/// A served store, in which this script has run.
pub fn scene(script: &str) -> (Web, Rig) {
    let rig = Rig::mounted(2, 1);
    rig.shell(&format!("cd mnt; {script}")).ok();
    (Web::of(&rig), rig)
}
