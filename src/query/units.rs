//! Numbers and times for people to read.

use bytesize::ByteSize;

use std::time::{Duration, SystemTime};

use crate::snapshot::{Measure, Reasons};

/// Three significant digits and an SI prefix: "12.3 MB".
pub(crate) fn scaled(mut value: f64, unit: &str) -> String {
    let mut prefixes = ["", "k", "M", "G", "T", "P", "E"].as_slice();
    while value >= 999.5 && prefixes.len() > 1 {
        value /= 1000.0;
        prefixes = &prefixes[1..];
    }
    let decimals = match value {
        _ if prefixes[0].is_empty() && value.fract() == 0.0 => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$} {}{unit}", prefixes[0])
}

/// Every digit: "1,234,567".
pub(crate) fn count(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", count(value / 1000), value % 1000),
    }
}

/// The packets of each reason, most first: "pipeline 1,200, meter 30". `None` if there is none.
pub(crate) fn reasons(reasons: &Reasons) -> Option<String> {
    let all = reasons.largest_first(Measure::Packets).into_iter();
    let all = all.map(|(name, total)| format!("{name} {}", count(total.packets)));
    (!reasons.is_empty()).then(|| Vec::from_iter(all).join(", "))
}

/// An amount under a heading that names the measure.
pub(crate) fn cell(value: u64, measure: Measure) -> String {
    match measure {
        Measure::Packets => count(value),
        Measure::Bytes => scaled(value as f64, "B"),
    }
}

/// An amount in a sentence.
pub(crate) fn amount(value: u64, measure: Measure) -> String {
    match (measure, value) {
        (Measure::Packets, 1) => "1 packet".to_owned(),
        (Measure::Packets, _) => count(value) + " packets",
        (Measure::Bytes, _) => cell(value, measure),
    }
}

pub(crate) fn rate(value: u64, measure: Measure, seconds: f64) -> Option<String> {
    (seconds > 0.0).then(|| match measure {
        Measure::Packets => scaled(value as f64 / seconds, "pps"),
        Measure::Bytes => scaled(value as f64 * 8.0 / seconds, "bit/s"),
    })
}

pub(crate) fn share(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

pub(crate) fn duration(seconds: f64) -> String {
    match seconds {
        ..0.995 => format!("{:.1} ms", seconds * 1e3),
        ..600.0 => format!("{seconds:.2} s"),
        _ => humantime::format_duration(Duration::from_secs(seconds as u64)).to_string(),
    }
}

/// The length of a step of history: "10s", "1h".
pub(crate) fn step(length_ns: u64) -> String {
    humantime::format_duration(Duration::from_nanos(length_ns))
        .to_string()
        .replace("1day", "1d")
}

/// A step's rate, after zeros for the gap before it. A long gap is cut short.
pub(crate) fn rates_of_step(
    amount: u64,
    seconds: f64,
    gap_seconds: f64,
) -> impl Iterator<Item = f64> {
    let seconds = seconds.max(1e-3);
    std::iter::repeat_n(0.0, (gap_seconds / seconds).round().min(8.0) as usize)
        .chain([amount as f64 / seconds])
}

/// A bar for each value, as high as the largest.
pub(crate) fn sparkline(values: &[f64]) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let most = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    (values
        .iter()
        .map(|it| BARS[((it / most * 8.0).ceil() as usize).min(8)]))
    .collect()
}

/// To the microsecond.
pub(super) fn fine_timestamp(ns: u64) -> String {
    humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + Duration::from_nanos(ns)).to_string()
}

pub(crate) fn timestamp(ns: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(ns);
    humantime::format_rfc3339_millis(time).to_string()
}

pub(crate) fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<ByteSize>().ok().map(|it| it.as_u64());
    size.filter(|&it| it > 0)
        .ok_or("expected a size, such as 500MB or 10GiB")
}

/// Returns bytes a second.
pub(crate) fn parse_bit_rate(text: &str) -> Result<u64, &'static str> {
    // Only its case tells a b of bits from a B of bytes, and "MBps" is written for both.
    let lower_case = text.to_ascii_lowercase();
    let in_bits = lower_case
        .strip_suffix("bit/s")
        .or(text.strip_suffix("bps"));
    let rate = match (in_bits, text.strip_suffix("B/s")) {
        (Some(bits), _) => parse_size(bits.trim()).ok().map(|it| it.div_ceil(8)),
        (_, Some(bytes)) => parse_size(bytes.trim()).ok(),
        _ => None,
    };
    rate.ok_or("expected a rate with its unit, such as 800kbit/s or 100KB/s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_carries_into_the_next_prefix() {
        let values = [
            0.0,
            64.0,
            2.5,
            1500.0,
            9996.0,
            999_499.0,
            999_500.0,
            u64::MAX as f64,
        ];
        let expected = [
            "0", "64", "2.50", "1.50 k", "10.0 k", "999 k", "1.00 M", "18.4 E",
        ];
        assert_eq!(
            values.map(|value| scaled(value, "").trim().to_owned()),
            expected
        );
        assert_eq!(count(1_002_003), "1,002,003");
    }
}
