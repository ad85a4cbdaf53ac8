//! Decides who gets in: only a browser that has been given the link, and only from the page itself.
//!
//! The link's secret is traded for a cookie. Browsers send a host's cookies to all of its ports, so the
//! pages lie under a random path to which the cookie is bound, and no other server there gets it.

use std::net::{IpAddr, SocketAddr};

use axum::http::header::{COOKIE, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, Uri};

use super::link::Link;
use super::problem::{Problem, Result};
use crate::daemon::failure::{self, Failure};

const LONGEST_ADDRESS: usize = 32 << 10;
const LONGEST_HEADERS: usize = 32 << 10;
const SECRET: &str = "secret=";
const COOKIE_NAME: &str = "varvefs=";

pub struct Guard {
    /// The first step of every page's path.
    pub prefix: String,
    secret: String,
    cookie: String,
    is_local: bool,
    names: Vec<String>,
}

pub enum Verdict {
    Pass,
    /// The browser is to take this cookie, and ask again at an address without the secret.
    Welcome {
        cookie: String,
        address: String,
    },
}

fn random_word(bytes: usize) -> failure::Result<String> {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).map_err(|error| Failure::new(error).about("no random secret"))?;
    Ok(random.iter().map(|byte| format!("{byte:02x}")).collect())
}

/// Hashes are compared in constant time.
fn is_same(given: &str, known: &str) -> bool {
    blake3::hash(given.as_bytes()) == blake3::hash(known.as_bytes())
}

fn forbidden<T>(cause: &str) -> Result<T> {
    Err(Problem::new(StatusCode::FORBIDDEN, cause))
}

impl Guard {
    pub fn new(listening: SocketAddr, mut names: Vec<String>) -> failure::Result<Guard> {
        names.push("localhost".into());
        Ok(Guard {
            prefix: format!("/{}/", random_word(8)?),
            secret: random_word(16)?,
            cookie: random_word(16)?,
            is_local: listening.ip().to_canonical().is_loopback(),
            names,
        })
    }

    /// The link that lets a browser in.
    pub fn invitation(&self, host: &str, folder: &Link) -> String {
        let rest = folder
            .query()
            .map(|it| format!("&{it}"))
            .unwrap_or_default();
        format!("http://{host}/?{SECRET}{}{rest}", self.secret)
    }

    /// Another site can point a name of its own at this address, but it cannot have an address as its name.
    /// Any port will do, since it may be forwarded.
    fn is_own(&self, host: &str) -> bool {
        let Some(authority) = host
            .parse::<Authority>()
            .ok()
            .filter(|_| !host.contains('@'))
        else {
            return false;
        };
        match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => !self.is_local || address.to_canonical().is_loopback(),
            Err(_) => self.names.contains(&authority.host().to_ascii_lowercase()),
        }
    }

    fn check_sender(&self, method: &Method, uri: &Uri, headers: &HeaderMap) -> Result<()> {
        let hosts = Vec::from_iter(headers.get_all(HOST).iter().map(|it| it.to_str()));
        let host = match hosts[..] {
            [Ok(host)] if self.is_own(host) && uri.authority().is_none_or(|it| it == host) => host,
            _ => {
                return forbidden(
                    "This page is not served under that name. Use the link as it was printed, or name the host with `varvefs web --host`.",
                );
            }
        };
        let is_own_origin = |origin: &[u8]| {
            ["http", "https"]
                .iter()
                .any(|scheme| origin == format!("{scheme}://{host}").as_bytes())
        };
        let is_read = [Method::GET, Method::HEAD].contains(method);
        let is_foreign = headers
            .get("sec-fetch-site")
            .is_some_and(|it| it != "same-origin" && it != "none");
        let is_followed = is_read
            && headers
                .get("sec-fetch-dest")
                .is_some_and(|it| it == "document");
        match headers
            .get(ORIGIN)
            .map_or(is_read, |it| is_own_origin(it.as_bytes()))
        {
            true if is_followed || !is_foreign => Ok(()),
            _ => forbidden("This request did not come from the page itself, so nothing was done."),
        }
    }

    pub fn judge(&self, method: &Method, uri: &Uri, headers: &HeaderMap) -> Result<Verdict> {
        if uri
            .path_and_query()
            .is_some_and(|it| it.as_str().len() > LONGEST_ADDRESS)
        {
            return Err(Problem::new(
                StatusCode::URI_TOO_LONG,
                "The address is longer than 32 KiB.",
            ));
        }
        let lengths = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len());
        if lengths.sum::<usize>() > LONGEST_HEADERS {
            let cause =
                "The headers are longer than 32 KiB. Clearing this host's cookies may help.";
            return Err(Problem::new(
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                cause,
            ));
        }
        self.check_sender(method, uri, headers)?;
        // The page that turns a stranger away needs its style sheet too.
        if uri.path().starts_with("/assets/") {
            return Ok(Verdict::Pass);
        }
        let pairs = uri.query().unwrap_or_default().split('&');
        let (secrets, rest): (Vec<_>, Vec<_>) = pairs.partition(|it| it.starts_with(SECRET));
        let is_invited = secrets
            .first()
            .is_some_and(|it| is_same(&it[SECRET.len()..], &self.secret));
        let lines = headers
            .get_all(COOKIE)
            .iter()
            .map(|it| String::from_utf8_lossy(it.as_bytes()));
        let is_known = lines.into_iter().any(|line| {
            let mut cookies = line
                .split(';')
                .filter_map(|it| it.trim().strip_prefix(COOKIE_NAME));
            cookies.any(|it| is_same(it, &self.cookie))
        });
        let (prefix, rest) = (&self.prefix, rest.join("&"));
        match uri.path() {
            "/" if is_invited || is_known => Ok(Verdict::Welcome {
                cookie: format!(
                    "{COOKIE_NAME}{}; Path={prefix}; HttpOnly; SameSite=Strict",
                    self.cookie
                ),
                address: format!(
                    "{prefix}folder{}{rest}",
                    if rest.is_empty() { "" } else { "?" }
                ),
            }),
            _ if is_known => Ok(Verdict::Pass),
            _ => forbidden(
                "Open the link that `varvefs web` printed. It makes a new one each time that it starts.",
            ),
        }
    }
}
