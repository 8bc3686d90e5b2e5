//! What an answer about flows says besides its rows, so that they do not mislead.

use super::Flows;
use crate::query::answer::{Body, Counted, Findings};
use crate::query::units;
use crate::sketch::Estimate;
use crate::snapshot::Measure;
use crate::snapshot::kinds::ELASTIC;

impl Flows<'_> {
    /// Says so if a flow of at least `size` could be missing from the rows.
    pub fn note_on_unnamed(&self, size: u64) -> Option<String> {
        if self.has_monitors_key() || self.by_sample {
            let upper = if self.by_sample {
                self.unknown_group().upper
            } else {
                self.outline.unnamed_at_most
            };
            let most = self
                .allow_for_sampling(
                    Estimate {
                        upper,
                        ..Estimate::default()
                    },
                    1.0,
                )
                .upper;
            (most >= size).then(|| {
                let remedy = match self.outline.step > upper / 4 && self.outline.step > 1 {
                    true if self.header.options.contains("--budget") => "a larger --budget",
                    true => "a smaller --epsilon",
                    false => "more --memory",
                };
                let most = units::amount(most, self.by);
                format!("flows of up to {most} may be missing; {remedy} would name more")
            })
        } else {
            (self.outline.unnamed_at_most > 0).then(|| {
                let (unnamed, key) = (units::amount(self.unnamed, self.by), self.key);
                format!(
                    "the estimates leave out up to {unnamed} in small flows that are not known by \
                     name; a monitor with --sketch elastic,priority or --key {key} would count them"
                )
            })
        }
    }

    pub fn counted(&self) -> Counted {
        let shed = self.sketch.kind == ELASTIC && self.header.counts.shed_packets > 0;
        Counted::new(self.outline.step > 1, shed)
    }

    /// How a sketch that counts each packet once differs from the totals.
    pub fn notes_on_copies(&self) -> impl Iterator<Item = String> + use<> {
        let counts_once = self.sketch.kind.counts_once() && self.outline.total > 0;
        let copies = self.outline.total.saturating_sub(self.given.estimate);
        let copies = (counts_once && self.given.upper < self.outline.total - self.outline.total / 100).then(|| {
            let (share, by) = (units::share(copies, self.outline.total), self.by.name());
            format!("about {share} of the {by} were seen more than once, or look just like others, and count once")
        });
        let plain = (counts_once && self.by == Measure::Bytes)
            .then(|| "bytes are as on plain Ethernet, without tags or labels".to_owned());
        copies.into_iter().chain(plain)
    }

    pub fn body(&self, findings: Findings, note: Option<String>) -> Body {
        let saturated = self.outline.saturated.then(|| {
            "a counter is saturated, so some bounds are loose; a shorter --epoch avoids that".into()
        });
        let idle_port = self.filter.port_name().filter(|_| self.matching().lower == 0).map(|name| {
            format!("no matching flow is known on a port named {name:?}; ports go by name, not number")
        });
        Body {
            sketch: self.sketch.kind.name,
            counted: self.counted(),
            bounds: self.is_certain().into(),
            filter: self.filter.to_string(),
            findings,
            notes: note
                .into_iter()
                .chain(saturated)
                .chain(idle_port)
                .chain(self.notes_on_copies())
                .collect(),
        }
    }
}
