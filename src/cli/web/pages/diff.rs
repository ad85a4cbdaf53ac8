//! Two texts side by side, with the lines and the words that differ marked.

use std::time::{Duration, Instant};

use maud::{Markup, html};
use similar::{Algorithm, DiffOp, DiffTag, capture_diff_slices_deadline, group_diff_ops};

use super::parts::many;
use crate::cli::diff::unified::legible;

const CONTEXT: usize = 3;
const MOST_ROWS: usize = 3000;
const MOST_BYTES: usize = 1 << 20;
const LONGEST_LINE: usize = 20_000;
/// After this the search settles for a diff that is not the shortest.
const PATIENCE: Duration = Duration::from_millis(700);

fn line(bytes: &[u8]) -> String {
    let rest = if bytes.len() > LONGEST_LINE {
        "…"
    } else {
        ""
    };
    legible(&bytes[..bytes.len().min(LONGEST_LINE)]) + rest
}

/// Lines that have little in common are left unmarked.
fn marked_words(lines: [&str; 2], deadline: Option<Instant>) -> [Markup; 2] {
    let words = lines.map(|line| {
        let mut words = Vec::new();
        for piece in line.split_inclusive(|c: char| !c.is_alphanumeric()) {
            let (word, end) =
                piece.split_at(piece.trim_end_matches(|c: char| !c.is_alphanumeric()).len());
            words.extend([word, end].into_iter().filter(|it| !it.is_empty()));
        }
        words
    });
    let steps = capture_diff_slices_deadline(Algorithm::Myers, &words[0], &words[1], deadline);
    let equal = steps.iter().filter(|it| it.tag() == DiffTag::Equal);
    let shared: usize = equal
        .flat_map(|it| &words[0][it.old_range()])
        .map(|it| it.len())
        .sum();
    let is_alike = 3 * shared >= lines[0].len().min(lines[1].len());
    [0, 1].map(|side| html! {
        @for step in &steps {
            @let text = words[side][if side == 0 { step.old_range() } else { step.new_range() }].concat();
            @if is_alike && step.tag() != DiffTag::Equal && !text.is_empty() { mark { (text) } } @else { (text) }
        }
    })
}

/// Whether the row has changed, and the index of its line on each side.
type Row = (bool, [Option<usize>; 2]);

fn rows(step: &DiffOp) -> impl Iterator<Item = Row> {
    let (tag, mut old, mut new) = step.as_tag_tuple();
    let pairs = std::iter::repeat_with(move || [old.next(), new.next()]);
    pairs
        .take_while(|pair| *pair != [None; 2])
        .map(move |pair| (tag != DiffTag::Equal, pair))
}

fn row(texts: [&[Vec<u8>]; 2], (is_changed, indexes): Row, deadline: Option<Instant>) -> Markup {
    let lines = [0, 1].map(|side| indexes[side].map(|index| line(&texts[side][index])));
    let [old, new] = match &lines {
        [Some(old), Some(new)] if is_changed => marked_words([old, new], deadline),
        lines => lines
            .each_ref()
            .map(|it| html! { (it.as_deref().unwrap_or_default()) }),
    };
    let class = |side: usize, changed| match indexes[side] {
        None => "none",
        Some(_) if is_changed => changed,
        Some(_) => "same",
    };
    html! {
        tr {
            @for (side, text, changed) in [(0, old, "old"), (1, new, "new")] {
                th class=(class(side, changed)) { @if let Some(index) = indexes[side] { (index + 1) } }
                td class=(class(side, changed)) { (text) }
            }
        }
    }
}

/// `None` if the lines are the same.
pub fn side_by_side(texts: [&[Vec<u8>]; 2]) -> Option<Markup> {
    let deadline = || Some(Instant::now() + PATIENCE);
    let steps = capture_diff_slices_deadline(Algorithm::Myers, texts[0], texts[1], deadline());
    let changed = || steps.iter().filter(|it| it.tag() != DiffTag::Equal);
    changed().next()?;
    let removed: usize = changed().map(|it| it.old_range().len()).sum();
    let added: usize = changed().map(|it| it.new_range().len()).sum();
    let (deadline, mut body, mut bytes, mut next) = (deadline(), Vec::new(), 0, 0);
    let gap = |count| html! { @if count > 0 { tr.gap { td colspan="4" { (many(count, "unchanged line")) } } } };
    let hunks = group_diff_ops(steps, CONTEXT);
    let mut all = hunks.iter().flatten().flat_map(rows).peekable();
    while let Some(it) = all.next_if(|_| body.len() < MOST_ROWS && bytes < MOST_BYTES) {
        let skipped = it.1[0].map_or(0, |index| index - std::mem::replace(&mut next, index + 1));
        let markup = html! { (gap(skipped)) (row(texts, it, deadline)) };
        bytes += markup.0.len();
        body.push(markup);
    }
    let is_whole = all.peek().is_none();
    Some(html! {
        p.aside { span.badge.bad { (many(removed, "line")) " removed" } " " span.badge.good { (many(added, "line")) " added" } }
        table.diff {
            colgroup { col.digits; col; col.digits; col; }
            tbody { @for row in body { (row) } @if is_whole { (gap(texts[0].len() - next)) } }
        }
        @if !is_whole { p.aside { "These are only the first differences. " code { "varvefs diff" } " prints them all." } }
    })
}
