//! Writes a unified diff of texts of any size.
//!
//! It holds a window of each text, and moves on from a stretch where the two agree. A change
//! larger than the window gives a longer diff than need be, never a wrong one.

use std::io::{self, Write};
use std::ops::Range;
use std::time::{Duration, Instant};

use clap::builder::styling::{AnsiColor, Style};
use similar::{Algorithm, DiffOp, DiffTag, capture_diff_slices_deadline, group_diff_ops};

use super::lines::Lines;
use crate::cli::terminal::Brush;
use crate::daemon::failure::tame;

/// Bytes of memory for the lines of each side.
pub const WINDOW: usize = 32 << 20;
const LINE_OVERHEAD: usize = 48;
/// After this the search settles for a diff that is not the shortest.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Printer<'a> {
    pub out: &'a mut dyn Write,
    /// Taken when the heading is written.
    pub labels: Option<[&'a str; 2]>,
    pub context: usize,
    pub for_terminal: bool,
    pub brush: Brush,
}

struct Window<'a> {
    source: Lines<'a>,
    lines: Vec<Vec<u8>>,
    /// How many lines came before these.
    passed: usize,
}

impl Window<'_> {
    /// Returns whether the text has ended.
    fn fill(&mut self, room: usize) -> io::Result<bool> {
        let cost = |line: &Vec<u8>| line.len() + LINE_OVERHEAD;
        let mut held: usize = self.lines.iter().map(cost).sum();
        while held < room {
            let Some(line) = self.source.next_line()? else {
                return Ok(true);
            };
            held += cost(&line);
            self.lines.push(line);
        }
        Ok(false)
    }

    fn pass(&mut self, count: usize) {
        self.lines.drain(..count);
        self.passed += count;
    }

    fn position(&self, range: Range<usize>) -> String {
        let start = self.passed + range.start;
        match range.len() {
            0 => format!("{start},0"),
            1 => format!("{}", start + 1),
            length => format!("{},{length}", start + 1),
        }
    }
}

impl Printer<'_> {
    /// Returns whether the texts differ.
    pub fn compare(mut self, texts: [Lines; 2], room: usize) -> io::Result<bool> {
        let [mut old, mut new] = texts.map(|source| Window {
            source,
            lines: Vec::new(),
            passed: 0,
        });
        loop {
            let ended = old.fill(room)? & new.fill(room)?;
            let deadline = Some(Instant::now() + PATIENCE);
            let mut steps =
                capture_diff_slices_deadline(Algorithm::Myers, &old.lines, &new.lines, deadline);
            let mut done = (old.lines.len(), new.lines.len());
            let is_restful = |step: &DiffOp| {
                step.tag() == DiffTag::Equal && step.old_range().len() > 2 * self.context
            };
            if !ended && let Some(last) = steps.iter().rposition(is_restful) {
                let (before, after) = (steps[last].old_range(), steps[last].new_range());
                done = (before.end - self.context, after.end - self.context);
                steps.truncate(last + 1);
            }
            for hunk in group_diff_ops(steps, self.context) {
                self.hunk(&hunk, &old, &new)?;
            }
            if ended {
                return Ok(self.labels.is_none());
            }
            old.pass(done.0);
            new.pass(done.1);
        }
    }

    fn hunk(&mut self, steps: &[DiffOp], old: &Window, new: &Window) -> io::Result<()> {
        let (Some(first), Some(last)) = (steps.first(), steps.last()) else {
            return Ok(());
        };
        if let Some([before, after]) = self.labels.take() {
            self.heading(Style::new().bold(), format!("--- {before}\n+++ {after}"))?;
        }
        let before = old.position(first.old_range().start..last.old_range().end);
        let after = new.position(first.new_range().start..last.new_range().end);
        let cyan = AnsiColor::Cyan.on_default();
        self.heading(cyan, format!("@@ -{before} +{after} @@"))?;
        for step in steps {
            let (before, after) = (&old.lines[step.old_range()], &new.lines[step.new_range()]);
            if step.tag() == DiffTag::Equal {
                self.lines(' ', Style::new(), before)?;
            } else {
                self.lines('-', AnsiColor::Red.on_default(), before)?;
                self.lines('+', AnsiColor::Green.on_default(), after)?;
            }
        }
        Ok(())
    }

    fn heading(&mut self, style: Style, text: String) -> io::Result<()> {
        writeln!(self.out, "{}", self.brush.paint(style, text))
    }

    fn lines(&mut self, sign: char, style: Style, lines: &[Vec<u8>]) -> io::Result<()> {
        for line in lines {
            let bare = line.strip_suffix(b"\n");
            let text = bare.unwrap_or(line);
            if self.for_terminal {
                let text = format!("{sign}{}", legible(text));
                self.out
                    .write_all(self.brush.paint(style, text).as_bytes())?;
            } else {
                write!(self.out, "{sign}")?;
                self.out.write_all(text)?;
            }
            let missing = "\n\\ No newline at end of file\n";
            self.out
                .write_all(bare.map_or(missing, |_| "\n").as_bytes())?;
        }
        Ok(())
    }
}

/// For a terminal: bytes that are not UTF-8 are shown as Latin-1, and controls as escapes.
pub fn legible(line: &[u8]) -> String {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| char::from(byte)));
    }
    tame(&text)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    fn diff(old: &[String], new: &[String], room: usize) -> String {
        let files = [old, new].map(|lines| {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(lines.concat().as_bytes()).unwrap();
            file
        });
        let texts = files
            .each_ref()
            .map(|file| Lines::of(file, false).unwrap().unwrap());
        let mut out = Vec::new();
        let printer = Printer {
            out: &mut out,
            labels: Some(["a", "b"]),
            context: 3,
            for_terminal: false,
            brush: Brush::PLAIN,
        };
        assert_eq!(printer.compare(texts, room).unwrap(), old != new);
        String::from_utf8(out).unwrap()
    }

    fn apply(old: &[String], diff: &str) -> Vec<String> {
        let (mut new, mut next) = (Vec::new(), 0);
        for line in diff.split_inclusive('\n').skip(2) {
            let (sign, text) = line.split_at(1);
            if sign == "@" {
                let position = text[3..].split(' ').next().unwrap();
                let start: usize = position.split(',').next().unwrap().parse().unwrap();
                let start = start - usize::from(!position.ends_with(",0"));
                new.extend_from_slice(&old[next..start]);
                next = start;
                continue;
            }
            if sign != "+" {
                assert_eq!(old[next], text);
                next += 1;
            }
            if sign != "-" {
                new.push(text.to_owned());
            }
        }
        [&new, &old[next..]].concat()
    }

    proptest! {
        #[test]
        fn a_diff_turns_the_old_text_into_the_new_however_small_the_window(
            lines in 0..400, edits in vec((any::<Index>(), 0..40usize, 0..40), 0..8),
        ) {
            let old: Vec<_> = (0..lines).map(|i| format!("{}\n", i % 97)).collect();
            let mut new = old.clone();
            for (start, removed, added) in edits {
                let start = start.index(new.len() + 1);
                let end = new.len().min(start + removed);
                new.splice(start..end, (0..added).map(|i| format!("new {i}\n")));
            }
            for room in [1, 1500, WINDOW] {
                prop_assert_eq!(&apply(&old, &diff(&old, &new, room)), &new);
            }
        }
    }

    #[test]
    fn a_terminal_gets_latin_1_as_letters_and_controls_as_escapes() {
        assert_eq!(legible(b"caf\xe9\t\x1b[2J\r"), "café\t\\x1b[2J\\r");
    }
}
