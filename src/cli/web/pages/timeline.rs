//! A chart of the saves and deletions below a folder, in which each bar leads to the moment before it.

use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use super::frame::{self, Tab};
use super::icons::Icon;
use super::parts::{ago, grouped, heading, many, name, state, title};
use crate::cli::bursts::{Burst, largest, moment_before};
use crate::cli::units::now;
use crate::cli::web::link::{Asked, Link};
use crate::cli::web::problem::{Problem, Result};
use crate::cli::web::site::{Site, Then};
use crate::daemon::protocol::Request;
use crate::fs::{Change, ChangeKind, Log, Selection, SnapshotInfo};

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400;
const MOST_BARS: i64 = 72;
const NEWEST_SNAPSHOTS: usize = 6;
const FEWEST_BARS: i64 = 36;
/// The widths that a bar may have, in seconds.
const STEPS: [i64; 22] = [
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    10_800,
    21_600,
    43_200,
    DAY,
    2 * DAY,
    4 * DAY,
    7 * DAY,
    14 * DAY,
];
const SPANS: [(&str, Option<u32>); 5] = [
    ("Hour", Some(3600)),
    ("Day", Some(86_400)),
    ("Week", Some(604_800)),
    ("Month", Some(2_592_000)),
    ("All", None),
];
/// The classes and the words of a bar's parts, from the bottom up.
const KINDS: [(&str, &str); 3] = [
    ("new", "new"),
    ("changed", "changed"),
    ("removed", "deleted"),
];

/// Seconds since 1970, cut into bars.
struct Axis {
    start: i64,
    step: i64,
    bars: usize,
}

impl Axis {
    fn over(first: i64, last: i64) -> Axis {
        let least = (last - first) / (MOST_BARS - 2) + 1;
        let step = STEPS
            .into_iter()
            .find(|step| *step >= least)
            .unwrap_or((least / DAY + 1) * DAY);
        // A bar of a day begins at the local midnight.
        let offset = TimeZone::system().to_offset(Timestamp::now()).seconds();
        let end = last - (last + i64::from(offset)).rem_euclid(step.min(DAY)) + step.min(DAY);
        let bars = ((end - first + step - 1) / step).max(FEWEST_BARS);
        Axis {
            start: end - bars * step,
            step,
            bars: bars as usize,
        }
    }

    /// In bars from the left edge.
    fn place(&self, nanoseconds: i64) -> f64 {
        (nanoseconds as f64 / SECOND as f64 - self.start as f64) / self.step as f64
    }

    fn bar(&self, nanoseconds: i64) -> usize {
        let bar = (nanoseconds.div_euclid(SECOND) - self.start) / self.step;
        bar.clamp(0, self.bars as i64 - 1) as usize
    }

    fn label(&self, bar: usize) -> String {
        let format = match self.step {
            ..60 => "%H:%M:%S",
            60..DAY => "%-d %b %H:%M",
            _ => "%-d %b %Y",
        };
        let time = Timestamp::from_second(self.start + bar as i64 * self.step).unwrap_or_default();
        time.to_zoned_datetime(TimeZone::system())
            .strftime(format)
            .to_string()
    }
}

#[derive(Clone, Default)]
struct Bar {
    counts: [usize; 3],
    /// The time of its first change, and of the change before that.
    first: Option<(i64, Option<i64>)>,
}

fn bars(axis: &Axis, changes: &[Change]) -> Vec<Bar> {
    let (mut bars, mut previous) = (vec![Bar::default(); axis.bars], None);
    for change in changes {
        let bar = &mut bars[axis.bar(change.time)];
        bar.counts[match change.kind {
            ChangeKind::Saved { version: 1, .. } => 0,
            ChangeKind::Saved { .. } | ChangeKind::Arrived => 1,
            ChangeKind::Deleted | ChangeKind::Left { .. } => 2,
        }] += 1;
        bar.first.get_or_insert((change.time, previous));
        previous = Some(change.time);
    }
    bars
}

fn chart(
    path: &Path,
    axis: &Axis,
    changes: &[Change],
    bursts: &[Burst],
    then: Option<&Then>,
) -> Markup {
    let bars = bars(axis, changes);
    let total = |bar: &Bar| bar.counts.iter().sum::<usize>() as f64;
    let most = bars.iter().map(total).fold(4.0, f64::max);
    let column = |index: usize, bar: &Bar, (time, previous)| {
        let covers =
            |it: &&Burst| it.is_whole && (axis.bar(it.began)..=axis.bar(it.ended)).contains(&index);
        let burst = bursts
            .iter()
            .filter(covers)
            .max_by_key(|it| it.counts.iter().sum::<usize>());
        let before = burst.map_or_else(|| moment_before(time, previous), Burst::moment_before);
        let counts = bar.counts.iter().zip(KINDS).filter(|it| *it.0 > 0);
        let words = Vec::from_iter(
            counts
                .clone()
                .map(|(count, kind)| format!("{} {}", grouped(count), kind.1)),
        );
        let label = format!("{}: {}", axis.label(index), words.join(", "));
        // By the square root, a few saves still show beside a burst of thousands.
        let (height, mut top) = (88.0 * (total(bar) / most).sqrt(), 100.0);
        let parts = Vec::from_iter(counts.map(|(count, kind)| {
            let part = (height * *count as f64 / total(bar)).max(2.5);
            top -= part;
            (kind.0, format!("{top:.1}"), format!("{part:.1}"))
        }));
        html! {
            a.burst[burst.is_some()] href=(Link::folder(path).at(Some(before))) aria-label={ (label) ". Go to just before." } {
                title { (label) }
                rect.column x=(index * 10) width="10" height="100" {}
                @for (class, top, height) in parts { rect class=(class) x=(index * 10 + 1) y=(top) width="8" height=(height) {} }
            }
        }
    };
    let marker = then.map(|it| {
        format!(
            "{:.1}",
            10.0 * axis.place(it.moment.taken).clamp(0.0, axis.bars as f64)
        )
    });
    html! {
        svg.chart viewBox={ "0 0 " (axis.bars * 10) " 100" } preserveAspectRatio="none" role="group" aria-label="Changes over time" {
            @for (index, bar) in bars.iter().enumerate() { @if let Some(first) = bar.first { (column(index, bar, first)) } }
            @if let Some(x) = marker { line.marker x1=(x) x2=(x) y1="0" y2="100" {} }
        }
        div.axis { span { (axis.label(0)) } span { (axis.label(axis.bars / 2)) } span { "now" } }
    }
}

