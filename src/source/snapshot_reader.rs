//! Decodes stored snapshots, and checks that those of all sources belong together.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::SourceArgs;
use super::cache::Sum;
use super::downstream::Downstream;
use super::duplicates::Duplicates;
use super::error::SourceError;
use crate::capture::input::Input;
use crate::monitor::{Options, check_needs_no_switch};
use crate::packet::KeyMask;
use crate::query::Query;
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY};
use crate::snapshot::{FormatError, Header, Scope, Snapshot};
use crate::store::{self, Criteria, Entry};

pub(super) struct SnapshotReader<'a> {
    pub args: &'a SourceArgs,
    pub criteria: Criteria<'a>,
    pub downstream: Downstream<'a>,
    pub duplicates: Duplicates,
    repeated: usize,
    /// The hosts that stores left out or lack, each with the cause.
    pub missing: BTreeMap<String, String>,
    /// The scope that all snapshots so far share.
    scope: Option<Scope>,
    /// The monitor of the first of them.
    monitor: Option<String>,
    /// The sketches and the `--distinct` of the last snapshot.
    sketches: Vec<&'static Kind>,
    distinct: Option<KeyMask>,
}

impl<'a> SnapshotReader<'a> {
    pub fn new(args: &'a SourceArgs, criteria: Criteria<'a>, downstream: Downstream<'a>) -> Self {
        let mut duplicates = Duplicates::default();
        duplicates.checks_parts = !matches!(&args.sources[..], [only] if store::is_store(only));
        Self {
            args,
            criteria,
            downstream,
            duplicates,
            repeated: 0,
            missing: BTreeMap::new(),
            scope: None,
            monitor: None,
            sketches: Vec::new(),
            distinct: None,
        }
    }

