//! `web`: a page to look through history, served with the rights of whoever runs the command.
//!
//! Like the other commands, it asks the daemon and reads the mount. A request passes the `guard`,
//! `routes` gives it to a page on one of the `site`'s workers, and only `restores` changes anything.

mod content;
mod download;
mod guard;
mod link;
mod pages;
mod problem;
mod restores;
mod routes;
mod server;
mod site;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use nix::ifaddrs::getifaddrs;

use self::guard::Guard;
use self::link::Link;
use self::site::Site;
use crate::cli::target::{Target, VERSIONS};
use crate::cli::terminal::{note, print_lines, warn};
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::daemon::process::raise_descriptor_limit;

/// Serve a page on which to browse history, compare versions and restore
///
/// It prints a link, and serves until it is interrupted. The link carries a secret, which is new each
/// time. Whoever has it can read and restore all that you can, in the whole store.
///
/// The connection is not encrypted. To use the page from another machine, forward its port with ssh.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs web /srv/files
  ssh -tL 8080:127.0.0.1:8080 server varvefs web --listen 8080 /srv/files
  varvefs web --listen 0.0.0.0:8080 --host nas.lan /srv/files")]
pub struct Web {
    /// An IP address, a port, or both. Port 0 is any that is free
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = parse_address)]
    listen: SocketAddr,
    /// A host name under which the page may be asked for too; can be repeated
    #[arg(long, value_name = "NAME", value_parser = parse_host)]
    host: Vec<String>,
    /// A mounted store, or the directory in it at which the page is to open
    #[arg(value_name = "MOUNT")]
    mount: PathBuf,
}

fn parse_address(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let text = text.replacen("localhost", "127.0.0.1", 1);
    let port = text.parse().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let ip = text.parse().map(|ip: IpAddr| (ip, 0).into());
    let found = text.parse().ok().or(port.ok()).or(ip.ok());
    found.ok_or("give an address like 8080, 127.0.0.1:8080, 0.0.0.0:8080 or [::1]:8080")
}

fn parse_host(text: &str) -> std::result::Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    match !text.is_empty() && text.chars().all(is_plain) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err("give only a name, like nas.lan, without a scheme or a port"),
    }
}

impl Web {
    pub fn run(self) -> Result<()> {
        raise_descriptor_limit();
        let target = Target::store(&self.mount)?;
        let site = Site::new(&target)?;
        let start = &target.location.relative;
        if start.starts_with(VERSIONS) || !self.mount.metadata().at(&self.mount)?.is_dir() {
            return Err(Failure::usage(
                "is not a directory of the store; name its mount point",
            ))
            .at(&self.mount);
        }
        let listener = TcpListener::bind(self.listen).map_err(|error| {
            let failure = Failure::from(error).about(format!("cannot listen on {}", self.listen));
            failure.advise("choose another address with --listen")
        })?;
        let address = listener.local_addr()?;
        let guard = Guard::new(address, self.host.clone())?;
        let names = self
            .host
            .iter()
            .map(|it| format!("{it}:{}", address.port()));
        let hosts = reachable(address).into_iter().map(|it| it.to_string());
        let first_page = Link::folder(start);
        print_lines(
            hosts
                .chain(names)
                .map(|host| guard.invitation(&host, &first_page)),
        )?;
        if !address.ip().to_canonical().is_loopback() {
            warn(format!(
                "{address} is beyond loopback, and the connection is not encrypted: whoever can watch \
                 the network can read and restore your files. Forwarding the port with `ssh -L` is safer"
            ));
        }
        note(format!(
            "Serving {} until Ctrl-C. Keep the link to yourself.",
            shown(&site.root)
        ));
        server::serve(listener, routes::router(Arc::new(site), Arc::new(guard)))
    }
}

/// The addresses to put in links. For a wildcard, loopback comes first.
fn reachable(listening: SocketAddr) -> Vec<SocketAddr> {
    let mut addresses = vec![listening.ip()];
    if listening.ip().is_unspecified() {
        addresses[0] = match listening {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => std::net::Ipv6Addr::LOCALHOST.into(),
        };
        let interfaces = getifaddrs().into_iter().flatten();
        let own =
            interfaces.filter_map(|it| Some(IpAddr::from(it.address?.as_sockaddr_in()?.ip())));
        addresses.extend(own.filter(|it| !it.is_loopback()));
    }
    Vec::from_iter(
        addresses
            .into_iter()
            .map(|ip| (ip, listening.port()).into()),
    )
}
