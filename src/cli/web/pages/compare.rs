//! Two versions of a file side by side: a diff for text, and otherwise both as they look.

use maud::{Markup, html};

use super::diff::side_by_side;
use super::file::History;
use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{heading, hidden, state, title};
use super::preview::preview;
use crate::cli::units::size;
use crate::cli::web::content::{Content, Kind, State};
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::Site;

const MOST_LINES: usize = 200_000;
const MOST_BYTES: usize = 8 << 20;

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let path = &asked.path()?;
    let (Some(a), Some(b)) = (asked.a, asked.b) else {
        return Err(Problem::bad("Name the two versions to compare."));
    };
    let target = site.target(path)?;
    let history = History::of(&target)?
        .ok_or_else(|| Problem::absent("This is a folder, which has no versions."))?;
    let states = [a, b].map(State::Version);
    let opened = states[0]
        .open(&target)
        .and_then(|old| Ok([old, states[1].open(&target)?]));
    let body = opened.and_then(|contents| {
        let (difference, is_too_long) = texts(&contents)?;
        let previews = || Ok::<_, Problem>(html! {
            @if is_too_long { p.aside { "These texts are too long to compare here, so each is shown from its beginning. " code { "varvefs diff" } " compares any size." } }
            div.pair { @for (which, content) in states.iter().zip(&contents) { div { (preview(path, which, content)?) } } }
        });
        Ok(match difference {
            Some(difference) if contents.iter().any(|it| it.kind == Kind::Svg) => html! { (previews()?) (difference) },
            Some(difference) => difference,
            None => previews()?,
        })
    });
    let newest = history.versions.last().map(|it| it.version);
    let main = html! {
        (heading(site, path, |it| Link::folder(it), html! { a.button href=(Link::file(path).with("version", b)) { "All versions" } }))
        section.card {
            form.toolbar.choice action="compare" {
                (hidden(&Link::to("compare", path)))
                label { "Compare " input type="number" name="a" value=(a) min="1" max=[newest] required; }
                label { "with " input type="number" name="b" value=(b) min="1" max=[newest] required; }
                button.button { "Go" }
                @if let Some(newest) = newest.filter(|it| ![a, b].contains(it)) { a href=(Link::to("compare", path).with("a", b).with("b", newest)) { "Version " (b) " with the newest" } }
            }
            div.pair.labels {
                @for (number, which) in [a, b].into_iter().zip(&states) {
                    div {
                        h2 { a href=(which.link("file", path)) { "Version " (number) } }
                        @if let Some(index) = history.index_of(number) {
                            span.muted { (history.time_of(index)) " " span.time.length { (size(history.versions[index].size)) } }
                            a.button href=(which.link("restore", path)) { (Icon::Restore) "Restore…" }
                        }
                    }
                }
            }
            @match &body { Ok(body) => (body), Err(problem) => (frame::trouble(problem, html! {})) }
        }
    };
    let whole = frame::page(
        site,
        Tab::Files,
        &format!("Versions {a} and {b} of {}", title(site, path)),
        main,
    );
    match body {
        Ok(_) => Ok(whole),
        Err(problem) => Err(problem.shown_in(whole)),
    }
}

/// How two texts differ, or else whether they are texts that are too long for that.
fn texts([old, new]: &[Content; 2]) -> Result<(Option<Markup>, bool)> {
    Ok(
        match (
            old.text(MOST_LINES, MOST_BYTES)?,
            new.text(MOST_LINES, MOST_BYTES)?,
        ) {
            (Some(old), Some(new)) if old.is_whole && new.is_whole => {
                let same = || {
                    state(
                        Icon::Done,
                        "The text is the same",
                        html! { p { "Line ends and the encoding are not compared." } },
                    )
                };
                (
                    Some(side_by_side([&old.lines, &new.lines]).unwrap_or_else(same)),
                    false,
                )
            }
            (old, new) => (None, old.and(new).is_some()),
        },
    )
}
