//! The present and deleted paths whose names match.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use maud::{Markup, html};

use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{ago, below, grouped, many, name, pager, state};
use crate::cli::units::size;
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::Result;
use crate::cli::web::site::Site;
use crate::daemon::failure::shown;
use crate::daemon::protocol::Request;
use crate::fs::Found;

const ROWS: usize = 200;

/// Reads the escapes with which names are shown. Any other backslash stands for itself.
fn unescaped(pattern: &str) -> OsString {
    let (mut bytes, mut rest) = (Vec::new(), pattern.as_bytes());
    let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    while let [first, after @ ..] = rest {
        let (byte, after) = match (first, after) {
            (b'\\', [b'n', after @ ..]) => (b'\n', after),
            (b'\\', [b'r', after @ ..]) => (b'\r', after),
            (b'\\', [b't', after @ ..]) => (b'\t', after),
            (b'\\', [b'\\', after @ ..]) => (b'\\', after),
            (b'\\', [b'x', high, low, after @ ..]) if let Some(byte) = hex(&[*high, *low]) => {
                (byte, after)
            }
            _ => (*first, after),
        };
        bytes.push(byte);
        rest = after;
    }
    OsString::from_vec(bytes)
}

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let (pattern, page) = (asked.pattern()?, asked.page().unwrap_or(0));
    let mut found: Vec<Found> = match pattern.is_empty() {
        true => Vec::new(),
        false => site
            .target(Path::new(""))?
            .ask(Request::Find("".into(), unescaped(pattern)))?,
    };
    found.retain(|it| it.is_deleted || !asked.deleted);
    let own = Link::to("search", "")
        .with("q", pattern)
        .flag("deleted", asked.deleted);
    let help = html! { p {
        "Type a part of one name, in any letter case, like " code { "budget" } ". With "
        code { "*" } " or " code { "?" } " the pattern is the whole name, like " code { "*.jpg" } "."
    } };
    let main = html! {
        div.heading { h1 { @if pattern.is_empty() { "Search" } @else { "Names with “" bdi.name { (pattern) } "”" } } }
        section.card {
            @if pattern.is_empty() { (state(Icon::Search, "Find a file, also a deleted one", help)) } @else {
                div.card-head {
                    h2 { (many(found.len(), "result")) }
                    a.switch href=(own.clone().flag("deleted", !asked.deleted)) role="switch" aria-checked=(asked.deleted) { "Only deleted" }
                }
                @if found.is_empty() { (state(Icon::Search, "Nothing matches", help)) } @else {
                    table.rows {
                        thead { tr { th { "Name" } th.number.wide { "Versions" } th.number.size { "Size" } th.when.wide { "Changed" } th.action { span.unseen { "Action" } } } }
                        tbody { @for it in found.iter().skip(page * ROWS).take(ROWS) { (row(site, it)) } }
                    }
                }
                (pager(&own, page, ROWS, found.len()))
            }
        }
    };
    Ok(frame::page(site, Tab::Search(pattern), "Search", main))
}

fn row(site: &Site, found: &Found) -> Markup {
    let path = Path::new(&found.path);
    let (folder, last) = (
        path.parent().unwrap_or(path),
        path.file_name().unwrap_or_default(),
    );
    let (icon, link) = match found.is_directory {
        true => (
            Icon::Folder,
            Link::folder(path).flag("deleted", found.is_deleted),
        ),
        // A link or a device has no page of its own.
        false if found.versions == 0 && found.size == 0 => (
            Icon::File,
            Link::folder(folder).flag("deleted", found.is_deleted),
        ),
        false => (Icon::File, Link::file(path)),
    };
    html! {
        tr.gone[found.is_deleted] {
            td {
                div.entry { a href=(link) { (icon) (name(last)) } @if found.is_deleted { span.badge.bad { "deleted" } } }
                a.place href=(Link::folder(folder).flag("deleted", found.is_deleted)) { "in " (below(site, Path::new(""), folder)) }
            }
            td.number.wide { @if !found.is_directory { (grouped(found.versions)) } }
            td.number.size { @if !found.is_directory { (size(found.size)) } }
            td.when.wide { (ago(found.time)) }
            td.action { @if found.is_deleted { a href=(Link::to("restore", path)) title="Restore…" aria-label={ "Restore " (shown(last)) } { (Icon::Restore) } } }
        }
    }
}
