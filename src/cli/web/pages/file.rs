//! A file: the list of its versions, and one of them shown.

use std::path::Path;

use maud::{Markup, html};

use super::folder;
use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{ago, grouped, heading, moment, pager, step, time, title};
use super::preview::preview;
use crate::cli::target::Target;
use crate::cli::units::{size, time_covering};
use crate::cli::web::content::{Kind, State};
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::Site;
use crate::daemon::failure::shown;
use crate::daemon::protocol::Request;
use crate::fs::{Log, Selection, VersionInfo};

const ROWS: usize = 50;
/// The browser scales the whole image down, so a larger one gets no thumbnail.
const LARGEST_THUMBNAIL: u64 = 8 << 20;

/// The versions of a path, oldest first.
pub struct History {
    pub versions: Vec<VersionInfo>,
    deleted: Option<i64>,
}

impl History {
    /// `None` for a directory.
    pub fn of(target: &Target) -> Result<Option<History>> {
        Ok(
            match target.ask(Request::Log(target.relative(), Selection::QUICK))? {
                Log::File { versions, deleted } => Some(History { versions, deleted }),
                Log::Directory(_) => None,
            },
        )
    }

    pub fn index_of(&self, number: u64) -> Option<usize> {
        self.versions.iter().position(|it| it.version == number)
    }

    pub fn time_of(&self, index: usize) -> Markup {
        let next = self
            .versions
            .get(index + 1)
            .map(|it| it.time)
            .or(self.deleted);
        let own = self.versions[index].time;
        time(&time_covering(own, next.filter(|next| *next > own)))
    }
}

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let path = &asked.path()?;
    let target = site.target(path)?;
    let mut which = State::asked(&target, asked)?;
    let nothing = Request::NewestLog(target.relative(), Selection::QUICK, 0);
    let history = match target.ask(nothing).map_err(Problem::from) {
        Ok(Log::File { .. }) => History::of(&target)?,
        Ok(Log::Directory(_)) if matches!(which, State::Now) => {
            let cause = "was a symbolic link or a special file, which has no versions. Its folder can bring it back: choose “Show deleted” there";
            return folder::page(site, asked).map_err(|problem| match problem.is_absent() {
                true => Problem::absent(format!("{} {cause}", shown(&target.typed))),
                false => problem,
            });
        }
        // The tree of a moment may have a file whose history has gone elsewhere since.
        Err(problem) if matches!(which, State::Now) => return Err(problem),
        _ => None,
    };
    let history = history.unwrap_or(History {
        versions: Vec::new(),
        deleted: None,
    });
    let present = State::Now
        .entry(&target)
        .ok()
        .flatten()
        .filter(|it| it.metadata.is_file());
    let newest = history.versions.last();
    let is_unsaved = present
        .as_ref()
        .is_some_and(|it| newest.is_none_or(|newest| newest.size != it.metadata.len()));
    if let (State::Now, Some(newest), false) = (&which, newest, is_unsaved) {
        which = State::Version(newest.version);
    }
    let index = match &which {
        State::Version(number) => history.index_of(*number),
        State::At(then) => {
            let before = history
                .versions
                .iter()
                .rposition(|it| it.time <= then.moment.taken);
            let is_it =
                |index: &usize| is_same_state(&target, &which, history.versions[*index].version);
            before.filter(is_it)
        }
        State::Now => None,
    };
    let is_present = present.is_some()
        && index.is_some_and(|it| it + 1 == history.versions.len())
        && !is_unsaved;
    let content = which.open(&target);
    let has_thumbnails = content
        .as_ref()
        .is_ok_and(|it| matches!(it.kind, Kind::Image(_) | Kind::Svg))
        || path
            .extension()
            .and_then(|it| it.to_str())
            .is_some_and(|it| ["jpg", "jpeg", "png", "webp"].contains(&&*it.to_ascii_lowercase()));
    let length = content.as_ref().ok().map(|it| it.metadata.len());
    let viewed = content.and_then(|content| preview(path, &which, &content));
    let then = match &which {
        State::At(then) => Some(then),
        _ => None,
    };
    let actions = html! {
        @if length.is_some() {
            a.button href=(which.link("download", path)) { (Icon::Download) "Download" }
            @if !is_present && (index.is_some() || then.is_some()) { a.button.primary href=(which.link("restore", path)) { (Icon::Restore) "Restore this version…" } }
        }
    };
    let main = html! {
        (heading(site, path, |it| Link::folder(it).at(then.map(|it| &it.name)), actions))
        @if let Some(then) = then {
            div.banner.past {
                p { (Icon::Clock) span { "You are looking at the past: " strong { (moment(then)) } } }
                @if !history.versions.is_empty() { div.actions { a.button href=(Link::file(path)) { "Back to now" } } }
            }
        } @else if let Some(deleted) = history.deleted {
            div.banner.bad { p { (Icon::Warning) span { "This file was deleted or moved away (" (ago(deleted)) "). Its versions are still here." } } }
        }
        div.split {
            section.card.viewer {
                div.card-head {
                    h2 {
                        @match &which { State::Version(number) => { "Version " (number) }, State::At(_) => { @if let Some(index) = index { "Version " (history.versions[index].version) } @else { "As it was" } }, State::Now => "As it is now" }
                        span.muted { @if let Some(index) = index { (history.time_of(index)) " · " } (length.map(size).unwrap_or_default()) }
                    }
                    @if let Some(index) = index { (neighbours(path, &history, index)) }
                }
                @match &viewed { Ok(viewed) => (viewed), Err(problem) => (frame::trouble(problem, html! {})) }
            }
            section.card.versions #versions {
                div.card-head { h2 { "Versions" span.muted { (grouped(history.versions.len())) } } }
                @if is_unsaved { p.aside { a href=(Link::file(path)) { "The file as it is now" } " is in no version yet, since it is being written or no history is kept here." } }
                @else if history.versions.is_empty() { p.aside { "No versions are listed: the name has no history, or is now that of a folder." } }
                (list(path, &history, (&which, index), asked.page(), has_thumbnails))
            }
        }
    };
    let whole = frame::page(site, Tab::Files, &title(site, path), main);
    match viewed {
        Ok(_) => Ok(whole),
        Err(problem) => Err(problem.shown_in(whole)),
    }
}

