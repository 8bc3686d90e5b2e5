//! Merges the snapshots that a query is about, as they stream past.

use std::collections::BTreeMap;
use std::ops::Range;

use super::SourceArgs;
use super::coverage::missing_ns;
use super::error::SourceError;
use super::kinds::is_store;
use super::last_two::LastTwo;
use crate::monitor::Selection;
use crate::query::{Answer, Query, QueryArgs, Question, Timeline};
use crate::snapshot::{Fading, Header, Seed, Snapshot};
use crate::store::EPOCH_JITTER_NS;
use crate::store::period::Period;

pub(super) struct Accumulator<'a> {
    query: &'a Query,
    args: &'a QueryArgs,
    monitor: Option<String>,
    kept: Kept,
    longest_epoch_ns: u64,
    /// By how much the snapshots may miss `--last`, because a switch's epochs end late.
    slack_ns: u64,
    seed: Seed,
    selection: &'a Selection,
    timeline: Option<Timeline<'a>>,
    period: Period,
}

#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub timeline: bool,
    /// Whether the source gives only what `--last` is about, apart from a comparison's margin.
    pub is_one_store: bool,
}

/// What must be kept of the snapshots to answer.
enum Kept {
    All(Option<Snapshot>),
    LastTwo(LastTwo),
    /// With `--last`.
    Recent {
        window_ns: u64,
        /// The encoded snapshots that may be needed, by their end.
        recent: BTreeMap<u64, Vec<Vec<u8>>>,
    },
    /// With `--half-life`.
    Fading {
        half_life_ns: u64,
        sum: Option<Fading>,
    },
}

impl<'a> Accumulator<'a> {
    pub fn new(
        query: &'a Query,
        args: &'a QueryArgs,
        sources: &'a SourceArgs,
        Needs {
            timeline,
            is_one_store,
        }: Needs,
    ) -> Self {
        let (monitor, window_ns) = (&sources.monitor, args.last_ns());
        let has_store = sources.sources.iter().any(|path| is_store(path));
        let slack_ns = window_ns
            .filter(|_| has_store)
            .map_or(0, |window_ns| EPOCH_JITTER_NS.min(window_ns / 4));
        Self {
            slack_ns,
            query,
            args,
            monitor: None,
            kept: match (window_ns, monitor.half_life) {
                (Some(_), _) if is_one_store && !query.compares => Kept::All(None),
                (Some(window_ns), _) => Kept::Recent {
                    window_ns: window_ns - slack_ns,
                    recent: BTreeMap::new(),
                },
                _ if query.compares => Kept::LastTwo(LastTwo::default()),
                (_, Some(half_life)) if query.decays => Kept::Fading {
                    half_life_ns: half_life.as_nanos() as u64,
                    sum: None,
                },
                _ => Kept::All(None),
            },
            selection: &sources.selection,
            timeline: timeline.then(|| Timeline::new(query)),
            period: sources.period.resolved(),
            longest_epoch_ns: 0,
            seed: monitor.seed.unwrap_or_default(),
        }
    }

    pub fn add(&mut self, snapshot: Snapshot) -> Result<(), SourceError> {
        let name = &snapshot.header.identity.monitor;
        let first = self.monitor.get_or_insert_with(|| name.clone());
        if first != name {
            return Err(SourceError::several_monitors(first, name));
        }
        if let Some(timeline) = &mut self.timeline
            && !matches!(self.kept, Kept::Recent { .. })
        {
            timeline.add(&snapshot, self.selection, self.args)?;
        }
        match &mut self.kept {
            Kept::All(sum) => snapshot.merge_into(sum)?,
            Kept::Fading { half_life_ns, sum } => Fading::add(sum, &snapshot, *half_life_ns)?,
            Kept::LastTwo(epochs) => epochs.add(snapshot)?,
            Kept::Recent { window_ns, recent } => {
                let ending_then = recent.entry(snapshot.header.end_ns).or_default();
                ending_then.push(snapshot.encode());
                let Header {
                    start_ns, end_ns, ..
                } = snapshot.header;
                self.longest_epoch_ns = self.longest_epoch_ns.max(end_ns.saturating_sub(start_ns));
                let reach = match self.query.compares {
                    true => window_ns
                        .saturating_add(self.longest_epoch_ns)
                        .saturating_mul(2),
                    false => *window_ns,
                };
                let needed = split_off_last(recent, reach);
                // After a long silence, a comparison still needs an epoch before it.
                let spare = recent.pop_last().filter(|_| self.query.compares);
                *recent = needed.into_iter().chain(spare).collect();
            }
        }
        Ok(())
    }