    /// Passes on the wanted snapshots of a file, and returns warnings. `entry` is the file's entry
    /// in a store, if it has one.
    pub fn read(
        &mut self,
        input: &mut Input,
        entry: Option<&Entry>,
    ) -> Result<Vec<String>, SourceError> {
        let (mut whole, mut warnings) = (0, Vec::new());
        loop {
            let mut snapshot = match Snapshot::read_next(input) {
                Ok(Some(bytes)) => Snapshot::decode(&bytes)?,
                Ok(None) => break,
                Err(FormatError::CutShort) if whole > 0 => {
                    warnings.push(format!(
                        "the file is cut short after {whole} whole snapshots"
                    ));
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            whole += 1;
            if let Some(entry) = entry {
                entry.label(&mut snapshot.header);
            }
            let header = &snapshot.header;
            if !self.is_in_question(header) {
                continue;
            }
            if self.args.hosts.is_given() && !header.fleet.members.is_empty() {
                return Err(
                    "its hosts are merged, so --host and --per-host need their store".into(),
                );
            }
            if self.args.hosts.wants(&header.identity.host)
                && self.admit(header, entry.is_some())?
            {
                snapshot.unlock(&self.args.monitor.seed.unwrap_or_default());
                self.send(snapshot)?;
            }
        }
        Ok(warnings)
    }

    /// Passes on the sum of some of a store's snapshots, if all of them are wanted. Says whether it did.
    pub fn read_sum(&mut self, sum: Arc<Sum>) -> Result<bool, SourceError> {
        let is_plain = |header: &Header| {
            let hosts = &self.args.hosts;
            self.is_in_question(header)
                && hosts.wants(&header.identity.host)
                && (header.fleet.members.is_empty() || !hosts.is_given())
                && header.identity.monitor == sum.snapshot.header.identity.monitor
                && self
                    .scope
                    .as_ref()
                    .is_none_or(|scope| *scope == header.scope)
                && self.duplicates.is_new(header)
        };
        if !sum.headers.iter().all(is_plain) {
            return Ok(false);
        }
        for header in &sum.headers {
            self.admit(header, true)?;
        }
        let snapshot = Arc::try_unwrap(sum).map_or_else(|it| it.snapshot.clone(), |it| it.snapshot);
        self.send(snapshot).map(|()| true)
    }

    fn is_in_question(&self, header: &Header) -> bool {
        let is_wanted = match self.criteria.monitor() {
            Some(name) => name == header.identity.monitor,
            None => self.criteria.at.is_none_or(|at| at == header.scope.at),
        };
        is_wanted && self.downstream.wants(header)
    }

    /// Takes note of a wanted snapshot, and says whether it is new.
    fn admit(&mut self, header: &Header, is_stored: bool) -> Result<bool, SourceError> {
        let name = &header.identity.monitor;
        let first = self.monitor.get_or_insert_with(|| name.clone());
        if first != name
            && self
                .scope
                .as_ref()
                .is_some_and(|it| it.check_same(&header.scope).is_err())
        {
            return Err(SourceError::several_monitors(first, name));
        }
        self.check_scope(&header.scope)?;
        if !self.duplicates.insert(header)? {
            self.repeated += 1;
            return Ok(false);
        }
        if is_stored || header.rollup.is_some() {
            self.downstream.coverage.note_stored(header);
        }
        self.downstream.note(header);
        Ok(true)
    }

    fn send(&mut self, snapshot: Snapshot) -> Result<(), SourceError> {
        self.sketches = snapshot.sketches.iter().map(|sketch| sketch.kind).collect();
        self.distinct = snapshot.distinct();
        self.downstream.send_noted(snapshot)
    }

    /// How many snapshots were wanted so far, those that came twice included.
    pub fn wanted(&self) -> usize {
        self.duplicates.seen.len() + self.repeated
    }

    /// Says how many snapshots have come twice since the last call.
    pub fn take_repeated(&mut self) -> Option<String> {
        let repeated = std::mem::take(&mut self.repeated);
        (repeated > 0)
            .then(|| format!("{repeated} of its snapshots were read before, and count once"))
    }

    /// Refuses a snapshot that differs from the earlier ones, or from what the user asked for.
    fn check_scope(&mut self, scope: &Scope) -> Result<(), SourceError> {
        let asked = &self.args.monitor;
        if asked.tenants && !scope.tenants {
            return Err("the snapshot was counted without --tenants".into());
        }
        if let Some(at) = asked.at.filter(|&at| at != scope.at) {
            return Err(format!("the snapshot was counted without --at {}", at.name()).into());
        }
        if asked.inner && !scope.inner {
            return Err("the snapshot was counted without --inner".into());
        }
        if asked
            .seed
            .is_some_and(|seed| seed.digest() != scope.seed_digest)
        {
            return Err("the snapshot was counted with another --seed".into());
        }
        Ok(self
            .scope
            .get_or_insert_with(|| scope.clone())
            .check_same(scope)?)
    }

    /// The options to count packets with, so that their snapshots merge with those read so far.
    /// If none were read and the user chose no sketch, it is the one that the query needs.
    pub fn counting_options(&self) -> Result<Options, String> {
        let (mut monitor, mut selection) = (self.args.monitor.clone(), self.args.selection.clone());
        check_needs_no_switch(monitor.tenants, self.criteria.at)?;
        (self.scope.iter()).try_for_each(|it| check_needs_no_switch(it.tenants, Some(it.at)))?;
        if monitor.sketch.is_empty() {
            let needs_the_default = monitor.shapes_elastic() || monitor.half_life.is_some();
            let best_sketch = self.criteria.query.and_then(|query| query.best_sketch);
            monitor.sketch = match (&self.scope, best_sketch) {
                (Some(_), _) => self.sketches.clone(),
                (None, Some(best)) if needs_the_default => vec![ELASTIC, PRIORITY, best],
                (None, best) => Vec::from_iter(best),
            };
        }
        let Some(scope) = &self.scope else {
            if self.criteria.query.is_some_and(Query::counts_peers) {
                selection.distinct = Some(selection.pair().1);
            }
            return Options::new(&selection, &monitor);
        };
        let options = Options::new(&Default::default(), &monitor)?;
        if options.scope.seed_digest != scope.seed_digest {
            return Err("to merge captures with these snapshots, give their --seed".to_owned());
        }
        Ok(Options {
            scope: scope.clone(),
            distinct: self.distinct,
            ..options
        })
    }
}
