//! A time as a user types it.

use std::str::FromStr;
use std::time::SystemTime;

use crate::monitor::{DurationError, parse_any_duration};
use crate::sys::local_time::utc_offset;
use crate::sys::now_ns;

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400;
const EXPECTED: &str = "expected a time such as 2026-05-01T12:00:00+02:00, a local one such as \
    2026-05-01, \"2026-05-01 12:00\" or 12:00, or how long ago, such as 10m";

/// How the text was taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// It left no doubt.
    Certain,
    /// A date and a time with seconds, and no zone.
    Utc,
    Local,
    /// A local time without a date, this many nanoseconds after midnight.
    TimeOfDay(i64),
}

#[derive(Clone, Copy)]
pub(crate) struct Moment {
    /// Since 1970.
    pub ns: u64,
    pub reading: Reading,
}

/// A whole date and time with no zone, in nanoseconds since 1970 on the same clock.
fn on_the_clock(text: &str) -> Option<i64> {
    // The library skips whatever follows a fraction.
    let fraction = text.split_once('.').map_or("0", |(_, fraction)| fraction);
    if !(text.ends_with(|c: char| c.is_ascii_digit())
        && fraction.bytes().all(|it| it.is_ascii_digit()))
    {
        return None;
    }
    let time = humantime::parse_rfc3339_weak(text).ok()?;
    let ns = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_nanos();
    Some(ns.try_into().unwrap_or(i64::MAX))
}

/// `H:MM`, `HH:MM`, or those with seconds, in nanoseconds after midnight.
fn time_of_day(text: &str) -> Option<i64> {
    let zero = if text.find(':')? == 1 { "0" } else { "" };
    let seconds = if text.matches(':').count() == 1 {
        ":00"
    } else {
        ""
    };
    on_the_clock(&format!("1970-01-01T{zero}{text}{seconds}"))
}

/// `Z`, `UTC`, `+HH`, `+HHMM` or `+HH:MM`, in seconds ahead of UTC.
fn offset(zone: &str) -> Option<i64> {
    if matches!(zone, "Z" | "UTC") {
        return Some(0);
    }
    let (sign, digits) = zone.split_at_checked(1)?;
    let (hours, minutes) = digits.split_at_checked(2)?;
    let minutes = if minutes.is_empty() {
        "00"
    } else {
        minutes.strip_prefix(':').unwrap_or(minutes)
    };
    let ahead = on_the_clock(&format!("1970-01-01T{hours}:{minutes}:00"))? / SECOND;
    // In a URL's query, a plus sign turns into a space.
    match sign {
        "+" | " " => Some(ahead),
        "-" => Some(-ahead),
        _ => None,
    }
}

/// The moments at which local clocks show this. There are two or none when clocks change.
fn when_clocks_show(clock_ns: i64) -> Vec<i64> {
    let seconds = clock_ns / SECOND;
    let mut offsets = vec![utc_offset(seconds - DAY), utc_offset(seconds + DAY)];
    offsets.dedup();
    offsets.retain(|&offset| utc_offset(seconds - offset) == offset);
    Vec::from_iter(
        offsets
            .iter()
            .map(|offset| clock_ns.saturating_sub(offset * SECOND)),
    )
}

/// The moments with this local time of day, in order, for some days around `near_ns`.
fn occurrences(time_of_day: i64, near_ns: u64) -> impl DoubleEndedIterator<Item = u64> {
    let today = (near_ns / SECOND.cast_unsigned()).cast_signed() / DAY;
    let clock = move |day: i64| {
        (day * DAY)
            .saturating_mul(SECOND)
            .saturating_add(time_of_day)
    };
    let moments = (today - 3..=today + 3)
        .map(clock)
        .flat_map(when_clocks_show);
    moments.filter_map(|ns| ns.try_into().ok())
}

impl Moment {
    pub fn at(ns: u64) -> Self {
        Self {
            ns,
            reading: Reading::Certain,
        }
    }

    fn new(ns: i64, reading: Reading) -> Self {
        Self {
            ns: ns.max(0).cast_unsigned(),
            reading,
        }
    }

    /// A time of day is then the first such after `start`, and not the last before now.
    pub fn after(self, start: Self) -> Self {
        match self.reading {
            Reading::TimeOfDay(time) => Self {
                ns: occurrences(time, start.ns)
                    .find(|&ns| ns > start.ns)
                    .unwrap_or(self.ns),
                ..self
            },
            _ => self,
        }
    }

    fn local(clock_ns: i64) -> Result<Self, &'static str> {
        match when_clocks_show(clock_ns)[..] {
            [ns] => Ok(Self::new(ns, Reading::Local)),
            _ => Err(
                "the clocks change then, so that local time comes twice or never; add its offset, as in +01:00",
            ),
        }
    }

    /// `None` if the text does not start with a date, or has no valid time after it.
    fn with_a_date(text: &str) -> Option<Result<Self, &'static str>> {
        let (date, rest) = text.split_at_checked("2026-05-01".len())?;
        let midnight = on_the_clock(&format!("{date}T00:00:00"))?;
        if rest.is_empty() {
            return Some(Self::local(midnight));
        }
        let rest = rest.strip_prefix(['T', ' '])?;
        let time_ends = rest.find(|c: char| !matches!(c, '0'..='9' | ':' | '.'));
        let (time, zone) = rest.split_at(time_ends.unwrap_or(rest.len()));
        let clock_ns = midnight.saturating_add(time_of_day(time)?);
        Some(match zone {
            "" if time.matches(':').count() == 2 => Ok(Self::new(clock_ns, Reading::Utc)),
            "" => Self::local(clock_ns),
            _ => {
                let ahead = offset(zone.trim_start()).or_else(|| offset(zone))?;
                Ok(Self::new(
                    clock_ns.saturating_sub(ahead * SECOND),
                    Reading::Certain,
                ))
            }
        })
    }

    /// What the answer says about a time whose zone the user left open.
    pub fn describe(self) -> Option<String> {
        let ahead = utc_offset((self.ns / SECOND.cast_unsigned()).cast_signed());
        let (utc, minutes) = (crate::query::units::timestamp(self.ns), ahead.abs() / 60);
        let sign = if ahead < 0 { '-' } else { '+' };
        let zone = format!("UTC{sign}{:02}:{:02}", minutes / 60, minutes % 60);
        match self.reading {
            Reading::Certain => None,
            Reading::Utc => (ahead != 0).then(|| {
                format!(
                    "has seconds and no zone, so it is in UTC and not in local time ({zone}): {utc}"
                )
            }),
            Reading::Local | Reading::TimeOfDay(_) => {
                Some(format!("is in local time ({zone}): {utc}"))
            }
        }
    }
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, now_ns) = (text.trim(), now_ns());
        if let Some(moment) = Self::with_a_date(&text.to_ascii_uppercase()) {
            return Ok(moment?);
        }
        if let Some(time) = time_of_day(text) {
            let ns = occurrences(time, now_ns)
                .rfind(|&ns| ns <= now_ns)
                .ok_or(EXPECTED)?;
            return Ok(Self {
                ns,
                reading: Reading::TimeOfDay(time),
            });
        }
        match parse_any_duration(text) {
            Ok(ago) if !ago.is_zero() => Ok(Self::at(
                now_ns.saturating_sub(ago.as_nanos().try_into().unwrap_or(u64::MAX)),
            )),
            Err(error @ DurationError::Ambiguous) => Err(error.to_string()),
            _ => Err(EXPECTED.to_owned()),
        }
    }
}
