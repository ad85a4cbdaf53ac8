//! A folder, now or at a moment.

use std::path::Path;

use maud::{Markup, html};

use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{
    ago, heading, hidden, later, many, moment, name, pager, sentence, state, title,
};
use crate::cli::restore::source::{self, Source};
use crate::cli::units::size;
use crate::cli::web::link::{Asked, Link, field};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::{Site, Then};
use crate::daemon::failure::shown;
use crate::daemon::protocol::Request;
use crate::fs::{EntryKind, Listed, Listing, ListingRequest, SnapshotInfo};

const ROWS: usize = 200;
const OFFERED_SNAPSHOTS: usize = 50;

struct View<'a> {
    path: &'a Path,
    then: Option<Then>,
    with_deleted: bool,
}

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let path = &asked.path()?;
    let target = site.target(path)?;
    let (then, mistake) = match Then::asked(&target, asked) {
        Ok(Some(then))
            if then.moment.time.is_some() && asked.at()?.is_some_and(|it| it == "now") =>
        {
            (None, None)
        }
        Ok(then) => (then, None),
        Err(problem) => (None, Some(problem)),
    };
    let page = asked.page().unwrap_or(0);
    let request = ListingRequest {
        path: target.relative(),
        moment: then
            .as_ref()
            .and_then(|it| Some(it.moment.tree.file_name()?.into())),
        with_deleted: asked.deleted,
        part: page * ROWS..(page + 1) * ROWS,
    };
    let listing = match target
        .ask::<Listing>(Request::List(request))
        .map_err(Problem::from)
    {
        Err(problem) if problem.is_absent() && then.is_some() => None,
        listing => Some(listing?),
    };
    if asked.last
        && listing.as_ref().is_some_and(|it| !it.exists)
        && let Some(moment) = Source::of(&target, source::Asked::Nothing, false)?.moment
    {
        return self::page(site, &asked.as_of(&moment.words));
    }
    let snapshots: Vec<SnapshotInfo> = target.ask(Request::Snapshots)?;
    let view = View {
        path,
        then,
        with_deleted: asked.deleted,
    };
    let typed = mistake
        .as_ref()
        .and_then(|_| asked.at().ok()?)
        .or(view.then.as_ref().map(|it| it.name.clone()));
    let actions = html! {
        a.button href=(Link::to("changes", path)) { "Changes" }
        a.button href=(Link::to("usage", path)) { "Room" }
    };
    let main = html! {
        (heading(site, path, |folder| view.link(folder), actions))
        (view.banner(listing.as_ref()))
        (later("timeline", &view.at(Link::to("timeline", path)), "The timeline of this folder"))
        section.card {
            div.toolbar {
                form.moment action="folder" {
                    (hidden(&Link::folder(path).flag("deleted", view.with_deleted)))
                    label for="at" { (Icon::Clock) span { "As of" } }
                    input #at name="at" value=[typed.map(field)] list="moments" placeholder="now, 2h, yesterday…" autocomplete="off" aria-invalid=[mistake.as_ref().map(|_| "true")];
                    datalist #moments {
                        @for it in ["10 minutes ago", "1 hour ago", "yesterday", "last week"] { option value=(it) {} }
                        @for it in snapshots.iter().rev().take(OFFERED_SNAPSHOTS) { option value=(field(&it.name)) { "snapshot " (shown(&it.name)) } }
                    }
                    button.button { "Go" }
                }
                @if let Some(listing) = &listing { span.muted.count { (many(listing.total, "item")) } }
                a.switch href=(view.link(path).flag("deleted", !view.with_deleted)) role="switch" aria-checked=(view.with_deleted) { "Show deleted" }
            }
            @if let Some(problem) = &mistake { p.mistake role="alert" { (sentence(&problem.message)) } }
            (view.entries(listing.as_ref()))
            (pager(&view.link(path), page, ROWS, listing.as_ref().map_or(0, |it| it.total)))
        }
    };
    let whole = frame::page(site, Tab::Files, &title(site, path), main);
    mistake.map_or(Ok(whole.clone()), |problem| Err(problem.shown_in(whole)))
}

