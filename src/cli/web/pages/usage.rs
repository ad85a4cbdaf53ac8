//! What takes the room in a folder, current files against their history.

use maud::{Markup, html};

use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{bar, grouped, heading, name, state, title};
use crate::cli::units::size;
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::Site;
use crate::daemon::protocol::Request;
use crate::fs::{EntryUsage, Log, Selection};

const ROWS: usize = 20;

fn total(entries: &[EntryUsage]) -> [u64; 2] {
    let sum = |part: fn(&EntryUsage) -> u64| entries.iter().map(part).fold(0, u64::saturating_add);
    [sum(|it| it.current_bytes), sum(|it| it.history_bytes)]
}

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let path = &asked.path()?;
    let target = site.target(path)?;
    let entries: Vec<EntryUsage> = target.ask(Request::Usage(target.relative()))?;
    let (largest, rest) = entries.split_at(entries.len().min(ROWS));
    let mut rows = Vec::new();
    for entry in largest {
        let path = path.join(&entry.name);
        let nothing = Selection {
            since: i64::MAX,
            ..Selection::QUICK
        };
        let log = target.ask(Request::NewestLog(path.clone().into(), nothing, 0));
        let label = html! {
            @match log.map_err(Problem::from) {
                _ if entry.name.is_empty() => span.muted { "Shared by several of these" },
                Ok(Log::Directory(_)) => a href=(Link::to("usage", &path)) { (Icon::Folder) (name(&entry.name)) },
                Ok(Log::File { .. }) => a href=(Link::file(&path)) { (Icon::File) (name(&entry.name)) },
                Err(_) => span { (Icon::File) (name(&entry.name)) },
            }
            @if entry.is_deleted && !entry.name.is_empty() { span.badge.bad { "deleted" } }
        };
        rows.push((label, [entry.current_bytes, entry.history_bytes]));
    }
    if !rest.is_empty() {
        rows.push((
            html! { span.muted { (grouped(rest.len())) " smaller" } },
            total(rest),
        ));
    }
    let most = rows
        .iter()
        .map(|(_, [current, history])| current.saturating_add(*history))
        .max();
    let [all_current, all_history] = total(&entries);
    let main = html! {
        (heading(site, path, |it| Link::to("usage", it), html! { a.button href=(Link::folder(path)) { "Files" } }))
        section.card.usage data-part {
            div.card-head {
                h2 { "What takes the room" }
                ul.legend { li.current { "current " (size(all_current)) } li.history { "history " (size(all_history)) } }
            }
            @if rows.is_empty() { (state(Icon::Folder, "Nothing takes room here", html! {})) } @else {
                table.rows {
                    thead { tr { th { "Name" } th.share { span.unseen { "Share" } } th.number { "Current" } th.number { "History" } } }
                    tbody { @for (label, [current, history]) in rows {
                        tr {
                            td { div.entry { (label) } }
                            td.share { (bar(&[("current", current), ("history", history)], most.unwrap_or(0))) }
                            td.number { (size(current)) }
                            td.number { (size(history)) }
                        }
                    } }
                }
                p.aside { "History is what forgetting the past would free, after compression and before parity." }
            }
        }
    };
    Ok(frame::page(
        site,
        Tab::Health,
        &format!("Room in {}", title(site, path)),
        main,
    ))
}
