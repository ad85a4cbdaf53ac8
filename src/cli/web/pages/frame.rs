//! What surrounds every page, and the page for a request that fails.

use axum::http::StatusCode;
use maud::{DOCTYPE, Markup, html};

use super::icons::Icon;
use super::parts::{sentence, state};
use crate::cli::web::link::Link;
use crate::cli::web::problem::Problem;
use crate::cli::web::site::Site;
use crate::daemon::failure::shown;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tab<'a> {
    Files,
    Changes,
    Health,
    /// With what was searched for.
    Search(&'a str),
    None,
}

fn document(title: &str, head: Markup, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) " · varvefs" }
                link rel="icon" href="/assets/icon.svg";
                link rel="stylesheet" href="/assets/style.css";
                script defer src="/assets/script.js" {}
                (head)
            }
            body { (body) }
        }
    }
}

fn brand() -> Markup {
    html! { img src="/assets/icon.svg" alt="" width="24" height="24"; span { "varvefs" } }
}

pub fn page(site: &Site, tab: Tab, title: &str, main: Markup) -> Markup {
    let tabs = [
        (Tab::Files, "folder", "Files"),
        (Tab::Changes, "changes", "Changes"),
        (Tab::Health, "health", "Health"),
    ];
    let words = if let Tab::Search(words) = tab {
        words
    } else {
        ""
    };
    let zone = jiff::tz::TimeZone::system();
    let body = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top {
            a.brand href="folder" { (brand()) }
            nav aria-label="Main" {
                @for (it, link, label) in tabs { a href=(link) aria-current=[(it == tab).then_some("page")] { (label) } }
            }
            form role="search" action="search" {
                (Icon::Search)
                input #search type="search" name="q" value=(words) maxlength="255" placeholder="Search names, also deleted" aria-label="Search by name" autocomplete="off";
            }
        }
        main #main { (main) }
        footer {
            span { bdi.name { (shown(&site.root)) } }
            span { "Times are in " (zone.iana_name().unwrap_or("the server's zone")) }
            @if let Some(job) = site.restores.newest() { a href=(Link::to("restored", "").with("id", job.id)) { "The last restore" } }
        }
    };
    document(title, html! {}, body)
}

/// The sign and the words for a status.
fn sign(status: StatusCode) -> (Icon, &'static str) {
    match status {
        StatusCode::NOT_FOUND => (Icon::Search, "Not found"),
        StatusCode::FORBIDDEN => (Icon::Lock, "This is closed to you"),
        StatusCode::CONFLICT => (Icon::Warning, "Nothing was restored"),
        StatusCode::SERVICE_UNAVAILABLE => (Icon::Disk, "The store cannot answer"),
        _ if status.is_server_error() => (Icon::Warning, "This cannot be read"),
        _ => (Icon::Warning, "That request cannot be met"),
    }
}

pub fn trouble(problem: &Problem, way_out: Markup) -> Markup {
    let (icon, title) = sign(problem.status);
    state(
        icon,
        title,
        html! { p { (sentence(&problem.message)) } (way_out) },
    )
}

pub fn problem(site: Option<&Site>, problem: &Problem) -> Markup {
    let title = sign(problem.status).1;
    let card = |way_out| html! { section.card data-part { (trouble(problem, way_out)) } };
    match (site, &problem.page) {
        (_, Some(whole)) => whole.clone(),
        (Some(site), None) => page(
            site,
            Tab::None,
            title,
            card(html! { a.button href="folder" { "Go to the top folder" } }),
        ),
        (None, None) => document(
            title,
            html! {},
            html! { header.top { span.brand { (brand()) } } main { (card(html! {})) } },
        ),
    }
}

pub fn forward(address: &str) -> Markup {
    let head = html! { meta http-equiv="refresh" content={ "0; url=" (address) }; };
    document(
        "Opening",
        head,
        html! { main { a href=(address) { "Open the page" } } },
    )
}