    /// `gaps` are the times that stores lack.
    pub fn answer(mut self, gaps: &[Range<u64>]) -> Result<Answer, String> {
        let (selection, args) = (self.selection, self.args);
        let Some(mut timeline) = self.timeline.take() else {
            return self.answer_without_timeline(gaps, false);
        };
        if let Kept::Recent { recent, .. } = &self.kept {
            for bytes in recent.values().flatten() {
                timeline.add(&decode(bytes, &self.seed)?, selection, args)?;
            }
        }
        let mut answer = self.answer_without_timeline(gaps, true)?;
        timeline
            .finish(&mut answer, gaps, selection, args)
            .map(|()| answer)
    }

    fn answer_without_timeline(
        self,
        gaps: &[Range<u64>],
        with_totals: bool,
    ) -> Result<Answer, String> {
        let selection = self.selection;
        let merge = |parts: BTreeMap<u64, Vec<Vec<u8>>>| {
            let mut sum = None;
            for bytes in parts.values().flatten() {
                decode(bytes, &self.seed)?.merge_into(&mut sum)?;
            }
            Ok::<_, String>(sum)
        };
        let (mut earlier, snapshot) = match self.kept {
            Kept::All(sum) => (None, sum),
            Kept::Fading {
                sum: Some(fading), ..
            } => {
                return self.query.answer_decayed(&fading, selection, self.args);
            }
            Kept::Fading { sum: None, .. } => (None, None),
            Kept::LastTwo(epochs) => epochs.into_pair(),
            Kept::Recent {
                window_ns,
                mut recent,
            } => {
                let later = merge(split_off_last(&mut recent, window_ns))?;
                // Whole epochs may cover more than the window, and both sides should be alike.
                let length_ns = later
                    .as_ref()
                    .map_or(0, |it| it.header.end_ns.saturating_sub(it.header.start_ns));
                (
                    merge(split_off_last(
                        &mut recent,
                        length_ns.saturating_sub(self.slack_ns).max(window_ns),
                    ))?,
                    later,
                )
            }
        };
        let name = self.args.monitor.as_deref().unwrap_or_default();
        let mut snapshot =
            snapshot.ok_or_else(|| format!("no snapshot is of the monitor {name:?}"))?;
        for side in earlier.iter_mut().chain([&mut snapshot]) {
            side.header.missing_ns = missing_ns(gaps, &side.header);
        }
        if self.query.compares && earlier.is_none() {
            if snapshot.header.counts.total.packets > 0 {
                return Err(match self.args.last {
                    Some(_) => "nothing is older than --last to compare with; give a shorter one",
                    None => "there is only one epoch; cut a capture into several with --epoch, as in --epoch 10s, or give two sources",
                }.to_owned());
            }
            earlier = Some(snapshot.clone());
        }
        let length_ns = snapshot
            .header
            .end_ns
            .saturating_sub(snapshot.header.start_ns);
        let longer = self
            .args
            .last_ns()
            .is_some_and(|window_ns| length_ns > window_ns.saturating_add(self.slack_ns));
        let mut answer = self.query.answer(&Question {
            snapshot: &snapshot,
            earlier: earlier.as_ref(),
            selection,
            args: self.args,
        })?;
        if with_totals && snapshot.header.end_ns > 0 {
            let time = snapshot.header.start_ns..snapshot.header.end_ns;
            answer.add_total_timeline(&snapshot, self.period.within(time));
        }
        if longer {
            answer.note("epochs cannot be split, so this covers more than --last");
        }
        Ok(answer)
    }
}

fn decode(bytes: &[u8], seed: &Seed) -> Result<Snapshot, String> {
    let mut snapshot = Snapshot::decode(bytes).map_err(|error| error.to_string())?;
    snapshot.unlock(seed);
    snapshot.keep_seconds();
    Ok(snapshot)
}

/// Takes out what ends less than `length_ns` before the newest does.
fn split_off_last<T>(by_end: &mut BTreeMap<u64, T>, length_ns: u64) -> BTreeMap<u64, T> {
    let newest = by_end.keys().next_back().copied().unwrap_or_default();
    by_end.split_off(&newest.checked_sub(length_ns).map_or(0, |start| start + 1))
}
