//! Times and ages as people type them.
//!
//! Nothing is guessed: what could mean two things is refused, with a spelling that cannot.

mod age;
mod calendar;
mod error;
mod zone;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};

use age::{SECOND, scale};
pub use age::{bare_minutes, parse_age};
use calendar::Misreading;
pub use error::WhenError;
use error::ambiguous;
use zone::Named;

/// The moment that `text` names, in nanoseconds since 1970, as is `now`.
///
/// Without an offset a time is local. A date is the midnight that starts it, `yesterday` is this
/// time yesterday, and an age is that long before `now`.
pub fn parse_time(text: &str, now: i64) -> Result<i64, WhenError> {
    parse_time_in(text, now, &TimeZone::system())
}

/// Whether the text is an age, a time of day, `now`, `today` or `yesterday`. Such a text may not name a
/// snapshot, since it would change what `restore --at 2h` means.
pub fn is_relative(text: &str) -> bool {
    let words = Vec::from_iter(text.split_whitespace());
    let tidy = words.join(" ").to_lowercase();
    let days = [2001, 2002].map(|year| DateTime::constant(year, 1, 1, 0, 0, 0, 0));
    let [first, second] = days.map(|now| calendar::in_order(&tidy, now));
    let is_age = !tidy.starts_with("last ") && parse_age(&as_age(&words)).is_ok();
    tidy == "now" || is_age || first != second
}

fn parse_time_in(text: &str, now: i64, zone: &TimeZone) -> Result<i64, WhenError> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let tidy = words.join(" ").to_lowercase();
    let age = parse_age(&as_age(&words));
    let nanoseconds = if tidy == "now" {
        now.into()
    } else if let Some(seconds) = tidy.strip_prefix('@') {
        let since_1970 = scale(seconds, SECOND).and_then(|count| count.try_into().ok());
        since_1970.ok_or_else(|| WhenError::NotATime(text.to_owned()))?
    } else if let Ok(age) = age {
        i128::from(now) - age.as_nanos() as i128
    } else if let Err(WhenError::Ambiguous { advice, .. }) = age {
        return Err(ambiguous(text, advice));
    } else if let Some(moment) = with_offset(&words.join(" ")) {
        moment.as_nanosecond()
    } else {
        on_the_wall(text, now, zone)?.as_nanosecond()
    };
    i64::try_from(nanoseconds).map_err(|_| WhenError::OutOfRange(text.to_owned()))
}

/// A date and a time in the zone that the text names, or else in the `local` one.
fn on_the_wall(text: &str, now: i64, local: &TimeZone) -> Result<Timestamp, WhenError> {
    let unreadable = || WhenError::NotATime(text.to_owned());
    let now = Timestamp::from_nanosecond(now.into()).map_err(|_| unreadable())?;
    let (mut zone, mut words) = (None, Vec::new());
    for word in text.split_whitespace() {
        match zone::named(word.trim_matches(['(', ')']), local, now) {
            Some(Named::Zone(named)) if zone.is_none() => zone = Some(named),
            Some(Named::Ambiguous) => {
                let advice = format!(
                    "several zones are called {word}; write an offset like +0100, or a name like Europe/Berlin"
                );
                return Err(ambiguous(text, advice));
            }
            _ => words.push(word.to_lowercase()),
        }
    }
    let zone = zone.as_ref().unwrap_or(local);
    let read = calendar::in_any_order(&words.join(" "), zone.to_datetime(now));
    let moment = zone.to_ambiguous_timestamp(read.map_err(|misreading| match misreading {
        Misreading::Nonsense => unreadable(),
        Misreading::DayOrMonth => ambiguous(
            text,
            "the day or the month could come first; start with the year, like 2026-03-04",
        ),
        Misreading::Century => {
            ambiguous(text, "write the year, in full and first, like 2026-03-24")
        }
    })?);
    if let AmbiguousOffset::Fold { before, after } = moment.offset() {
        let advice = format!("clocks went back, so it came twice; add {before} or {after}");
        return Err(ambiguous(text, advice));
    }
    moment.compatible().map_err(|_| unreadable())
}

/// `an hour ago` and `last hour` as `1 hour`.
fn as_age(words: &[&str]) -> String {
    let plain = words
        .iter()
        .enumerate()
        .map(|(index, &word)| match &*word.to_lowercase() {
            "a" | "an" | "one" | "last" if index == 0 => "1",
            "ago" if index + 1 == words.len() => "",
            _ => word,
        });
    plain.collect::<Vec<_>>().join(" ")
}

