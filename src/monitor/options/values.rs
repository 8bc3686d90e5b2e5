//! Reading and writing options' values.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Command, FromArgMatches};

use crate::sketch::{MAX_MEMORY, MIN_MEMORY};
use crate::snapshot::kinds::{KINDS, Kind};

pub(super) const MIN_EPOCH: Duration = Duration::from_millis(10);
const MAX_EPOCH: Duration = Duration::from_secs(3600);
const MAX_HALF_LIFE: Duration = Duration::from_secs(30 * 86_400);

/// Lets every option that chooses among names take them in any letter case.
pub(crate) fn in_any_case(command: Command) -> Command {
    command.mut_args(|arg| {
        let takes_values = arg.get_action().takes_values();
        arg.ignore_case(takes_values)
    })
}

/// Parses `words`, which do not start with a program's name, as the arguments `A` of `command`.
pub(crate) fn parse_words<A: Args + FromArgMatches>(
    command: Command,
    words: &[String],
) -> Result<A, clap::Error> {
    parse_command(A::augment_args(command), words)
}

/// The same for a `command` that has those arguments already.
pub(crate) fn parse_command<A: FromArgMatches>(
    command: Command,
    words: &[String],
) -> Result<A, clap::Error> {
    let matches = in_any_case(command)
        .no_binary_name(true)
        .try_get_matches_from(words)?;
    A::from_arg_matches(&matches)
}

/// Parses options that are one text, as in the database.
pub(super) fn parse_text<A: Args + FromArgMatches>(text: &str) -> Result<A, String> {
    let words = shlex::split(text).ok_or("a quote is not closed")?;
    let command = Command::new("monitor").disable_help_flag(true);
    parse_words(command, &words).map_err(|error| one_line(&error))
}

/// An error's cause and tips, without the usage, to fit in a log.
pub(crate) fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.lines().take_while(|line| !line.starts_with("Usage:"));
    let lines: Vec<&str> = lines
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .collect();
    lines.join("; ").trim_start_matches("error: ").to_owned()
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DurationError {
    #[error("expected a duration with its unit, such as 500ms, 10s, 5m or 1h")]
    Malformed,
    #[error("the unit M could mean minutes or months; write m, or months")]
    Ambiguous,
}

/// It may be zero. Units may be in any letter case.
pub(crate) fn parse_any_duration(text: &str) -> Result<Duration, DurationError> {
    if text
        .split(|c: char| !c.is_alphabetic())
        .any(|unit| unit == "M")
    {
        return Err(DurationError::Ambiguous);
    }
    humantime::parse_duration(&text.to_ascii_lowercase()).or(Err(DurationError::Malformed))
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_any_duration(text).map_err(|error| error.to_string())?;
    (!duration.is_zero())
        .then_some(duration)
        .ok_or_else(|| DurationError::Malformed.to_string())
}

pub(super) fn parse_epoch(text: &str) -> Result<Duration, String> {
    let epoch = parse_duration(text)?;
    let allowed = (MIN_EPOCH..=MAX_EPOCH).contains(&epoch);
    allowed
        .then_some(epoch)
        .ok_or_else(|| "an epoch is from 10ms to 1h".to_owned())
}

pub(super) fn parse_half_life(text: &str) -> Result<Duration, String> {
    let half_life = parse_duration(text)?;
    let allowed = (MIN_EPOCH..=MAX_HALF_LIFE).contains(&half_life);
    (allowed.then_some(half_life)).ok_or_else(|| "a half-life is from 10ms to 30 days".to_owned())
}

/// A duration as one word, as an option takes it.
pub(crate) fn duration_text(duration: Duration) -> String {
    humantime::format_duration(duration)
        .to_string()
        .replace(' ', "")
}

fn parse_size(text: &str, allowed: RangeInclusive<usize>) -> Result<usize, String> {
    let bytes = text.parse::<ByteSize>().ok();
    let bytes = bytes.and_then(|size| size.as_u64().try_into().ok());
    bytes
        .filter(|bytes| allowed.contains(bytes))
        .ok_or_else(|| {
            let [least, most] = [*allowed.start(), *allowed.end()].map(size_text);
            format!("expected a size from {least} to {most}, such as 600KB or 4MiB")
        })
}

pub(crate) fn parse_memory(text: &str) -> Result<usize, String> {
    parse_size(text, MIN_MEMORY..=MAX_MEMORY)
}

pub(crate) fn parse_snapshot_size(text: &str) -> Result<usize, String> {
    parse_size(text, 2 << 10..=MAX_MEMORY)
}

/// A size as an option takes it.
pub(crate) fn size_text(bytes: usize) -> String {
    match bytes {
        _ if bytes.is_multiple_of(1 << 20) => format!("{}MiB", bytes >> 20),
        _ if bytes.is_multiple_of(1 << 10) => format!("{}KiB", bytes >> 10),
        _ => bytes.to_string(),
    }
}

/// Returns the percentage. The sign is required, since 0.5 could mean either.
pub(super) fn parse_budget(text: &str) -> Result<f64, &'static str> {
    let percent = text
        .strip_suffix('%')
        .and_then(|number| number.parse().ok());
    let percent = percent.filter(|percent| (0.1..=100.0).contains(percent));
    percent.ok_or("expected a percentage from 0.1% to 100%, such as 3%")
}

pub(crate) fn sketch_names() -> impl TypedValueParser<Value = &'static Kind> {
    let names = KINDS
        .iter()
        .map(|kind| PossibleValue::new(kind.name).help(kind.about));
    PossibleValuesParser::new(names)
        .try_map(|name| Kind::named(&name.to_ascii_lowercase()).ok_or("unknown sketch"))
}
