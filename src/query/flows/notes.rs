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
        let on_fast_path = self
            .fast
            .as_ref()
            .map_or(0, |fast| match self.has_monitors_key() {
                true => fast.unnamed_at_most(),
                false => fast.unnamed(),
            });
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
                .upper
                .saturating_add(on_fast_path);
            (most >= size).then(|| {
                let remedy = match self.outline.step > upper / 4 && self.outline.step > 1 {
                    _ if on_fast_path > upper => "a larger --fast-path, or a daemon that keeps up,",
                    true if self
                        .header
                        .counts
                        .reception
                        .is_some_and(|it| it.datagrams > 0) =>
                    {
                        "more samples"
                    }
                    true if self.header.options.contains("--budget") => "a larger --budget",
                    true if !self.header.options.contains("--epsilon")
                        && !self.header.scope.at.is_receive() =>
                    {
                        "a counting thread that keeps up"
                    }
                    true => "a smaller --epsilon",
                    false => "more --memory",
                };
                let most = units::amount(most, self.by);
                format!("flows of up to {most} may be missing; {remedy} would name more")
            })
        } else {
            let fast = (on_fast_path > 0).then(|| {
                let unnamed = units::amount(on_fast_path, self.by);
                format!("the fast path's small flows have {unnamed}, and may belong to any row or to none")
            });
            (self.outline.unnamed_at_most > 0).then(|| {
                let (unnamed, key) = (units::amount(self.unnamed(), self.by), self.view.key);
                format!(
                    "the estimates leave out up to {unnamed} in small flows that are not known by \
                     name; a monitor with --sketch elastic,priority or --key {key} would count them"
                )
            }).or(fast)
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
        let filter = &self.view.filter;
        let idle_port = filter.port_name().filter(|_| self.matching().lower == 0).map(|name| {
            let hint = filter.hint_on_port().map_or(String::new(), |hint| format!("; {hint}"));
            format!("no matching flow is known on a port named {name:?}; ports go by name, not number{hint}")
        });
        let undecoded = (self.outline.undecoded > 0).then(|| {
            let (name, share) = (
                self.sketch.kind.name,
                units::share(self.outline.undecoded, self.outline.total),
            );
            format!(
                "{name} failed to decode {share} of its {}: it has too many flows for its --memory \
                 or --snapshot-size",
                self.by.name()
            )
        });
        Body {
            is_from_totals: false,
            sketch: self.sketch.kind.name,
            counted: self.counted(),
            bounds: self.is_certain().into(),
            filter: self.view.filter.to_string(),
            findings,
            notes: undecoded
                .into_iter()
                .chain(note)
                .chain(saturated)
                .chain(idle_port)
                .chain(self.notes_on_copies())
                .collect(),
        }
    }
}
