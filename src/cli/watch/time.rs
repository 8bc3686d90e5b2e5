//! The time that the view shows, and how keys move it.

use std::time::Duration;

use serde_json::Value;

use crate::query::units;
use crate::snapshot::SECOND_NS;
use crate::store::history::STEPS_NS;
use crate::sys::now_ns;

/// The default is the present, for as long as the interval.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct ShownTime {
    until_ns: Option<u64>,
    /// The level of the step of history that it is as long as. At 0 that is a second.
    level: usize,
}

fn time_of(answer: Option<&Value>, name: &str) -> Option<u64> {
    let time = humantime::parse_rfc3339(answer?[name].as_str()?).ok()?;
    let since_1970 = time.duration_since(std::time::UNIX_EPOCH).ok()?;
    // Epochs end a little late.
    Some((since_1970 + Duration::from_millis(500)).as_secs() * SECOND_NS)
}

impl ShownTime {
    fn length_ns(self) -> u64 {
        STEPS_NS[self.level].max(SECOND_NS)
    }

    /// Whether it has been moved, so that only a store can answer.
    pub fn is_moved(self) -> bool {
        self != Self::default()
    }

    /// The step before that of `answer`. From all of a file, that is its last.
    pub fn earlier(self, answer: Option<&Value>) -> Self {
        let is_all = answer.is_some_and(|it| it["timeline"].is_array());
        let edge_ns = time_of(answer, if is_all { "end" } else { "start" });
        let until_ns = edge_ns.or(self.until_ns).unwrap_or_else(now_ns);
        // Whole steps are the last to be deleted.
        let until_ns = until_ns.next_multiple_of(self.length_ns());
        let most_ns = self
            .until_ns
            .map_or(u64::MAX, |it| it.saturating_sub(self.length_ns()));
        Self {
            until_ns: Some(until_ns.min(most_ns)),
            ..self
        }
    }

    /// The step after it, or the present.
    pub fn later(self, answer: Option<&Value>) -> Self {
        let edge_ns = self
            .until_ns
            .map(|it| it.max(time_of(answer, "end").unwrap_or(0)));
        let until_ns = edge_ns.map(|it| (it + 1).next_multiple_of(self.length_ns()));
        Self {
            until_ns: until_ns.filter(|&it| it < now_ns()),
            ..self
        }
    }

    pub fn longer(self) -> Self {
        self.at_level((self.level + 1).min(STEPS_NS.len() - 1))
    }

    pub fn shorter(self) -> Self {
        self.at_level(self.level.saturating_sub(1))
    }

    fn at_level(self, level: usize) -> Self {
        let length_ns = Self { level, ..self }.length_ns();
        Self {
            level,
            until_ns: self.until_ns.map(|it| it.next_multiple_of(length_ns)),
        }
    }

    /// Its query options, if it has been moved.
    pub fn words(self) -> Vec<String> {
        let last = self
            .is_moved()
            .then(|| format!("--last={}s", self.length_ns() / SECOND_NS));
        let until = self
            .until_ns
            .map(|it| format!("--until={}", units::timestamp(it)));
        last.into_iter().chain(until).collect()
    }

    /// For the title.
    pub fn text(self) -> Option<String> {
        let length = units::step(self.length_ns());
        match self.until_ns {
            Some(until_ns) => Some(format!(
                "{length} until {}Z",
                &units::timestamp(until_ns)[..19]
            )),
            None => self.is_moved().then(|| format!("last {length}")),
        }
    }
}
