//! The small pieces that several pages have: names, times, paths, bars and empty states.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use maud::{Markup, Render, html};

use super::icons::Icon;
use crate::cli::units::{count, now, time_covering};
use crate::cli::web::link::Link;
use crate::cli::web::site::{Site, Then};
use crate::daemon::failure::shown;

impl Render for Link {
    fn render(&self) -> Markup {
        html! { (self.to_string()) }
    }
}

/// As the commands print it, and unable to turn the text around it.
pub fn name(name: impl AsRef<Path>) -> Markup {
    html! { bdi.name { (shown(name)) } }
}

/// The last name of a path, as a page's title has it.
pub fn title(site: &Site, path: &Path) -> String {
    path.file_name().map_or_else(|| site.name(), shown)
}

/// `12,345`.
pub fn grouped(number: impl Display) -> String {
    let digits = number.to_string().into_bytes();
    Vec::from_iter(digits.rchunks(3).rev().map(String::from_utf8_lossy)).join(",")
}

/// `12,345 items`.
pub fn many(number: usize, thing: &str) -> String {
    count(grouped(number), thing)
}

/// A time that can be typed back, with its fraction of a second set back.
pub fn time(text: &str) -> Markup {
    let (whole, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
    html! { span.time { (whole) span.fraction { (fraction) } } }
}

pub fn moment(then: &Then) -> Markup {
    html! { @if then.moment.time.is_some() { (time(&then.moment.words)) } @else { "snapshot " (name(&then.name)) } }
}

pub fn ago(nanoseconds: i64) -> Markup {
    let (exact, seconds) = (
        time_covering(nanoseconds, None),
        now().saturating_sub(nanoseconds) / 1_000_000_000,
    );
    let words = match seconds {
        -1..60 => "just now".into(),
        60..3600 => count(seconds / 60, "minute") + " ago",
        3600..172_800 => count(seconds / 3600, "hour") + " ago",
        172_800..2_592_000 => count(seconds / 86_400, "day") + " ago",
        _ => exact.split(' ').next().unwrap_or_default().to_owned(),
    };
    html! { span.time title=(exact) { (words) } }
}

/// A sentence of the commands, in which what is to be typed stands between backticks.
pub fn sentence(text: &str) -> Markup {
    let mut letters = text.chars();
    let is_word = text
        .split(' ')
        .next()
        .is_some_and(|it| it.chars().all(char::is_alphabetic));
    let first = letters
        .next()
        .map(|it| if is_word { it.to_ascii_uppercase() } else { it });
    let end = if text.ends_with('.') { "" } else { "." };
    let text = format!("{}{}{end}", String::from_iter(first), letters.as_str());
    let (mut pieces, mut rest) = (Vec::new(), text.as_str());
    // A file's name may have backticks too, and has to keep them.
    let starts = [
        "`varvefs ",
        "`journalctl ",
        "`kill -",
        "`umount`",
        "`--",
        "`-o ",
    ];
    while let Some(start) = starts.iter().filter_map(|it| rest.find(it)).min()
        && let Some((typed, after)) = rest[start + 1..].split_once('`')
    {
        pieces.push((&rest[..start], typed));
        rest = after;
    }
    html! { @for (words, typed) in pieces { (words) code { (typed) } } (rest) }
}

/// The way to a path, whose last name is the page's heading. `link` leads to each folder above.
pub fn heading(site: &Site, path: &Path, link: impl Fn(&Path) -> Link, actions: Markup) -> Markup {
    let mut above = Vec::from_iter(path.ancestors().skip(1));
    above.reverse();
    html! {
        div.heading {
            div {
                @if !above.is_empty() {
                    nav.crumbs aria-label="Folders above" {
                        @for folder in above { a href=(link(folder)) { bdi.name { (title(site, folder)) } } span aria-hidden="true" { "/" } }
                    }
                }
                h1 { bdi.name { (title(site, path)) } }
            }
            div.actions { (actions) }
        }
    }
}

/// A path as it is seen from a folder above it.
pub fn below(site: &Site, top: &Path, path: impl AsRef<OsStr>) -> Markup {
    let path = Path::new(&path);
    let rest = path
        .strip_prefix(top)
        .map_or_else(|_| Path::new("/").join(path), PathBuf::from);
    html! { @if rest.as_os_str().is_empty() { bdi.name { (title(site, path)) } } @else { (name(rest)) } }
}

/// What stands in the place of something that is empty or has failed.
pub fn state(icon: Icon, title: &str, body: Markup) -> Markup {
    html! { div.state { (icon) h2 { (title) } (body) } }
}

/// The fields that make a form lead to this link.
pub fn hidden(link: &Link) -> Markup {
    html! { @for (key, value) in link.pairs() { input type="hidden" name=(key) value=(value); } }
}

/// A link that looks like a button, or the button greyed out.
pub fn step(link: Option<Link>, relation: &str, label: Markup) -> Markup {
    html! {
        @if let Some(link) = link { a.button href=(link) rel=(relation) { (label) } }
        @else { span.button aria-disabled="true" { (label) } }
    }
}

/// `page` counts from 0.
pub fn pager(link: &Link, page: usize, length: usize, total: usize) -> Markup {
    let pages = total.div_ceil(length);
    let to = |page: usize| link.clone().with("page", page + 1);
    html! {
        @if pages > 1 || page > 0 {
            nav.pager aria-label="Pages" {
                (step((page > 0).then(|| to(page.min(pages).saturating_sub(1))), "", html! { (Icon::Left) "Previous" }))
                form action=(link.page()) {
                    (hidden(link))
                    label { "Page " input type="number" name="page" min="1" max=(pages) value=(page + 1) required; " of " (grouped(pages)) }
                }
                (step((page + 1 < pages).then(|| to(page + 1)), "", html! { "Next" (Icon::Right) }))
            }
        }
    }
}

/// Amounts side by side, each with its class, as parts of a whole.
pub fn bar(parts: &[(&str, u64)], whole: u64) -> Markup {
    // A little must not look like nothing.
    let percent = |amount: u64| {
        (100.0 * amount as f64 / whole.max(1) as f64).max(if amount > 0 { 0.8 } else { 0.0 })
    };
    let starts = parts.iter().scan(0.0, |end, part| {
        *end += percent(part.1);
        Some(*end - percent(part.1))
    });
    html! {
        svg.bar aria-hidden="true" {
            @for ((class, amount), start) in parts.iter().zip(starts) {
                rect class=(class) x={ (format!("{start:.2}%")) } width={ (format!("{:.2}%", percent(*amount))) } height="100%" {}
            }
        }
    }
}

/// A card that the script fills with the main part of another page. Without scripts it is a link to that.
pub fn later(class: &str, link: &Link, label: &str) -> Markup {
    html! { section class={ "card " (class) } data-load=(link) { p.waiting { a href=(link) { (label) } } } }
}
