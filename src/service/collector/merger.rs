//! The epochs that a collector has open, and when it stores them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::epoch::{EpochSum, Members, has_part, place_of};
use super::{CollectorStore, Delivery, MergeArgs};
use crate::snapshot::{FormatError, Header, Member, Snapshot};
use crate::store::Name;
use crate::sys::Log;

/// An epoch that lacks hosts is stored once none has come for this long.
const QUIET_TIME: Duration = Duration::from_millis(250);
/// Any epoch is stored after this long, so that its snapshots are not given to another collector.
pub(super) const MAX_OPEN_TIME: Duration = Duration::from_secs(3);
const MAX_OPEN_EPOCHS: usize = 16;
/// Reading a monitor's list of hosts takes at most one part in this many of the time.
const HOST_LIST_TIME_DIVISOR: u32 = 20;
/// How often a sum is tried again on top of what other collectors have stored.
const MAX_STORE_TRIES: usize = 4;

struct OpenEpoch<R> {
    monitor: String,
    /// What the stored snapshot had when the epoch was opened.
    stored: Members,
    sum: Option<EpochSum>,
    receipts: Vec<R>,
    opened: Instant,
    touched: Instant,
}

/// The hosts that should be in each of a monitor's epochs.
struct ExpectedHosts {
    names: BTreeSet<String>,
    read_again_at: Instant,
}

pub(super) struct Merger<S: CollectorStore> {
    pub store: S,
    merging: MergeArgs,
    open: BTreeMap<Name, OpenEpoch<S::Receipt>>,
    /// By monitor.
    expected_hosts: BTreeMap<String, ExpectedHosts>,
    /// How many hosts' snapshots this collector has merged and stored.
    pub merged: u64,
    log: Log,
}

impl<R> OpenEpoch<R> {
    fn is_whole(&self, name: Name, hosts: &BTreeSet<String>) -> bool {
        let fresh = self.sum.as_ref().map(|sum| &sum.members);
        let fits = |host: &String| {
            let mut member = Member::default();
            let parts = [
                self.stored.get(host),
                fresh.and_then(|members| members.get(host)),
            ];
            parts
                .into_iter()
                .flatten()
                .for_each(|part| member.add(part));
            !member.parts.is_empty() && member.misfit(&(name.start_ns..name.end_ns)).is_none()
        };
        self.stored.len() + fresh.map_or(0, Members::len) >= hosts.len() && hosts.iter().all(fits)
    }
}

impl<S: CollectorStore> Merger<S> {
    pub fn new(store: S, merging: MergeArgs) -> Self {
        Self {
            store,
            merging,
            open: BTreeMap::new(),
            expected_hosts: BTreeMap::new(),
            merged: 0,
            log: Log::default(),
        }
    }

    /// Stores the epochs that are due, and takes the next snapshot. Says whether there was one.
    pub fn work(&mut self) -> Result<bool, String> {
        let is_due = |open: &OpenEpoch<_>| {
            open.touched.elapsed() > QUIET_TIME || open.opened.elapsed() > MAX_OPEN_TIME
        };
        for name in Vec::from_iter(
            self.open
                .iter()
                .filter(|(_, open)| is_due(open))
                .map(|(name, _)| *name),
        ) {
            self.close(name)?;
        }
        let delivery = self.store.next()?;
        delivery.map_or(Ok(false), |delivery| self.take(delivery).map(|()| true))
    }

    pub fn finish(&mut self) -> Result<(), String> {
        Vec::from_iter(self.open.keys().copied())
            .into_iter()
            .try_for_each(|name| self.close(name))
    }

    fn refuse(&mut self, name: Name, cause: &str, receipt: S::Receipt) -> Result<(), String> {
        self.log
            .say(format!("warning: {name} is left out: {cause}"));
        self.store.settle(receipt, true);
        Ok(())
    }

