//! A date, a time of day, or both, as they stand on a calendar and a clock: without a zone.
//!
//! The text is in lower case, with single spaces.

use jiff::ToSpan;
use jiff::civil::{Date, DateTime, Time, Weekday};
use jiff::fmt::strtime::BrokenDownTime;

use super::age::split_while;

const DATES: [&str; 7] = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y",
];
const CLOCKS: [&str; 6] = [
    "%H:%M:%S%.f",
    "%H:%M",
    "%I:%M:%S%p",
    "%I:%M%p",
    "%I%p",
    "%H.%M.%S",
];

pub enum Misreading {
    Nonsense,
    DayOrMonth,
    Century,
}

/// A date with its year first or its month by name, `today` or `yesterday`; then perhaps a time.
pub fn in_order(text: &str, now: DateTime) -> Option<DateTime> {
    let text = text.replace(", ", " ");
    let (date, default, rest) = if let Some(rest) = text.strip_prefix("yesterday") {
        (now.date().yesterday().ok()?, now.time(), rest)
    } else if let Some(rest) = text.strip_prefix("today") {
        (now.date(), Time::midnight(), rest)
    } else if let Some((date, rest)) = leading_date(&text) {
        (date, Time::midnight(), rest)
    } else {
        return Some(DateTime::from_parts(now.date(), time_of_day(&text)?));
    };
    let time = match rest {
        "" => default,
        _ => time_of_day(rest.strip_prefix([' ', 't', '_'])?)?,
    };
    Some(DateTime::from_parts(date, time))
}

/// Also takes the time and a weekday anywhere, and a date without its year: the last such that has come.
pub fn in_any_order(text: &str, now: DateTime) -> Result<DateTime, Misreading> {
    if let Some(found) = in_order(text, now) {
        return Ok(found);
    }
    let text = text
        .replace(", ", " ")
        .replace(" am", "am")
        .replace(" pm", "pm");
    let mut words = Vec::from_iter(
        text.split(' ')
            .filter(|it| !matches!(*it, "at" | "on" | "of")),
    );
    let time = take(&mut words, |word| match word {
        "noon" | "midday" => Some(Time::constant(12, 0, 0, 0)),
        "midnight" => Some(Time::midnight()),
        // With points it could be a date.
        _ => time_of_day(word).filter(|_| !word.contains('.') || word.contains(':')),
    });
    let weekday = take(&mut words, weekday_of);
    let at = |date| DateTime::from_parts(date, time.unwrap_or(Time::midnight()));
    let date = match (&words[..], weekday) {
        ([] | ["today"], None) if time.is_some() => Some(now.date()),
        (["yesterday"], None) => now.date().yesterday().ok(),
        ([] | ["last"], Some(day)) => now.date().nth_weekday(-1, day).ok(),
        ([digits], _)
            if digits.starts_with(|c: char| c.is_ascii_digit())
                && !digits.contains(char::is_alphabetic) =>
        {
            Some(in_figures(digits)?)
        }
        _ => with_month_name(&words.join(" "), |date| at(date) <= now, now.date()),
    };
    let date = date.filter(|date| weekday.is_none_or(|day| day == date.weekday()));
    date.map(at).ok_or(Misreading::Nonsense)
}

/// Removes the first word that `read` understands.
fn take<T>(words: &mut Vec<&str>, read: impl Fn(&str) -> Option<T>) -> Option<T> {
    let (index, found) = (0..)
        .zip(&*words)
        .find_map(|(at, it)| Some((at, read(it)?)))?;
    words.remove(index);
    Some(found)
}

fn weekday_of(word: &str) -> Option<Weekday> {
    let read = |format| BrokenDownTime::parse(format, word).ok()?.weekday();
    ["%A", "%a"].into_iter().find_map(read)
}

/// `2026-03-04`, `23.12.2026` or `12/23/2026`.
fn in_figures(text: &str) -> Result<Date, Misreading> {
    if let Some((date, "")) = leading_date(text) {
        return Ok(date);
    }
    let numbers = text
        .trim_end_matches('.')
        .split(['.', '/', '-'])
        .map(str::parse::<i16>);
    let numbers: Vec<_> = numbers
        .collect::<Result<_, _>>()
        .or(Err(Misreading::Nonsense))?;
    match numbers[..] {
        [first, second, ..] if first != second && first.max(second) <= 12 => {
            Err(Misreading::DayOrMonth)
        }
        [first, second, year] if year >= 1000 && first.max(second) <= 31 => {
            let (month, day) = (first.min(second) as i8, first.max(second) as i8);
            Date::new(year, month, day).or(Err(Misreading::Nonsense))
        }
        [..=31, ..=31] | [..=31, ..=31, ..=99] => Err(Misreading::Century),
        _ => Err(Misreading::Nonsense),
    }
}

/// `dec 23`, `23rd december 2026` or `23-dec-2026`.
fn with_month_name(text: &str, has_come: impl Fn(Date) -> bool, today: Date) -> Option<Date> {
    let plain =
        text.split([' ', '-', '.'])
            .filter(|it| !it.is_empty())
            .map(|word| match split_while(word, |c| c.is_ascii_digit()) {
                (number, "st" | "nd" | "rd" | "th") if !number.is_empty() => number,
                (_, "sept") => "sep",
                _ => word,
            });
    let text = Vec::from_iter(plain).join(" ");
    let whole = |text: &str| {
        leading_date(text)
            .filter(|it| it.1.is_empty())
            .map(|it| it.0)
    };
    // The 29th of February may be eight years back.
    let years = today.series(-1.year()).take(9);
    let mut dates = years.filter_map(|it| whole(&format!("{text} {}", it.year())));
    whole(&text).or_else(|| dates.find(|&date| has_come(date)))
}

fn leading_date(text: &str) -> Option<(Date, &str)> {
    DATES.iter().find_map(|format| {
        let (parts, length) = BrokenDownTime::parse_prefix(format, text).ok()?;
        let date = parts.to_date().ok().filter(|date| date.year() >= 1000)?;
        Some((date, text.get(length..)?))
    })
}

fn time_of_day(text: &str) -> Option<Time> {
    let text = text.trim_start_matches("at ").replace(' ', "");
    let read = |format| Time::strptime(format, &text).ok();
    CLOCKS.into_iter().find_map(read)
}
