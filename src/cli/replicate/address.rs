//! Where a store is: here, or on a host that a remote shell reaches.
//!
//! The remote shell gets the host and the user as words of their own, and never sees a path.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::daemon::failure::{Failure, Result, shown};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The words that name the host to the remote shell. There are none for this machine.
    pub host: Vec<OsString>,
    pub mount: PathBuf,
    /// As it was typed, and safe to print.
    pub name: String,
}

fn os(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}

impl Address {
    /// As for rsync, a colon before the first slash ends a host, and an IPv6 address stands in brackets.
    pub fn parse(typed: &OsStr) -> Result<Address> {
        let (bytes, name, mut depth) = (typed.as_bytes(), shown(typed), 0);
        let end = bytes.iter().position(|&byte| {
            depth += i32::from(byte == b'[') - i32::from(byte == b']');
            byte == b'/' || (byte == b':' && depth == 0)
        });
        let Some(colon) = end.filter(|at| bytes[*at] == b':') else {
            let (host, mount) = (Vec::new(), typed.into());
            return Ok(Address { host, mount, name });
        };
        let (place, mount) = (&bytes[..colon], &bytes[colon + 1..]);
        let (user, host) = match place.iter().rposition(|&byte| byte == b'@') {
            Some(at) => (Some(&place[..at]), &place[at + 1..]),
            None => (None, place),
        };
        let host = (host.strip_prefix(b"[").and_then(|it| it.strip_suffix(b"]"))).unwrap_or(host);
        let is_word = |word: &[u8]| word.first().is_some_and(|it| *it != b'-');
        let cause = match mount {
            _ if !is_word(host) || !user.is_none_or(is_word) => {
                "a host or a user cannot be empty, or begin with '-'"
            }
            [] => "name the mount on that host, as in HOST:/srv/replica",
            [b'/', b'/', ..] => {
                "a URL names a node; make a store on it with `varvefs init`, and name its mount"
            }
            _ => {
                let login = user.into_iter().flat_map(|user| [&b"-l"[..], user]);
                let host = login.chain([host]).map(|it| os(it).into()).collect();
                let mount = os(mount).into();
                return Ok(Address { host, mount, name });
            }
        };
        Err(Failure::usage(cause).about(name))
    }

    pub fn is_remote(&self) -> bool {
        !self.host.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_read_as_rsync_reads_it_and_no_host_becomes_an_option() {
        let parse = |typed: &str| {
            let address = Address::parse(typed.as_ref()).ok()?;
            Some(format!(
                "{}|{}",
                address.host.join(" ".as_ref()).display(),
                address.mount.display()
            ))
        };
        for (typed, meant) in [
            ("/srv/a:b", "|/srv/a:b"),
            ("./a:b", "|./a:b"),
            ("far:/srv/a:b", "far|/srv/a:b"),
            ("me@home@far:a b", "-l me@home far|a b"),
            ("me@[::1]:/srv", "-l me ::1|/srv"),
        ] {
            assert_eq!(parse(typed).as_deref(), Some(meant));
        }
        for typed in [
            "-oProxyCommand=x:/a",
            "me@-x:/a",
            "-x@far:/a",
            "[-x]:/a",
            ":/a",
            "far:",
            "s3://b",
        ] {
            assert_eq!(parse(typed), None, "{typed}");
        }
    }
}