/// Whether the tree of a moment shows this version. After renames it may show another file.
fn is_same_state(target: &Target, then: &State, version: u64) -> bool {
    let looks = |which: &State| {
        let found = which.entry(target).ok()??.metadata;
        Some((found.len(), found.modified().ok()?))
    };
    looks(then).is_some_and(|it| Some(it) == looks(&State::Version(version)))
}

fn neighbours(path: &Path, history: &History, index: usize) -> Markup {
    let number = |index: Option<usize>| Some(history.versions.get(index?)?.version);
    let (older, own, newer) = (
        number(index.checked_sub(1)),
        history.versions[index].version,
        number(Some(index + 1)),
    );
    let link = |number| Link::file(path).with("version", number);
    let pair = older
        .map(|older| (older, own))
        .or(newer.map(|newer| (own, newer)));
    html! {
        @if let Some((a, b)) = pair {
            div.actions {
                (step(older.map(link), "prev", html! { (Icon::Left) "Older" }))
                (step(newer.map(link), "next", html! { "Newer" (Icon::Right) }))
                a.button href=(Link::to("compare", path).with("a", a).with("b", b)) { (Icon::Compare) "Compare" }
            }
        }
    }
}

/// Unless a page is asked for, it is the one with the version that is shown.
fn list(
    path: &Path,
    history: &History,
    (which, shown): (&State, Option<usize>),
    page: Option<usize>,
    has_thumbnails: bool,
) -> Markup {
    let total = history.versions.len();
    let page = page
        .or(shown.map(|index| (total - 1 - index) / ROWS))
        .unwrap_or(0);
    html! {
        ol {
            @for (index, it) in history.versions.iter().enumerate().rev().skip(page * ROWS).take(ROWS) {
                li { a href=(Link::file(path).with("version", it.version)) aria-current=[(shown == Some(index)).then_some("true")] {
                    @if has_thumbnails {
                        span.thumbnail { @if it.size <= LARGEST_THUMBNAIL { img src=(Link::to("preview", path).with("version", it.version)) alt="" loading="lazy"; } }
                    }
                    span {
                        span.first { strong { "Version " (it.version) } span.muted { (size(it.size)) } }
                        span.muted { (history.time_of(index)) }
                    }
                } }
            }
        }
        (pager(&which.link("file", path), page, ROWS, total))
    }
}
