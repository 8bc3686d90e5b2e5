//! The epochs that a collector has open, and when it stores them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::epoch::{Members, Sum, has_part, place_of};
use super::{CollectorStore, Delivery, Merging};
use crate::snapshot::{FormatError, Header, Member, Snapshot};
use crate::store::Name;
use crate::sys::Log;

/// An epoch that lacks hosts is stored once none has come for this long,
const LULL: Duration = Duration::from_millis(250);
/// and in any case after this long, so that its snapshots are not given to another collector.
pub(super) const MAX_OPEN_TIME: Duration = Duration::from_secs(3);
const MAX_OPEN_EPOCHS: usize = 16;
/// Reading a roster takes at most one part in this many of the time.
const ROSTER_SHARE: u32 = 20;
/// How often a sum is tried again on top of what other collectors have stored.
const TRIES: usize = 4;

struct Open<R> {
    monitor: String,
    /// What the stored snapshot had when the epoch was opened.
    stored: Members,
    sum: Option<Sum>,
    receipts: Vec<R>,
    opened: Instant,
    touched: Instant,
}

/// The hosts that should be in each of a monitor's epochs.
struct ExpectedHosts {
    names: BTreeSet<String>,
    read_again_at: Instant,
}

pub(super) struct Merger<D: CollectorStore> {
    pub depot: D,
    how: Merging,
    open: BTreeMap<Name, Open<D::Receipt>>,
    /// By monitor.
    rosters: BTreeMap<String, ExpectedHosts>,
    /// The hosts' snapshots that it has stored.
    pub merged: u64,
    log: Log,
}

impl<R> Open<R> {
    fn is_whole(&self, name: Name, roster: &BTreeSet<String>) -> bool {
        let fresh = self.sum.as_ref().map(|it| &it.members);
        let fits = |host: &String| {
            let mut member = Member::default();
            let parts = [self.stored.get(host), fresh.and_then(|it| it.get(host))];
            parts.into_iter().flatten().for_each(|it| member.add(it));
            !member.parts.is_empty() && member.misfit(&(name.start_ns..name.end_ns)).is_none()
        };
        self.stored.len() + fresh.map_or(0, Members::len) >= roster.len() && roster.iter().all(fits)
    }
}

impl<D: CollectorStore> Merger<D> {
    pub fn new(depot: D, how: Merging) -> Self {
        Self {
            depot,
            how,
            open: BTreeMap::new(),
            rosters: BTreeMap::new(),
            merged: 0,
            log: Log::default(),
        }
    }

    /// Stores the epochs that are due, and takes the next snapshot. Says whether there was one.
    pub fn work(&mut self) -> Result<bool, String> {
        let is_due =
            |it: &Open<_>| it.touched.elapsed() > LULL || it.opened.elapsed() > MAX_OPEN_TIME;
        for name in Vec::from_iter(self.open.iter().filter(|it| is_due(it.1)).map(|it| *it.0)) {
            self.close(name)?;
        }
        let delivery = self.depot.next()?;
        delivery.map_or(Ok(false), |it| self.take(it).map(|()| true))
    }

    pub fn finish(&mut self) -> Result<(), String> {
        Vec::from_iter(self.open.keys().copied())
            .into_iter()
            .try_for_each(|name| self.close(name))
    }

    fn refuse(&mut self, name: Name, cause: &str, receipt: D::Receipt) -> Result<(), String> {
        self.log
            .say(format!("warning: {name} is left out: {cause}"));
        self.depot.settle(receipt, true);
        Ok(())
    }

    fn take(
        &mut self,
        Delivery {
            entry,
            bytes,
            receipt,
        }: Delivery<D::Receipt>,
    ) -> Result<(), String> {
        let placed = bytes.and_then(|bytes| {
            let mut header = Snapshot::decode_header(&bytes).map_err(|error| error.to_string())?;
            entry.label(&mut header);
            let place = place_of(&header, entry.skew_ns);
            Ok((
                place.map_err(|cause| format!("host {:?}: {cause}", header.identity.host))?,
                header,
                bytes,
            ))
        });
        let ((name, skew), header, bytes) = match placed {
            Ok(placed) => placed,
            Err(cause) => return self.refuse(entry.name, &cause, receipt),
        };
        let mut open = match self.reopen(name, &header) {
            Ok(open) => open,
            Err(error) => {
                self.depot.settle(receipt, false);
                return Err(error);
            }
        };
        let is_repeat = |members: &Members| has_part(members, &header);
        if is_repeat(&open.stored) {
            self.open.insert(name, open);
            self.depot.settle(receipt, true);
            return Ok(());
        }
        if !open.sum.as_ref().is_some_and(|it| is_repeat(&it.members)) {
            let host = header.identity.host.clone();
            let part = match skew {
                Some(cause) => Ok(Sum::of_skewed(header, cause)),
                None => Snapshot::decode(&bytes)
                    .map(|it| Sum::of_host(Snapshot { header, ..it }, bytes.len())),
            };
            if let Err(cause) = self.add(&mut open, part) {
                self.open.insert(name, open);
                return self.refuse(entry.name, &format!("host {host:?}: {cause}"), receipt);
            }
        }
        open.receipts.push(receipt);
        let is_whole = open.is_whole(name, &self.rosters[&open.monitor].names);
        self.open.insert(name, open);
        match is_whole {
            true => self.close(name),
            false => Ok(()),
        }
    }