fn burst_row(path: &Path, burst: &Burst) -> Markup {
    let counts = burst
        .counts
        .iter()
        .zip(["overwritten", "deleted", "renamed"])
        .filter(|it| *it.0 > 0);
    let words = Vec::from_iter(counts.map(|(count, what)| format!("{} {what}", grouped(count))));
    html! {
        li {
            p { (Icon::Warning) span {
                strong { @if !burst.is_whole { "At least " } (words.join(", ")) }
                " in a burst" @if burst.has_directory { ", a whole folder among them" }
                span.muted { " · " (ago(burst.began)) }
            } }
            @if burst.is_whole { a.button href=(Link::folder(path).at(Some(burst.moment_before()))) { "Go to just before" } }
            @else { a.button data-swap href=(Link::to("timeline", path)) { "Find where it began" } }
        }
    }
}

pub fn page(site: &Site, asked: &Asked) -> Result<Markup> {
    let (path, now) = (&asked.path()?, now());
    let target = site.target(path)?;
    let then = Then::asked(&target, asked)?;
    let since = asked.span.map(|seconds| now - i64::from(seconds) * SECOND);
    let wanted = Selection {
        since: since.unwrap_or(i64::MIN),
        ..Selection::QUICK
    };
    let Log::Directory(changes) = target.ask(Request::Log(target.relative(), wanted))? else {
        return Err(Problem::absent(
            "This path is now that of a file, which has versions and no timeline.",
        ));
    };
    let bursts = largest(&target, &changes, wanted, None)?;
    let times = changes
        .iter()
        .map(|it| it.time)
        .chain(since)
        .chain([now])
        .map(|it| it.div_euclid(SECOND));
    let axis = Axis::over(times.clone().min().unwrap_or(0), times.max().unwrap_or(0));
    let mut snapshots: Vec<SnapshotInfo> = target.ask(Request::Snapshots)?;
    snapshots.sort_by_key(|it| std::cmp::Reverse(it.time));
    let own = Link::to("timeline", path).at(then.as_ref().map(|it| &it.name));
    let main = html! {
        (heading(site, path, |it| Link::folder(it), html! { a.button href=(Link::folder(path)) { "Files" } }))
        section.card.timeline data-part {
            div.card-head {
                h2 { "Timeline" }
                ul.legend { @for (class, word) in KINDS { li class=(class) { (word) } } }
                nav.segments aria-label="How far back" {
                    @for (label, span) in SPANS { a data-swap href=(own.clone().with_some("span", span)) aria-current=[(span == asked.span).then_some("true")] { (label) } }
                }
            }
            @if changes.is_empty() {
                (state(Icon::Clock, if since.is_some() { "Nothing changed in this time" } else { "Nothing has been saved here yet" }, html! {}))
            } @else {
                (chart(path, &axis, &changes, &bursts, then.as_ref()))
            }
            @if changes.len() == Selection::MAX_CHANGES { p.aside { "The chart has the newest " (many(changes.len(), "change")) "." } }
            @if !bursts.is_empty() { ul.bursts { @for burst in &bursts { (burst_row(path, burst)) } } }
            @if !snapshots.is_empty() {
                nav.aside.snapshots aria-label="Snapshots" {
                    "Snapshots"
                    @for it in snapshots.iter().take(NEWEST_SNAPSHOTS) { a.badge.accent href=(Link::folder(path).at(Some(&it.name))) { (name(&it.name)) } }
                }
            }
        }
    };
    Ok(frame::page(
        site,
        Tab::Files,
        &format!("Timeline of {}", title(site, path)),
        main,
    ))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_axis_holds_both_ends_in_a_bounded_number_of_bars(last in 0..4_000_000_000i64, bits in 0..32, length: u32) {
            let first = last - i64::from(length >> bits);
            let axis = Axis::over(first, last);
            prop_assert!((FEWEST_BARS..=MOST_BARS).contains(&(axis.bars as i64)));
            prop_assert!(axis.start <= first && last < axis.start + axis.bars as i64 * axis.step);
        }
    }
}
