//! The addresses of pages: making them, and reading what one asks for.
//!
//! A form can carry only Unicode, and changes line ends. So in a name, the bytes that would not survive, and
//! the percent sign, are written as `%XX` before the query is encoded as any other is.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::Deserialize;

use super::problem::{Problem, Result};
use crate::cli::target::VERSIONS;

const LONGEST_PATH: usize = 4096;
const LONGEST_NAME: usize = 255;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b':');

/// A name as text that survives a form.
pub fn field(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character == '%' || character.is_control() {
                true => text.extend(percent_encode(character.to_string().as_bytes(), ESCAPED)),
                false => text.push(character),
            }
        }
        text.extend(percent_encode(chunk.invalid(), ESCAPED));
    }
    text
}

fn name_in(field: &str) -> OsString {
    OsString::from_vec(percent_decode_str(field).collect())
}

/// Relative, since all pages lie side by side.
#[derive(Clone)]
pub struct Link {
    page: &'static str,
    pairs: Vec<(&'static str, String)>,
}

impl Link {
    pub fn to(page: &'static str, path: impl AsRef<Path>) -> Link {
        let (pairs, path) = (Vec::new(), field(path.as_ref()));
        Link { page, pairs }.with_some("path", Some(path).filter(|it| !it.is_empty()))
    }

    pub fn folder(path: impl AsRef<Path>) -> Link {
        Link::to("folder", path)
    }

    pub fn file(path: impl AsRef<Path>) -> Link {
        Link::to("file", path)
    }

    pub fn with(self, key: &'static str, value: impl Display) -> Link {
        self.with_some(key, Some(value))
    }

    /// `None` takes the key away.
    pub fn with_some(mut self, key: &'static str, value: Option<impl Display>) -> Link {
        self.pairs.retain(|pair| pair.0 != key);
        self.pairs.extend(value.map(|it| (key, it.to_string())));
        self
    }

    pub fn flag(self, key: &'static str, is_set: bool) -> Link {
        self.with_some(key, is_set.then_some(true))
    }

    pub fn at(self, moment: Option<impl AsRef<OsStr>>) -> Link {
        self.with_some("at", moment.map(field))
    }

    pub fn page(&self) -> &'static str {
        self.page
    }

    pub fn pairs(&self) -> &[(&'static str, String)] {
        &self.pairs
    }

    pub fn query(&self) -> Option<String> {
        let pair = |(key, value): &(&str, String)| {
            format!("{key}={}", percent_encode(value.as_bytes(), ESCAPED))
        };
        (!self.pairs.is_empty()).then(|| Vec::from_iter(self.pairs.iter().map(pair)).join("&"))
    }
}

impl Display for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.page)?;
        self.query().map_or(Ok(()), |query| write!(out, "?{query}"))
    }
}

/// All that a query or a form may hold. Each page reads its own part.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    path: String,
    at: String,
    q: String,
    /// Counted from 1.
    page: Option<u32>,
    pub version: Option<u64>,
    /// The two versions to compare.
    pub a: Option<u64>,
    pub b: Option<u64>,
    pub deleted: bool,
    pub missing: bool,
    /// Whether to show a folder that is gone as it last was.
    pub last: bool,
    /// In nanoseconds since 1970.
    pub until: Option<i64>,
    /// How many seconds the timeline goes back.
    pub span: Option<u32>,
    /// The number of a restore: one to show, or one to undo.
    pub id: Option<u64>,
    pub undo: Option<u64>,
    /// The fingerprint of the changes that the user has been shown.
    pub plan: String,
}

impl Asked {
    /// From the root of the store, and with no way out of it.
    pub fn path(&self) -> Result<PathBuf> {
        let path = name_in(&self.path);
        let mut names = path.as_bytes().split(|&byte| byte == b'/');
        let is_odd = |name: &[u8]| [&b""[..], b".", b".."].contains(&name) || name.contains(&0);
        Err(Problem::bad(match () {
            _ if path.len() > LONGEST_PATH => "A path is at most 4,096 bytes long.",
            _ if names.clone().any(|it| it.len() > LONGEST_NAME) => {
                "A name is at most 255 bytes long."
            }
            _ if !path.is_empty() && names.any(is_odd) => {
                "A path is a row of names from the top of the store, with no step that is empty, one dot or two."
            }
            _ if Path::new(&path).starts_with(VERSIONS) => {
                "That is a view of history. Name the file itself, without .versions in its path."
            }
            _ => return Ok(path.into()),
        }))
    }

    /// A time or a snapshot's name, as it was typed.
    pub fn at(&self) -> Result<Option<OsString>> {
        match name_in(&self.at) {
            when if when.len() > LONGEST_NAME => Err(Problem::bad(
                "A time or a snapshot's name is at most 255 bytes long.",
            )),
            when => Ok(Some(when).filter(|it| !it.as_bytes().trim_ascii().is_empty())),
        }
    }

    pub fn as_of(&self, moment: &str) -> Asked {
        Asked {
            at: field(moment),
            last: false,
            ..self.clone()
        }
    }

    pub fn pattern(&self) -> Result<&str> {
        match self.q.len() > LONGEST_NAME {
            true => Err(Problem::bad(
                "A name to search for is at most 255 bytes long.",
            )),
            false => Ok(self.q.trim()),
        }
    }

    /// Counted from 0.
    pub fn page(&self) -> Option<usize> {
        self.page.map(|it| it.saturating_sub(1) as usize)
    }
}

#[cfg(test)]
mod tests {
    use axum::extract::Query;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_name_of_any_bytes_comes_back_from_its_link(mut name in proptest::collection::vec(1u8.., 1..60)) {
            name.retain(|&byte| byte != b'/');
            let path = Path::new("a").join(OsStr::from_bytes(&[b"%41", &name[..]].concat()));
            let uri = format!("/{}", Link::file(&path)).parse().unwrap();
            let Query(asked) = Query::<Asked>::try_from_uri(&uri).unwrap();
            prop_assert_eq!(asked.path().unwrap(), path);
        }
    }
}
