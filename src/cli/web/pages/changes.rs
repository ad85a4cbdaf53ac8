//! The log of a folder: what was saved, renamed and deleted below it, the newest first.

use std::path::Path;

use maud::{Markup, html};

use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{below, heading, later, state, step, time, title};
use crate::cli::bursts::moment_before;
use crate::cli::units::{size, time_covering};
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::Site;
use crate::daemon::protocol::Request;
use crate::fs::{Change, ChangeKind, Log, Selection};

const ROWS: usize = 200;

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let path = &asked.path()?;
    let target = site.target(path)?;
    let wanted = Selection {
        until: asked.until.unwrap_or(i64::MAX),
        only_deletions: asked.deleted,
        ..Selection::QUICK
    };
    let Log::Directory(changes) =
        target.ask(Request::NewestLog(target.relative(), wanted, ROWS + 1))?
    else {
        return Err(Problem::absent(
            "This path is now that of a file. Its own page lists its versions.",
        ));
    };
    // The oldest instant may be here only in part, so it is left to the next page, unless it fills this one.
    let (older, first) = match changes.first().filter(|_| changes.len() > ROWS) {
        None => (None, 0),
        Some(oldest) => match changes.iter().position(|it| it.time != oldest.time) {
            Some(first) => (Some(oldest.time), first),
            None => (Some(oldest.time - 1), 0),
        },
    };
    let own = Link::to("changes", path).flag("deleted", asked.deleted);
    let main = html! {
        (heading(site, path, |it| Link::to("changes", it), html! { a.button href=(Link::folder(path)) { "Files" } }))
        (later("timeline", &Link::to("timeline", path), "The timeline of this folder"))
        section.card {
            div.card-head {
                h2 { "Changes" }
                a.switch href=(own.clone().flag("deleted", !asked.deleted)) role="switch" aria-checked=(asked.deleted) { "Only deletions" }
            }
            @if changes.is_empty() {
                (state(Icon::Clock, if asked.deleted { "Nothing has been deleted" } else { "No changes to show" }, html! { p { "Each save, rename and deletion below this folder is listed here." } }))
            } @else {
                ol.lines { @for index in (first..changes.len()).rev() { (row(site, path, &changes, index, asked.deleted)) } }
            }
            @if older.is_some() || asked.until.is_some() {
                nav.pager aria-label="Pages" {
                    (step(asked.until.map(|_| own.clone()), "", html! { (Icon::Left) "Newest" }))
                    (step(older.map(|until| own.clone().with("until", until)), "", html! { "Older" (Icon::Right) }))
                }
            }
        }
    };
    Ok(frame::page(
        site,
        Tab::Changes,
        &format!("Changes in {}", title(site, path)),
        main,
    ))
}

/// With `has_gaps`, changes that are not listed may lie between those that are.
fn row(site: &Site, top: &Path, changes: &[Change], index: usize, has_gaps: bool) -> Markup {
    let (change, path) = (&changes[index], &changes[index].path);
    let mut times = changes.iter().map(|it| it.time);
    let previous = times
        .clone()
        .take(index)
        .rfind(|it| *it < change.time)
        .filter(|_| !has_gaps);
    let next = times.find(|it| *it > change.time);
    let other = html! { @if let Some(other) = &change.other { (below(site, top, other)) } @else { "elsewhere" } };
    let (class, word, link, detail) = match change.kind {
        ChangeKind::Saved {
            version: 1,
            size: bytes,
            ..
        } => (
            "",
            "new",
            Link::file(path).with("version", 1),
            html! { (size(bytes)) },
        ),
        ChangeKind::Saved {
            version,
            size: bytes,
            ..
        } => (
            "accent",
            "saved",
            Link::file(path).with("version", version),
            html! { "version " (version) ", " (size(bytes)) },
        ),
        ChangeKind::Deleted => ("bad", "deleted", Link::file(path), html! {}),
        ChangeKind::Arrived => (
            "warn",
            "renamed",
            Link::file(path),
            html! { "from " (other) },
        ),
        ChangeKind::Left { .. } => ("warn", "moved", Link::file(path), html! { "to " (other) }),
    };
    html! {
        li {
            span class={ "badge " (class) } { (word) }
            span.what { a href=(link) { (below(site, top, path)) } " " span.muted { (detail) } }
            span.muted.stamp { (time(&time_covering(change.time, next))) }
            a.before href=(Link::folder(top).at(Some(moment_before(change.time, previous)))) { "Just before" }
        }
    }
}