impl View<'_> {
    fn at(&self, link: Link) -> Link {
        link.at(self.then.as_ref().map(|it| &it.name))
    }

    fn link(&self, folder: &Path) -> Link {
        self.at(Link::folder(folder))
            .flag("deleted", self.with_deleted)
    }

    fn banner(&self, listing: Option<&Listing>) -> Markup {
        let restore = self.at(Link::to("restore", self.path));
        html! {
            @if let Some(then) = &self.then {
                div.banner.past {
                    p { (Icon::Clock) span { "You are looking at the past: " strong { (moment(then)) } } }
                    div.actions {
                        a.button href=(self.link(self.path).at(None::<&str>)) { "Back to now" }
                        @if listing.is_some() { a.button.primary href=(restore) { (Icon::Restore) "Restore this folder…" } }
                    }
                }
            } @else if listing.is_some_and(|it| !it.exists) {
                div.banner.bad {
                    p { (Icon::Warning) span { "This folder has been deleted, or moved away." } }
                    div.actions {
                        a.button href=(Link::folder(self.path).flag("last", true)) { "See it as it was" }
                        a.button.primary href=(restore) { (Icon::Restore) "Restore this folder…" }
                    }
                }
            } @else if listing.is_some_and(|it| it.entries.iter().any(|it| it.is_deleted)) {
                div.banner {
                    p { (Icon::Restore) span { "What was deleted here can come back, without touching the rest." } }
                    div.actions { a.button href=(restore.flag("missing", true)) { "Bring it all back…" } }
                }
            }
        }
    }

    fn entries(&self, listing: Option<&Listing>) -> Markup {
        let Some(listing) = listing else {
            let advice =
                html! { p { "Or nothing of it from that time is kept. Choose a later moment." } };
            return state(Icon::Clock, "This folder did not exist then", advice);
        };
        if listing.entries.is_empty() {
            let title = match self.then {
                _ if listing.total > 0 => "Nothing is on this page",
                Some(_) => "This folder was empty",
                None if listing.exists => "This folder is empty",
                None => "Nothing is here now",
            };
            return state(
                Icon::Folder,
                title,
                html! {
                    @if self.with_deleted { p { "To see what was moved away, choose a moment on the timeline." } }
                    @else { p { a href=(self.link(self.path).flag("deleted", true)) { "Show what has been deleted" } } }
                },
            );
        }
        html! {
            table.rows {
                thead { tr { th { "Name" } th.number.wide { "Versions" } th.number.size { "Size" } th.when.wide { "Changed" } th.action { span.unseen { "Action" } } } }
                tbody { @for entry in &listing.entries { (self.row(entry)) } }
            }
        }
    }

    fn row(&self, entry: &Listed) -> Markup {
        let path = self.path.join(&entry.name);
        let at = |link: Link| {
            if entry.is_deleted {
                link
            } else {
                self.at(link)
            }
        };
        let (icon, link) = match entry.kind {
            EntryKind::Directory => (
                Icon::Folder,
                Some(at(Link::folder(&path)).flag("deleted", self.with_deleted)),
            ),
            EntryKind::File => (Icon::File, Some(at(Link::file(&path)))),
            EntryKind::Link | EntryKind::Special => (Icon::Link, None),
        };
        let is_file = entry.kind == EntryKind::File && !entry.is_closed;
        html! {
            tr.gone[entry.is_deleted] {
                td { div.entry {
                    @if let Some(link) = link { a href=(link) { (icon) (name(&entry.name)) } }
                    @else { span { (icon) (name(&entry.name)) } span.badge { @if entry.kind == EntryKind::Link { "link" } @else { "link or device" } } }
                    @if entry.is_deleted { span.badge.bad { "deleted" } }
                    @if entry.is_closed { span.badge { "closed to you" } }
                } }
                td.number.wide { @if is_file { (entry.versions) @if entry.versions == Listed::MANY_VERSIONS { "+" } } }
                td.number.size { @if is_file { (size(entry.size)) } }
                td.when.wide { @if is_file || entry.is_deleted || self.then.is_none() { (ago(entry.time)) } }
                td.action {
                    @if entry.is_deleted || self.then.is_some() {
                        a href=(at(Link::to("restore", &path))) title="Restore…" aria-label={ "Restore " (shown(&entry.name)) } { (Icon::Restore) }
                    }
                }
            }
        }
    }
}
