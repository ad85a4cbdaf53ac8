//! Time zones by name: `Europe/Berlin`, `CET`, `UTC+2` or `+0100`.

use jiff::tz::{Offset, TimeZone};
use jiff::{Timestamp, ToSpan};

/// Abbreviations that one offset has to itself, in hours.
const ABBREVIATIONS: [(&[&str], i8); 13] = [
    (&["UTC", "GMT", "Z", "WET"], 0),
    (&["CET", "WEST"], 1),
    (&["CEST", "EET", "SAST"], 2),
    (&["EEST", "MSK"], 3),
    (&["AWST", "HKT"], 8),
    (&["JST", "KST"], 9),
    (&["AEST"], 10),
    (&["AEDT"], 11),
    (&["EDT"], -4),
    (&["EST"], -5),
    (&["MDT"], -6),
    (&["MST", "PDT"], -7),
    (&["AKDT"], -8),
];
/// Each of these is used for several offsets.
const SHARED: [&str; 6] = ["AST", "BST", "CDT", "CST", "IST", "PST"];

pub enum Named {
    Zone(TimeZone),
    Ambiguous,
}

/// An abbreviation means what it does in the `local` zone, if it is used there.
pub fn named(word: &str, local: &TimeZone, now: Timestamp) -> Option<Named> {
    if word.contains('/') && word.starts_with(char::is_alphabetic) {
        return TimeZone::get(word).ok().map(Named::Zone);
    }
    let word = word.to_uppercase();
    let seasons = (0..4).filter_map(|season| now.checked_sub((season * 91 * 24).hours()).ok());
    let mut in_use = seasons.map(|time| local.to_offset_info(time));
    let offset = in_use
        .find(|it| it.abbreviation() == word)
        .map(|it| it.offset());
    let listed = ABBREVIATIONS
        .iter()
        .find(|(names, _)| names.contains(&&*word));
    let offset = offset.or(listed.map(|&(_, hours)| Offset::constant(hours)));
    match offset.or_else(|| in_figures(&word)) {
        Some(offset) => Some(Named::Zone(TimeZone::fixed(offset))),
        None => SHARED.contains(&&*word).then_some(Named::Ambiguous),
    }
}

/// `+01`, `-0500`, `UTC+2` or `GMT+05:30`.
fn in_figures(word: &str) -> Option<Offset> {
    let word = word.trim_start_matches("UTC").trim_start_matches("GMT");
    let digits = word.strip_prefix(['+', '-'])?.replace(':', "");
    let number: u16 = digits.parse().ok()?;
    let (hours, minutes) = if digits.len() > 2 {
        (number / 100, number % 100)
    } else {
        (number, 0)
    };
    let seconds = (i32::from(hours) * 60 + i32::from(minutes)) * 60;
    let sign = if word.starts_with('-') { -1 } else { 1 };
    Offset::from_seconds(sign * seconds)
        .ok()
        .filter(|_| hours <= 14 && minutes < 60)
}