/// RFC 3339 and RFC 2822, and what `ls --full-time`, `git log` and `date -u` print.
fn with_offset(text: &str) -> Option<Timestamp> {
    let upper = text.to_uppercase();
    let joined = [(" UTC", "Z"), (" GMT", "Z"), (" +", "+"), (" -", "-")]
        .iter()
        .fold(upper, |text, (from, to)| text.replace(from, to));
    let mail = || jiff::fmt::rfc2822::parse(text).ok();
    let git = || Timestamp::strptime("%a %b %d %H:%M:%S %Y %z", text).ok();
    let date = || DateTime::strptime("%a %b %d %H:%M:%S UTC %Y", text).ok();
    (joined.parse().ok())
        .or_else(|| Some(mail()?.timestamp()))
        .or_else(git)
        .or_else(|| TimeZone::UTC.to_timestamp(date()?).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utc(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_nanosecond() as i64
    }

    fn in_berlin(text: &str) -> Result<i64, WhenError> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        parse_time_in(text, utc("2026-03-10T11:00Z"), &zone)
    }

    #[test]
    fn times_are_read_as_people_type_them() {
        for (text, meant) in [
            ("2026-03-01 14:00", "2026-03-01T13:00Z"),
            (" 2026-03-01T14:00:05.25 ", "2026-03-01T13:00:05.25Z"),
            ("2026-03-01T13:00Z", "2026-03-01T13:00Z"),
            ("2026-03-01 13:00 UTC", "2026-03-01T13:00Z"),
            ("2026-03-01 08:00:00 -0500", "2026-03-01T13:00Z"),
            ("Sun, 01 Mar 2026 13:00:00 +0000", "2026-03-01T13:00Z"),
            ("Sun Mar 1 14:00:00 2026 +0100", "2026-03-01T13:00Z"),
            ("Sun Mar  1 13:00:00 UTC 2026", "2026-03-01T13:00Z"),
            ("2026/3/1 2:00 PM", "2026-03-01T13:00Z"),
            ("1 March 2026 2pm", "2026-03-01T13:00Z"),
            ("Mar 1, 2026 at 14:00", "2026-03-01T13:00Z"),
            ("2026-07-01", "2026-06-30T22:00Z"),
            ("Yesterday", "2026-03-09T11:00Z"),
            ("yesterday 9:30", "2026-03-09T08:30Z"),
            ("today", "2026-03-09T23:00Z"),
            ("09:30", "2026-03-10T08:30Z"),
            ("now", "2026-03-10T11:00Z"),
            ("2h", "2026-03-10T09:00Z"),
            ("1.5 hours", "2026-03-10T09:30Z"),
            ("10 minutes ago", "2026-03-10T10:50Z"),
            ("An hour Ago", "2026-03-10T10:00Z"),
            ("23.12.2025", "2025-12-22T23:00Z"),
            ("12/22/2025 14:00", "2025-12-22T13:00Z"),
            ("03.03.2026", "2026-03-02T23:00Z"),
            ("Dec 23", "2025-12-22T23:00Z"),
            ("Mar  9 14:00", "2026-03-09T13:00Z"),
            ("Mar 10 14:00", "2025-03-10T13:00Z"),
            ("Dec 22  2024", "2024-12-21T23:00Z"),
            ("1st of March", "2026-02-28T23:00Z"),
            ("01-Mar-2026 14:00", "2026-03-01T13:00Z"),
            ("2026-03-01 9:00 UTC", "2026-03-01T09:00Z"),
            ("2026-03-01 9:00 UTC+2", "2026-03-01T07:00Z"),
            ("2026-03-01 9:00 EST", "2026-03-01T14:00Z"),
            ("2026-10-25 02:30 CEST", "2026-10-25T00:30Z"),
            ("Mon Dec 22 14:00:00 CET 2025", "2025-12-22T13:00Z"),
            ("Mon Dec 22 02:00:00 PM CET 2025", "2025-12-22T13:00Z"),
            ("Mon 22 Dec 14:00:00 +01 2025", "2025-12-22T13:00Z"),
            ("last week", "2026-03-03T11:00Z"),
            ("last Tuesday", "2026-03-02T23:00Z"),
            ("Monday 9am", "2026-03-09T08:00Z"),
            ("yesterday noon", "2026-03-09T11:00Z"),
            ("9:30 yesterday", "2026-03-09T08:30Z"),
            ("@86400", "1970-01-02T00:00Z"),
        ] {
            assert_eq!(in_berlin(text), Ok(utc(meant)), "{text}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        for text in [
            "03/04/2026",
            "3/4/26",
            "03-04",
            "24.12.25",
            "2026-10-25 02:30",
            "9:00 CST",
            "6M ago",
        ] {
            let refusal = in_berlin(text);
            let right = matches!(&refusal, Err(WhenError::Ambiguous { text: quoted, .. }) if quoted == text);
            assert!(right, "{text}: {refusal:?}");
        }
    }

    #[test]
    fn nonsense_is_no_time() {
        let huge = "9".repeat(60) + "d";
        let texts = ["", "good", "5", "2026-02-30", "25:00", "-2h", "2026", "é"];
        for text in texts
            .into_iter()
            .chain(["Tue Dec 22 2025", "9999-01-01", "900y", &huge])
        {
            assert!(in_berlin(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_snapshot_may_be_called_after_a_weekday_but_not_after_an_age() {
        assert!(
            ["2h", "yesterday", "now", "09:30"]
                .into_iter()
                .all(is_relative)
        );
        assert!(
            !["monday", "noon", "last week", "2026-03-01", "good"]
                .into_iter()
                .any(is_relative)
        );
    }
}
