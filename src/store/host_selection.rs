//! Which hosts' snapshots go into an answer, and why others do not.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::time_window::{TimeWindow, gaps};
use super::{Author, Entry, SKEWED, StoreError, StoreReader};
use crate::query::units;
use crate::snapshot::{Header, leeway_ns};

pub(crate) const NO_SNAPSHOT: &str = "no snapshot has come for some or all of this time";

/// The hosts that are left out or lack some of the time, each with the cause.
pub(super) type MissingHosts = BTreeMap<String, String>;

/// Why a host is left out, if its clock is off by more than a quarter of an epoch.
pub(crate) fn skew_cause(skew_ns: i64, epoch_ns: u64) -> Option<String> {
    (skew_ns.unsigned_abs() > epoch_ns / 4).then(|| {
        let way = if skew_ns > 0 { "ahead" } else { "behind" };
        let off = units::duration(skew_ns.unsigned_abs() as f64 / 1e9);
        format!("its clock is {off} {way}")
    })
}

/// The entries that one author wrote.
struct HostEntries<'a> {
    author: Author,
    /// Newest first.
    entries: Vec<&'a Entry>,
    /// The header of the newest entry that concerns the window.
    header: Header,
    /// The hosts whose traffic is in the entries. Only a collector has more than one.
    hosts: Vec<String>,
}

/// The choice among one monitor's authors, as far as it has been made.
struct HostSelection<'a> {
    reader: &'a dyn StoreReader,
    window: &'a TimeWindow<'a>,
    /// In the order of their authors.
    included: Vec<HostEntries<'a>>,
    excluded: Vec<Author>,
    missing: MissingHosts,
}

/// Removes from `entries`, which come newest first, those of `monitor` that cannot be merged with
/// most hosts' entries.
pub(super) fn choose(
    reader: &dyn StoreReader,
    entries: &mut Vec<Entry>,
    monitor: u32,
    window: &TimeWindow<'_>,
) -> Result<MissingHosts, StoreError> {
    let mut by_author = BTreeMap::<_, Vec<_>>::new();
    for entry in entries.iter().filter(|entry| entry.name.monitor == monitor) {
        by_author
            .entry(entry.author.clone())
            .or_default()
            .push(entry);
    }
    let is_only_author = by_author.len() == 1;
    let needs_checks =
        |author: &Author| matches!(author, Author::Host(_) | Author::Collector(SKEWED));
    if is_only_author && !by_author.keys().any(needs_checks) {
        return Ok(MissingHosts::new());
    }

    let mut selection = HostSelection {
        reader,
        window,
        included: Vec::new(),
        excluded: Vec::new(),
        missing: MissingHosts::new(),
    };
    for (author, entries) in by_author {
        selection.add_author(author, entries, is_only_author);
    }
    let Some(majority) = selection.majority_header() else {
        return match selection.missing.pop_first() {
            Some((host, cause)) => Err(StoreError::AllHostsLeftOut { host, cause }),
            None => Ok(MissingHosts::new()),
        };
    };
    selection.exclude_other_variants(&majority);
    // A collector's snapshots name their missing hosts themselves.
    if majority.fleet.members.is_empty() {
        for host in selection.absent_hosts(&majority.identity.monitor)? {
            selection
                .missing
                .entry(host)
                .or_insert_with(|| NO_SNAPSHOT.to_owned());
        }
    }
    let HostSelection {
        excluded, missing, ..
    } = selection;
    entries.retain(|entry| entry.name.monitor != monitor || !excluded.contains(&entry.author));
    Ok(missing)
}