    fn add(
        &mut self,
        open: &mut Open<D::Receipt>,
        part: Result<Sum, FormatError>,
    ) -> Result<(), String> {
        let part = part.map_err(|error| error.to_string())?;
        let Some(mut sum) = open.sum.take() else {
            open.sum = Some(part);
            return Ok(());
        };
        if let Err(mismatch) = sum.add(part, self.how) {
            open.receipts
                .drain(..)
                .for_each(|it| self.depot.settle(it, false));
            return Err(mismatch.into());
        }
        open.sum = Some(sum);
        Ok(())
    }

    /// Takes an epoch out of the open ones, or opens it.
    fn reopen(&mut self, name: Name, header: &Header) -> Result<Open<D::Receipt>, String> {
        let (monitor, now) = (&header.identity.monitor, Instant::now());
        if !self.open.contains_key(&name) {
            let stalest = self.open.iter().min_by_key(|it| it.1.touched);
            if let Some((&stalest, _)) = stalest.filter(|_| self.open.len() >= MAX_OPEN_EPOCHS) {
                self.close(stalest)?;
            }
            let in_use = |name: &String| self.open.values().any(|it| it.monitor == *name);
            self.rosters
                .retain(|name, hosts| now < hosts.read_again_at || in_use(name));
            if self
                .rosters
                .get(monitor)
                .is_none_or(|hosts| now >= hosts.read_again_at)
            {
                let (start, names) = (Instant::now(), self.depot.roster(monitor)?);
                let read_again_at =
                    start + LULL.max(start.elapsed() * ROSTER_SHARE).min(MAX_OPEN_TIME);
                self.rosters.insert(
                    monitor.clone(),
                    ExpectedHosts {
                        names,
                        read_again_at,
                    },
                );
            }
        }
        if let Some(hosts) = self.rosters.get_mut(monitor) {
            hosts.names.insert(header.identity.host.clone());
        }
        if let Some(open) = self.open.remove(&name) {
            return Ok(Open {
                touched: now,
                ..open
            });
        }
        let stored = self.depot.load(monitor, name)?.0;
        let stored = stored.and_then(|it| Snapshot::decode_header(&it).ok());
        Ok(Open {
            monitor: monitor.clone(),
            stored: stored.map(|it| it.fleet.members).unwrap_or_default(),
            sum: None,
            receipts: Vec::new(),
            opened: now,
            touched: now,
        })
    }

    fn close(&mut self, name: Name) -> Result<(), String> {
        let Some(Open {
            monitor,
            sum: Some(sum),
            receipts,
            ..
        }) = self.open.remove(&name)
        else {
            return Ok(());
        };
        let parts: usize = sum.members.values().map(|it| it.parts.len()).sum();
        let outcome = self.store(&monitor, name, &sum);
        let is_done = outcome == Ok(true);
        self.merged += parts as u64 * u64::from(is_done);
        receipts
            .into_iter()
            .for_each(|it| self.depot.settle(it, is_done));
        outcome.map(drop)
    }

    /// Says whether the sum's snapshots are dealt with. They are not if another collector has stored
    /// any of them, since a sum cannot be taken apart.
    fn store(&mut self, monitor: &str, name: Name, sum: &Sum) -> Result<bool, String> {
        for _ in 0..TRIES {
            let ((bytes, version), mut whole) = (self.depot.load(monitor, name)?, sum.clone());
            match bytes
                .map(|it| Snapshot::decode(&it).map(|stored| Sum::of_stored(stored, it.len())))
            {
                Some(Ok(stored)) if stored.shares_a_part_with(sum) => return Ok(false),
                Some(Ok(stored)) => {
                    if let Err(mismatch) = whole.add(stored, self.how) {
                        self.log.say(format!(
                            "warning: snapshots for {name} are left out: {mismatch}"
                        ));
                        return Ok(true);
                    }
                }
                Some(Err(error @ FormatError::TooNew(_))) => {
                    return Err(format!("{name}: {error}"));
                }
                Some(Err(error)) => self
                    .log
                    .say(format!("warning: {name} starts afresh: {error}")),
                None => {}
            }
            let bytes = whole
                .finish(name, &self.rosters[monitor].names, self.how)
                .encode();
            if self.depot.replace(monitor, name, &bytes, &version)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
