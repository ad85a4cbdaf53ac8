//! Lengths of time: `90d`, `1 hour 30 minutes`.

use std::time::Duration;

use super::error::{WhenError, ambiguous};

pub(super) const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 86_400 * SECOND;
const UNITS: [(&[&str], u128); 8] = [
    (&["ms", "millisecond", "milliseconds"], SECOND / 1000),
    (&["s", "sec", "secs", "second", "seconds"], SECOND),
    (&["m", "min", "mins", "minute", "minutes"], 60 * SECOND),
    (&["h", "hr", "hrs", "hour", "hours"], 3600 * SECOND),
    (&["d", "day", "days"], DAY),
    (&["w", "wk", "wks", "week", "weeks"], 7 * DAY),
    (&["mo", "mos", "month", "months"], 30 * DAY),
    (&["y", "yr", "yrs", "year", "years"], 365 * DAY),
];

/// A month is 30 days and a year 365.
pub fn parse_age(text: &str) -> Result<Duration, WhenError> {
    let unreadable = || WhenError::NotAnAge(text.to_owned());
    if text.trim() == "0" {
        return Ok(Duration::ZERO);
    }
    let mut total = 0u128;
    for (number, unit) in parts(text) {
        if unit == "M" && !number.is_empty() {
            return Err(ambiguous(text, "write 'min' for minutes, 'mo' for months"));
        }
        // A comma before three digits may set off thousands.
        if number
            .split_once(',')
            .is_some_and(|(_, rest)| rest.len() == 3)
        {
            return Err(ambiguous(
                text,
                "write the number without a comma, or with a point",
            ));
        }
        let unit = unit.to_lowercase();
        let known = UNITS.iter().find(|(names, _)| names.contains(&&*unit));
        let part = known.and_then(|&(_, unit)| scale(&number.replace(',', "."), unit));
        let sum = part.and_then(|part| total.checked_add(part));
        total = sum.ok_or_else(unreadable)?;
    }
    let seconds = u64::try_from(total / SECOND).map_err(|_| unreadable())?;
    Ok(Duration::new(seconds, (total % SECOND) as u32))
}

/// The number of an age that is only a count of `m`, which other programs read as months.
pub fn bare_minutes(text: &str) -> Option<&str> {
    let parts = parts(text);
    let has_months = |(_, unit): &&(&str, &str)| *unit == "m";
    let is_calendar = |(_, unit): &(&str, &str)| !matches!(*unit, "h" | "s");
    let found = parts.iter().find(has_months)?;
    parts.iter().all(is_calendar).then_some(found.0)
}

/// Each number with its unit. It ends with the first that lacks one.
fn parts(text: &str) -> Vec<(&str, &str)> {
    let (mut rest, mut parts) = (text.trim(), Vec::new());
    loop {
        let (number, after) = split_while(rest, |c| c.is_ascii_digit() || ".,".contains(c));
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        parts.push((number, unit));
        rest = after.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
        rest = rest.strip_prefix("and ").unwrap_or(rest);
        if rest.is_empty() || unit.is_empty() {
            return parts;
        }
    }
}

pub(super) fn split_while(text: &str, wanted: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !wanted(c)).unwrap_or(text.len()))
}

/// A decimal number times `unit`.
pub(super) fn scale(number: &str, unit: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    Some(digits.checked_mul(unit)? / divisor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_add_up_their_parts() {
        for (text, seconds) in [
            ("90d", 90 * 86_400),
            ("2 Hours", 7200),
            ("1h30m", 5400),
            ("1,5 h", 5400),
            ("1 hour and 30 minutes", 5400),
            ("1 week, 1 sec", 604_801),
            ("6mo", 180 * 86_400),
            ("0", 0),
        ] {
            assert_eq!(parse_age(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "7", "d", "1.2.3h", "3 fortnights", "-1d", "1,000d"] {
            assert!(parse_age(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_m_that_could_be_taken_for_months_is_noticed() {
        let found = ["6m", "1y6m", "18 m", "1h30m", "6min", "6mo"].map(bare_minutes);
        assert_eq!(found, [Some("6"), Some("6"), Some("18"), None, None, None]);
    }
}
