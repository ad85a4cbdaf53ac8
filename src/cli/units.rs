//! Sizes, times and counts as people read them. A time or an age that is printed can be typed back.

use std::fmt::Display;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::node::{Clock, SystemClock};

pub const FOREVER: u64 = u64::MAX;

pub fn now() -> i64 {
    SystemClock.wall()
}

pub fn size(bytes: u64) -> String {
    let (mut amount, mut unit) = (bytes as f64, "B");
    for larger in ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"] {
        if amount >= 1023.95 {
            (amount, unit) = (amount / 1024.0, larger);
        }
    }
    format!("{amount:.*} {unit}", usize::from(unit != "B"))
}

/// `3 files`, `1 file`.
pub fn count<N: Display>(number: N, thing: &str) -> String {
    match number.to_string().as_str() {
        "1" => format!("1 {thing}"),
        number => format!("{number} {thing}s"),
    }
}

fn timestamp(nanoseconds: i64) -> Timestamp {
    Timestamp::from_nanosecond(nanoseconds.into()).unwrap_or_default()
}

/// Exact, and with its offset if the clocks showed it twice.
pub fn local_time(nanoseconds: i64) -> String {
    with_digits(nanoseconds, 0)
}

fn with_digits(nanoseconds: i64, fewest: u32) -> String {
    let (zone, time) = (TimeZone::system(), timestamp(nanoseconds));
    let digits = [0, 3, 6]
        .into_iter()
        .find(|digits| *digits >= fewest && nanoseconds % 10i64.pow(9 - digits) == 0);
    let fraction = match digits.unwrap_or(9) {
        0 => String::new(),
        digits => format!("%.{digits}f"),
    };
    let is_ambiguous = zone
        .to_ambiguous_timestamp(zone.to_datetime(time))
        .is_ambiguous();
    let offset = if is_ambiguous { "%:z" } else { "" };
    let format = format!("%Y-%m-%d %H:%M:%S{fraction}{offset}");
    time.to_zoned_datetime(zone).strftime(&format).to_string()
}

/// The time of a change, rounded up as far as it still comes before the `next`. So typed back, it
/// means the state that the change left.
pub fn time_covering(nanoseconds: i64, next: Option<i64>) -> String {
    let up = |unit: i64| nanoseconds.saturating_add(unit - 1) / unit * unit;
    let mut rounded = [1_000_000, 1000].into_iter().map(up);
    // The digits tell `log --since` how far it may have been rounded, also at a whole second.
    with_digits(
        rounded
            .find(|&it| next.is_none_or(|next| it < next))
            .unwrap_or(nanoseconds),
        3,
    )
}

/// RFC 3339, to the nanosecond.
pub fn exact_time(nanoseconds: i64) -> String {
    timestamp(nanoseconds).to_string()
}

/// In the largest unit that divides it.
pub fn age(seconds: u64) -> String {
    let units = [
        (365 * 86_400, "year"),
        (86_400, "day"),
        (3600, "hour"),
        (60, "minute"),
    ];
    let fits = |&(unit, _): &(u64, &str)| seconds > 0 && seconds.is_multiple_of(unit);
    let (unit, name) = units.into_iter().find(fits).unwrap_or((1, "second"));
    count(seconds / unit, name)
}

/// The word that JSON has for a state.
pub fn word(state: &impl serde::Serialize) -> String {
    let json = serde_json::to_value(state).unwrap_or_default();
    json.as_str().unwrap_or_default().to_owned()
}

/// A word that a shell will read back as this text.
pub fn quoted(text: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || "/._-+:@,=".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        text.to_owned()
    } else if text.contains('\\') {
        // Printable names use the escapes of $'...'.
        format!("$'{}'", text.replace('\'', "\\'"))
    } else {
        format!("'{}'", text.replace('\'', "'\\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::when::{parse_age, parse_time};

    #[test]
    fn sizes_take_the_unit_that_keeps_them_short() {
        let sizes = [0, 1023, 1536, (1 << 20) - 1, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "1.0 MiB", "16.0 EiB"]);
    }

    #[test]
    fn what_is_printed_can_be_typed_back() {
        for seconds in [0, 59, 5400, 86_400, 730 * 86_400] {
            assert_eq!(parse_age(&age(seconds)).unwrap().as_secs(), seconds);
        }
        let moment = 1_772_370_000_123_456_789;
        assert_eq!(parse_time(&exact_time(moment), 0), Ok(moment));
        assert!(time_covering(1_772_369_999_999_999_999, None).ends_with(":00.000"));
        for next in [1, 300, 1_000_000].map(|gap| moment + gap) {
            let typed = parse_time(&time_covering(moment, Some(next)), 0).unwrap();
            assert!((moment..next).contains(&typed));
        }
    }
}