    fn take(
        &mut self,
        Delivery {
            entry,
            bytes,
            receipt,
        }: Delivery<S::Receipt>,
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
                self.store.settle(receipt, false);
                return Err(error);
            }
        };
        let is_repeat = |members: &Members| has_part(members, &header);
        if is_repeat(&open.stored) {
            self.open.insert(name, open);
            self.store.settle(receipt, true);
            return Ok(());
        }
        if !open.sum.as_ref().is_some_and(|sum| is_repeat(&sum.members)) {
            let host = header.identity.host.clone();
            let part = match skew {
                Some(cause) => Ok(EpochSum::of_skewed(header, cause)),
                None => Snapshot::decode(&bytes).map(|snapshot| {
                    EpochSum::of_host(Snapshot { header, ..snapshot }, bytes.len())
                }),
            };
            if let Err(cause) = self.add(&mut open, part) {
                self.open.insert(name, open);
                return self.refuse(entry.name, &format!("host {host:?}: {cause}"), receipt);
            }
        }
        open.receipts.push(receipt);
        let is_whole = open.is_whole(name, &self.expected_hosts[&open.monitor].names);
        self.open.insert(name, open);
        match is_whole {
            true => self.close(name),
            false => Ok(()),
        }
    }

    fn add(
        &mut self,
        open: &mut OpenEpoch<S::Receipt>,
        part: Result<EpochSum, FormatError>,
    ) -> Result<(), String> {
        let part = part.map_err(|error| error.to_string())?;
        let Some(mut sum) = open.sum.take() else {
            open.sum = Some(part);
            return Ok(());
        };
        if let Err(mismatch) = sum.add(part, self.merging) {
            open.receipts
                .drain(..)
                .for_each(|receipt| self.store.settle(receipt, false));
            return Err(mismatch.into());
        }
        open.sum = Some(sum);
        Ok(())
    }

    /// Takes an epoch out of the open ones, or opens it.
    fn reopen(&mut self, name: Name, header: &Header) -> Result<OpenEpoch<S::Receipt>, String> {
        let (monitor, now) = (&header.identity.monitor, Instant::now());
        if !self.open.contains_key(&name) {
            let stalest = self.open.iter().min_by_key(|(_, open)| open.touched);
            if let Some((&stalest, _)) = stalest.filter(|_| self.open.len() >= MAX_OPEN_EPOCHS) {
                self.close(stalest)?;
            }
            let in_use = |name: &String| self.open.values().any(|open| open.monitor == *name);
            self.expected_hosts
                .retain(|name, hosts| now < hosts.read_again_at || in_use(name));
            if self
                .expected_hosts
                .get(monitor)
                .is_none_or(|hosts| now >= hosts.read_again_at)
            {
                let (start, names) = (Instant::now(), self.store.expected_hosts(monitor)?);
                let read_again_at = start
                    + QUIET_TIME
                        .max(start.elapsed() * HOST_LIST_TIME_DIVISOR)
                        .min(MAX_OPEN_TIME);
                self.expected_hosts.insert(
                    monitor.clone(),
                    ExpectedHosts {
                        names,
                        read_again_at,
                    },
                );
            }
        }
        if let Some(hosts) = self.expected_hosts.get_mut(monitor) {
            hosts.names.insert(header.identity.host.clone());
        }
        if let Some(open) = self.open.remove(&name) {
            return Ok(OpenEpoch {
                touched: now,
                ..open
            });
        }
        let stored = self.store.load(monitor, name)?.0;
        let stored = stored.and_then(|bytes| Snapshot::decode_header(&bytes).ok());
        Ok(OpenEpoch {
            monitor: monitor.clone(),
            stored: stored
                .map(|header| header.fleet.members)
                .unwrap_or_default(),
            sum: None,
            receipts: Vec::new(),
            opened: now,
            touched: now,
        })
    }

    fn close(&mut self, name: Name) -> Result<(), String> {
        let Some(OpenEpoch {
            monitor,
            sum: Some(sum),
            receipts,
            ..
        }) = self.open.remove(&name)
        else {
            return Ok(());
        };
        let parts: usize = sum.members.values().map(|member| member.parts.len()).sum();
        let outcome = self.store_sum(&monitor, name, &sum);
        let is_done = outcome == Ok(true);
        self.merged += parts as u64 * u64::from(is_done);
        receipts
            .into_iter()
            .for_each(|receipt| self.store.settle(receipt, is_done));
        outcome.map(drop)
    }

    /// Says whether the sum's snapshots are dealt with. They are not if another collector has stored
    /// any of them, since a sum cannot be taken apart.
    fn store_sum(&mut self, monitor: &str, name: Name, sum: &EpochSum) -> Result<bool, String> {
        for _ in 0..MAX_STORE_TRIES {
            let ((bytes, version), mut whole) = (self.store.load(monitor, name)?, sum.clone());
            match bytes.map(|bytes| {
                Snapshot::decode(&bytes).map(|stored| EpochSum::of_stored(stored, bytes.len()))
            }) {
                Some(Ok(stored)) if stored.shares_a_part_with(sum) => return Ok(false),
                Some(Ok(stored)) => {
                    if let Err(mismatch) = whole.add(stored, self.merging) {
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
                .finish(name, &self.expected_hosts[monitor].names, self.merging)
                .encode();
            if self.store.replace(monitor, name, &bytes, &version)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
