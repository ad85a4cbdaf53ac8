//! Opens one state of a file, and tells from its bytes how it can be shown.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::link::{Asked, Link};
use super::problem::{Problem, Result};
use super::site::Then;
use crate::cli::diff::lines::{Lines, NOT_TEXT};
use crate::cli::restore::Entry;
use crate::cli::target::{Target, VERSIONS};
use crate::daemon::failure::{At, Failure, shown};

/// The only types that a browser is ever given to show. None can run a script.
const MEDIA: [(&str, Kind); 17] = [
    ("image/png", Kind::Image("image/png")),
    ("image/jpeg", Kind::Image("image/jpeg")),
    ("image/gif", Kind::Image("image/gif")),
    ("image/webp", Kind::Image("image/webp")),
    ("image/avif", Kind::Image("image/avif")),
    ("image/bmp", Kind::Image("image/bmp")),
    ("image/vnd.microsoft.icon", Kind::Image("image/x-icon")),
    ("audio/mpeg", Kind::Audio("audio/mpeg")),
    ("audio/m4a", Kind::Audio("audio/mp4")),
    ("audio/ogg", Kind::Audio("audio/ogg")),
    ("audio/opus", Kind::Audio("audio/ogg")),
    ("audio/x-flac", Kind::Audio("audio/flac")),
    ("audio/x-wav", Kind::Audio("audio/wav")),
    ("video/mp4", Kind::Video("video/mp4")),
    ("video/quicktime", Kind::Video("video/mp4")),
    ("video/webm", Kind::Video("video/webm")),
    ("video/x-matroska", Kind::Video("video/webm")),
];

pub enum State {
    Now,
    Version(u64),
    At(Then),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    /// Text that is also an image. It may hold scripts, which do not run in an image or a sandbox.
    Svg,
    Image(&'static str),
    Audio(&'static str),
    Video(&'static str),
    Pdf,
    Other,
}

pub struct Content {
    pub file: File,
    pub metadata: Metadata,
    pub kind: Kind,
    pub name: OsString,
}

impl State {
    pub fn asked(target: &Target, asked: &Asked) -> Result<State> {
        Ok(match asked.version {
            Some(number) => State::Version(number),
            None => Then::asked(target, asked)?.map_or(State::Now, State::At),
        })
    }

    pub fn link(&self, page: &'static str, path: &Path) -> Link {
        match self {
            State::Now => Link::to(page, path),
            State::Version(number) => Link::to(page, path).with("version", number),
            State::At(then) => Link::to(page, path).at(Some(&then.name)),
        }
    }

    /// What is there, without following any symbolic link.
    pub fn entry(&self, target: &Target) -> Result<Option<Entry>> {
        let (root, path) = (target.root()?, &target.location.relative);
        let way = match self {
            State::Now => path.clone(),
            State::Version(number) => Path::new(VERSIONS).join(path).join(number.to_string()),
            State::At(then) => then
                .moment
                .tree
                .strip_prefix(&root)
                .map_err(Failure::new)?
                .join(path),
        };
        Ok(Entry::below(&root, &way).at(path)?)
    }

    pub fn open(&self, target: &Target) -> Result<Content> {
        let path = &target.location.relative;
        let absent = |what: String| Problem::absent(format!("{} {what}.", shown(&target.typed)));
        let entry = self.entry(target)?.ok_or_else(|| match self {
            State::Now => absent("is not there now".into()),
            State::Version(number) => {
                absent(format!("has no version {number}, or it is no longer kept"))
            }
            State::At(then) => absent(format!(
                "did not exist at {}, or is no longer kept",
                then.moment.words
            )),
        })?;
        let file = entry.read().at(path)?;
        let file = file.ok_or_else(|| {
            absent("is not a regular file. The page does not follow links or open devices".into())
        })?;
        Ok(Content {
            kind: recognise(&file, path).at(path)?,
            name: path.file_name().unwrap_or_default().into(),
            metadata: entry.metadata,
            file,
        })
    }
}

fn recognise(file: &File, path: &Path) -> io::Result<Kind> {
    let mut head = vec![0; 8 << 10];
    let length = file.read_at(&mut head, 0)?;
    let found = infer::get(&head[..length]).map(|it| it.mime_type());
    let is_svg = path
        .extension()
        .is_some_and(|it| it.eq_ignore_ascii_case("svg"));
    let media = MEDIA.iter().find(|it| Some(it.0) == found);
    Ok(match Lines::of(file, true)? {
        _ if head.starts_with(b"%PDF-") => Kind::Pdf,
        Some(_) if is_svg => Kind::Svg,
        // Some types are known by two letters, with which a text may begin too.
        Some(_) if media.is_none() || head[..length].utf8_chunks().nth(1).is_none() => Kind::Text,
        _ => media.map_or(Kind::Other, |it| it.1),
    })
}

/// The start of a text.
pub struct Text {
    pub lines: Vec<Vec<u8>>,
    pub is_whole: bool,
}

impl Content {
    /// No more than so many lines and bytes. `None` if it is not text.
    pub fn text(&self, most_lines: usize, mut room: usize) -> Result<Option<Text>> {
        let is_text = matches!(self.kind, Kind::Text | Kind::Svg);
        let Some(mut source) = Lines::of(&self.file, true)
            .at(&self.name)?
            .filter(|_| is_text)
        else {
            return Ok(None);
        };
        let mut lines = Vec::new();
        let is_whole = loop {
            let mut line = match source.next_line() {
                Ok(Some(line)) => line,
                Ok(None) => break true,
                Err(error) if error.kind() == NOT_TEXT && lines.is_empty() => return Ok(None),
                Err(error) if error.kind() == NOT_TEXT => break false,
                Err(error) => return Err(Failure::from(error).about(shown(&self.name)).into()),
            };
            if lines.len() == most_lines {
                break false;
            }
            let is_cut = line.len() > room;
            line.truncate(room);
            room -= line.len();
            line.pop_if(|byte| *byte == b'\n');
            lines.push(line);
            if is_cut {
                break false;
            }
        };
        Ok(Some(Text { lines, is_whole }))
    }
}
