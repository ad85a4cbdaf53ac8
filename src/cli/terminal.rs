//! Writing to people and to pipes: results, messages, colour, questions and progress.
//!
//! Nothing here panics on a closed pipe, and no message can carry a control sequence.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::builder::styling::Style;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::daemon::failure::{At, Failure, Result, shown, tame};

const SHORT_OUTPUT: usize = 24;
const NO_SUCH_COMMAND: i32 = 127;

/// A closed pipe, as after `| head`, is no failure.
pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_ref()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.at("standard output"),
    }
}

pub fn print_lines(lines: impl IntoIterator<Item = String>) -> Result<()> {
    let lines = lines.into_iter().map(|line| line + "\n");
    print(lines.collect::<String>())
}

/// As `print_lines`, but long output to a terminal goes through `$PAGER`, or else `less`.
pub fn page_lines(lines: Vec<String>) -> Result<()> {
    let pager = std::env::var_os("PAGER").unwrap_or("less".into());
    if lines.len() < SHORT_OUTPUT || pager.is_empty() || !io::stdout().is_terminal() {
        return print_lines(lines);
    }
    let mut command = Command::new("sh");
    command.arg("-c").arg(pager).stdin(Stdio::piped());
    // These let colours through, and end at once if it all fits on the screen.
    command.env("LESS", std::env::var_os("LESS").unwrap_or("FRX".into()));
    let shown = command.spawn().and_then(|mut child| {
        // The reader may quit before the end.
        let _ = child
            .stdin
            .take()
            .map(|mut it| writeln!(it, "{}", lines.join("\n")));
        child.wait()
    });
    match shown.is_ok_and(|status| status.code() != Some(NO_SUCH_COMMAND)) {
        true => Ok(()),
        false => print_lines(lines),
    }
}

/// JSON lets through characters that a terminal acts on, so those are escaped as well.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    let mut text = String::new();
    for character in (serde_json::to_string_pretty(value).map_err(Failure::new)?).chars() {
        if character <= '~' || !shown(character.encode_utf8(&mut [0; 4])).starts_with('\\') {
            text.push(character);
        } else {
            let mut units = [0; 2];
            let units = character.encode_utf16(&mut units).iter();
            text.extend(units.map(|unit| format!("\\u{unit:04x}")));
        }
    }
    print(text + "\n")
}

pub fn note(message: impl Display) {
    let line = tame(&message.to_string()) + "\n";
    let _ = io::stderr().write_all(line.as_bytes());
}

pub fn warn(message: impl Display) {
    note(format_args!("varvefs: warning: {message}"));
}

pub fn complain(failure: &Failure) {
    note(format_args!("varvefs: {failure}"));
}

/// Colours what goes to stdout, if that is a terminal that wants it.
#[derive(Clone, Copy)]
pub struct Brush(bool);

impl Brush {
    #[cfg(test)]
    pub const PLAIN: Brush = Brush(false);

    pub fn for_stdout() -> Brush {
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        let wanted = variable("NO_COLOR").is_empty() && variable("TERM") != "dumb";
        Brush(wanted && io::stdout().is_terminal())
    }

    pub fn paint(self, style: Style, text: impl Display) -> String {
        match self.0 {
            true => format!("{style}{text}{style:#}"),
            false => text.to_string(),
        }
    }
}

pub fn can_ask() -> bool {
    io::stdin().is_terminal()
}

/// Succeeds only if a person says yes.
pub fn confirm(statement: impl Display) -> Result<()> {
    note(statement);
    if !can_ask() {
        return Err(Failure::new(
            "there is no terminal to ask on, so nothing was changed; add --yes to go ahead",
        ));
    }
    let _ = write!(io::stderr(), "Go ahead? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::new("nothing was changed")),
    }
}

/// Shows on a terminal only, and leaves nothing behind.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn start(doing: &'static str) -> Progress {
        let progress = Progress(ProgressBar::no_length().with_prefix(doing));
        progress.set_template("{prefix} {spinner} {msg}");
        progress.0.enable_steady_tick(Duration::from_millis(200));
        progress
    }

    fn set_template(&self, template: &str) {
        if let Ok(style) = ProgressStyle::with_template(template) {
            self.0.set_style(style.progress_chars("=> "));
        }
    }

    pub fn advance(&self, done: u64, total: u64) {
        if total == 0 {
            return;
        }
        if self.0.length().is_none() {
            self.set_template("{prefix} [{wide_bar}] {percent}%, {eta} left {msg}");
        }
        self.0.set_length(total.max(done));
        self.0.set_position(done);
    }

    pub fn describe(&self, message: String) {
        self.0.set_message(message);
    }

    pub fn warn(&self, message: impl Display) {
        self.0.suspend(|| warn(message));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
