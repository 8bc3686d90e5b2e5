//! The sum of some hosts' snapshots of one epoch.

use std::collections::{BTreeMap, BTreeSet};

use super::MergeArgs;
use crate::sketch::Compression;
use crate::snapshot::{Counts, Fleet, Header, Identity, Member, Mismatch, Snapshot};
use crate::store::{NO_SNAPSHOT, Name, SKEWED, skew_cause};

/// A merged snapshot of this size goes in one message, on a server with the usual limit.
const TYPICAL_SIZE: usize = 1_000_000;

pub(super) type Members = BTreeMap<String, Member>;

#[derive(Clone)]
pub(super) struct EpochSum {
    snapshot: Snapshot,
    pub members: Members,
    /// The most bytes that the stored snapshot may take, unless `--snapshot-size` is given.
    max_size: usize,
}

/// The name of the merged snapshot that a host's belongs in. If the host's clock is off, the
/// name is that of the epoch's list of skewed hosts, and it comes with the cause.
pub(super) fn place_of(header: &Header, skew_ns: i64) -> Result<(Name, Option<String>), String> {
    let length_ns = header
        .epoch_ns()
        .ok_or("it does not say how long its epochs are")?;
    if !header.fleet.members.is_empty() {
        return Err("it is merged already".to_owned());
    }
    if header.rollup.is_some() {
        return Err("it is a roll-up, and no epoch".to_owned());
    }
    let cause = skew_cause(skew_ns, length_ns);
    let number = match cause {
        Some(_) => {
            (header.end_ns.saturating_sub(length_ns / 2))
                .saturating_add_signed(skew_ns.saturating_neg())
                / length_ns
        }
        None if header.identity.epoch == 0 => {
            return Err("it was recorded without --epoch".to_owned());
        }
        None => header.identity.epoch,
    };
    let end_ns = number
        .checked_add(1)
        .and_then(|it| it.checked_mul(length_ns))
        .ok_or("its epoch is out of range")?;
    let name = Name {
        end_ns,
        start_ns: end_ns - length_ns,
        identity: cause.as_ref().map_or(header.variant(), |_| SKEWED),
        ..Name::of(header)
    };
    Ok((name, cause))
}

pub(super) fn has_part(members: &Members, header: &Header) -> bool {
    let member = members.get(&header.identity.host);
    member.is_some_and(|member| member.parts.contains(&header.identity.checksum()))
}

impl EpochSum {
    pub fn of_host(snapshot: Snapshot, size: usize) -> Self {
        let header = &snapshot.header;
        Self {
            members: [(header.identity.host.clone(), Member::of(header))].into(),
            snapshot,
            max_size: size.saturating_mul(2),
        }
    }

    /// Lists a host whose clock is off as missing, and has none of its traffic.
    pub fn of_skewed(header: Header, cause: String) -> Self {
        let fleet = Fleet {
            missing: [(header.identity.host.clone(), cause)].into(),
            ..Fleet::default()
        };
        let header = Header {
            hosts: BTreeSet::new(),
            ports: BTreeMap::new(),
            counts: Counts::default(),
            remarks: Default::default(),
            tenants: Default::default(),
            fleet,
            ..header
        };
        Self::of_stored(Snapshot::new(header, Vec::new(), None), 0)
    }

    pub fn of_stored(mut snapshot: Snapshot, size: usize) -> Self {
        Self {
            members: std::mem::take(&mut snapshot.header.fleet.members),
            snapshot,
            max_size: size,
        }
    }

    pub fn shares_a_part_with(&self, other: &Self) -> bool {
        other.members.iter().any(|(host, theirs)| {
            let ours = self.members.get(host);
            ours.is_some_and(|ours| theirs.parts.iter().any(|part| ours.parts.contains(part)))
        })
    }

    /// After an error the sum is spoiled.
    pub fn add(&mut self, other: Self, merging: MergeArgs) -> Result<(), Mismatch> {
        if self.members.is_empty() && other.members.is_empty() {
            self.snapshot
                .header
                .fleet
                .missing
                .extend(other.snapshot.header.fleet.missing);
            return Ok(());
        }
        let disjoint = merging.disjoint
            && !other
                .members
                .keys()
                .any(|host| self.members.contains_key(host));
        self.snapshot.merge_as(&other.snapshot, disjoint)?;
        for (host, member) in other.members {
            self.members.entry(host).or_default().add(&member);
        }
        self.max_size = self.max_size.max(other.max_size);
        Ok(())
    }

    /// The snapshot to store. `expected_hosts` has the hosts that should be in it.
    pub fn finish(
        mut self,
        name: Name,
        expected_hosts: &BTreeSet<String>,
        merging: MergeArgs,
    ) -> Snapshot {
        let (header, epoch) = (&mut self.snapshot.header, name.start_ns..name.end_ns);
        let hosts = Vec::from_iter(self.members.keys().map(String::as_str)).join(",");
        header.identity = Identity {
            host: String::new(),
            monitor: std::mem::take(&mut header.identity.monitor),
            run: format!(
                "merged-{:08x}-{:08x}",
                name.identity,
                crc32fast::hash(hosts.as_bytes())
            ),
            epoch: epoch.start / (epoch.end - epoch.start),
            part: self
                .members
                .values()
                .map(|member| member.parts.len() as u64)
                .sum(),
        };
        header.start_ns = header.start_ns.clamp(epoch.start, epoch.end);
        header.end_ns = header.end_ns.clamp(header.start_ns, epoch.end);
        if name.identity == SKEWED {
            (header.start_ns, header.end_ns) = (epoch.start, epoch.end);
            return self.snapshot;
        }
        let missing = &mut header.fleet.missing;
        missing.extend(
            expected_hosts
                .iter()
                .map(|host| (host.clone(), NO_SNAPSHOT.to_owned())),
        );
        for (host, member) in &mut self.members {
            match member.misfit(&epoch) {
                Some(cause) => drop(missing.insert(host.clone(), cause.to_owned())),
                None => {
                    missing.remove(host);
                    member.time_ns = None;
                }
            }
        }
        if !missing.keys().any(|host| self.members.contains_key(host)) {
            (header.start_ns, header.end_ns) = (epoch.start, epoch.end);
        }
        // The lists of hosts must not crowd the sketches out.
        let lists = serde_json::to_vec(&(&header.hosts, &header.fleet)).map_or(0, |it| it.len());
        let max_size = merging
            .snapshot_size
            .unwrap_or(self.max_size.max(TYPICAL_SIZE));
        self.snapshot.compress(max_size + lists, Compression::Sum);
        self.snapshot.header.fleet.members = self.members;
        self.snapshot
    }
}