impl<'a> HostSelection<'a> {
    /// Includes the author, unless it has no wanted host, or its clock is off and there are others.
    fn add_author(&mut self, author: Author, entries: Vec<&'a Entry>, is_only_author: bool) {
        let is_collector = matches!(author, Author::Collector(_));
        let recent = entries.iter().filter(|entry| self.window.concerns(entry));
        let headers = recent.filter_map(|entry| self.reader.header(entry).ok());
        // A collector's newest epoch may not have all its hosts yet.
        let headers = headers.take(if is_collector { 2 } else { 1 });
        let Some(header) = headers.max_by_key(|header| header.fleet.members.len()) else {
            self.excluded.extend(is_collector.then_some(author));
            return;
        };
        let skew = skew_cause(entries[0].skew_ns, header.epoch_ns().unwrap_or(u64::MAX));
        let hosts = match (&author, skew) {
            (Author::Collector(SKEWED), _) => {
                self.missing.extend(header.fleet.missing.clone());
                Vec::new()
            }
            (Author::Collector(_), _) => header.fleet.members.keys().cloned().collect(),
            _ if !self.window.criteria.hosts.wants(&header.identity.host) => Vec::new(),
            (_, Some(cause)) if !is_only_author => {
                self.missing.insert(header.identity.host.clone(), cause);
                Vec::new()
            }
            _ => vec![header.identity.host.clone()],
        };
        if hosts.is_empty() {
            self.excluded.push(author);
        } else {
            self.included.push(HostEntries {
                author,
                entries,
                header,
                hosts,
            });
        }
    }

    /// A header of the variant that most hosts have. In a tie, the variant with the newest epoch wins.
    fn majority_header(&self) -> Option<Header> {
        let mut votes = BTreeMap::<u32, (usize, u64)>::new();
        for HostEntries { header, hosts, .. } in &self.included {
            let (count, newest_ns) = votes.entry(header.variant()).or_default();
            *count += hosts.len();
            *newest_ns = header.end_ns.max(*newest_ns);
        }
        let headers = self.included.iter().map(|group| &group.header);
        headers
            .min_by_key(|header| Reverse(votes[&header.variant()]))
            .cloned()
    }

    fn exclude_other_variants(&mut self, majority: &Header) {
        self.included.retain(|group| {
            let Err(difference) = group.header.check_same_variant(majority) else {
                return true;
            };
            let cause = format!("left out where its {}", difference.0);
            for host in &group.hosts {
                self.missing.insert(host.clone(), cause.clone());
            }
            self.excluded.push(group.author.clone());
            false
        });
    }

    /// The wanted hosts that are on the roster or included, and lack some or all of the time.
    fn absent_hosts(&self, monitor: &str) -> Result<BTreeSet<String>, StoreError> {
        let criteria = self.window.criteria;
        let mut absent = self.reader.roster(monitor)?;
        absent.retain(|host| criteria.hosts.wants(host));
        let entries = self.included.iter().flat_map(|group| &group.entries);
        let window = TimeWindow::new(&Vec::from_iter(entries.copied().cloned()), criteria);
        for (host, is_whole) in coverage(&self.included, &window) {
            match is_whole {
                true => absent.remove(&host),
                false => absent.insert(host),
            };
        }
        Ok(absent)
    }
}

/// Says of each host whether it covers all the time that any host does.
fn coverage(groups: &[HostEntries<'_>], window: &TimeWindow<'_>) -> Vec<(String, bool)> {
    let span = |group: &HostEntries<'_>| {
        let needed = group.entries.iter().filter(|entry| window.needs(entry));
        needed.fold((u64::MAX, 0), |(start, end), entry| {
            (entry.name.start_ns.min(start), entry.name.end_ns.max(end))
        })
    };
    let start_ns = groups.iter().map(|group| span(group).0).min().unwrap_or(0);
    let end_ns = groups.iter().map(|group| span(group).1).max().unwrap_or(0);
    let is_whole = |group: &HostEntries<'_>| {
        let (first, last) = span(group);
        let has_no_gaps = gaps(group.entries.iter().copied(), start_ns..end_ns) == 0;
        groups.len() == 1
            || (has_no_gaps
                && first <= last
                && (first - start_ns).max(end_ns - last) <= leeway_ns(window.epoch_ns))
    };
    groups
        .iter()
        .map(|group| (group.hosts[0].clone(), is_whole(group)))
        .collect()
}
