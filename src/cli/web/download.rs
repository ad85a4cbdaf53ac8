//! Sends a file's bytes, or a range of them, a piece at a time.
//!
//! Whatever the file holds, it gets none of the page's rights: it is sent as a type that cannot run, and
//! in a sandbox.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::content::{Content, Kind};
use super::problem::Result;
use crate::daemon::failure::Failure;

const PIECE: u64 = 256 << 10;
const SANDBOX: &str =
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'";

#[derive(Debug, PartialEq, Eq)]
enum Part {
    Whole,
    Bytes(Range<u64>),
    Beyond,
}

/// A header that is malformed, or names several ranges, is ignored, as HTTP allows.
fn part(range: &str, length: u64) -> Part {
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    let Some((first, last)) = range
        .strip_prefix("bytes=")
        .and_then(|it| it.split_once('-'))
    else {
        return Part::Whole;
    };
    let wanted = match (number(first), number(last)) {
        (None, Some(count)) if first.is_empty() => length.saturating_sub(count)..length,
        (Some(first), None) if last.is_empty() => first..length,
        (Some(first), Some(last)) if first <= last => first..length.min(last.saturating_add(1)),
        _ => return Part::Whole,
    };
    if wanted.is_empty() {
        Part::Beyond
    } else {
        Part::Bytes(wanted)
    }
}

/// The name in ASCII for simple clients, and in UTF-8 for the others.
fn disposition(manner: &str, name: &OsStr) -> String {
    let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\"\\%;".contains(byte);
    let plain = name
        .as_bytes()
        .iter()
        .map(|it| if is_plain(it) { char::from(*it) } else { '_' });
    let text = name
        .to_string_lossy()
        .replace(|c: char| c.is_control() || c == '\u{fffd}', "_");
    let (plain, full) = (
        String::from_iter(plain),
        percent_encode(text.as_bytes(), NON_ALPHANUMERIC),
    );
    format!("{manner}; filename=\"{plain}\"; filename*=UTF-8''{full}")
}

/// A read that fails, or a write to the file meanwhile, breaks the connection off, so the client sees that it lacks bytes.
fn stream(content: Content, range: Range<u64>) -> Body {
    let changed = |found: &Metadata| (found.mtime(), found.mtime_nsec());
    let (file, at_first) = (Arc::new(content.file), changed(&content.metadata));
    Body::from_stream(futures_util::stream::try_unfold(range, move |left| {
        let file = file.clone();
        let read = move || {
            let mut piece = vec![0; PIECE.min(left.end - left.start) as usize];
            file.read_exact_at(&mut piece, left.start)?;
            if !piece.is_empty() && changed(&file.metadata()?) != at_first {
                return Err(io::Error::other("the file has changed"));
            }
            let rest = left.start + piece.len() as u64..left.end;
            io::Result::Ok((!piece.is_empty()).then_some((piece, rest)))
        };
        async { tokio::task::spawn_blocking(read).await? }
    }))
}

pub fn respond(content: Content, is_preview: bool, request: &HeaderMap) -> Result<Response> {
    let shown_as = match content.kind {
        _ if !is_preview => None,
        Kind::Image(name) | Kind::Audio(name) | Kind::Video(name) => Some(name),
        Kind::Svg => Some("image/svg+xml"),
        Kind::Pdf => Some("application/pdf"),
        Kind::Text | Kind::Other => None,
    };
    let (found, length) = (&content.metadata, content.metadata.len());
    let tag = format!(
        "\"{length:x}-{:x}.{:x}-{:x}.{:x}\"",
        found.ctime(),
        found.ctime_nsec(),
        found.mtime(),
        found.mtime_nsec()
    );
    let is_unchanged = request.get(header::IF_RANGE).is_none_or(|it| *it == tag);
    let range = request.get(header::RANGE).filter(|_| is_unchanged);
    let response = Response::builder()
        .header(
            header::CONTENT_TYPE,
            shown_as.unwrap_or("application/octet-stream"),
        )
        .header(
            header::CONTENT_DISPOSITION,
            disposition(shown_as.map_or("attachment", |_| "inline"), &content.name),
        )
        .header(header::CONTENT_SECURITY_POLICY, SANDBOX)
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::ETAG, tag);
    let (response, range) = match part(range.and_then(|it| it.to_str().ok()).unwrap_or(""), length)
    {
        Part::Whole => (response, 0..length),
        Part::Bytes(range) => {
            let place = format!("bytes {}-{}/{length}", range.start, range.end - 1);
            (
                response
                    .status(StatusCode::PARTIAL_CONTENT)
                    .header(header::CONTENT_RANGE, place),
                range,
            )
        }
        Part::Beyond => {
            let response = response.status(StatusCode::RANGE_NOT_SATISFIABLE);
            (
                response.header(header::CONTENT_RANGE, format!("bytes */{length}")),
                0..0,
            )
        }
    };
    let response = response.header(header::CONTENT_LENGTH, range.end - range.start);
    Ok(response
        .body(stream(content, range))
        .map_err(Failure::new)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_file_and_one_that_is_malformed_is_ignored() {
        for (range, wanted) in [
            ("bytes=0-0", Part::Bytes(0..1)),
            ("bytes=4-", Part::Bytes(4..10)),
            ("bytes=-3", Part::Bytes(7..10)),
            ("bytes=-30", Part::Bytes(0..10)),
            ("bytes=9-99999999999999999999999", Part::Bytes(9..10)),
            ("bytes=10-", Part::Beyond),
            ("bytes=-0", Part::Beyond),
            ("bytes=5-4", Part::Whole),
            ("bytes=-", Part::Whole),
            ("bytes=0-1,4-5", Part::Whole),
            ("lines=1-2", Part::Whole),
        ] {
            assert_eq!(part(range, 10), wanted, "{range}");
        }
    }
}
