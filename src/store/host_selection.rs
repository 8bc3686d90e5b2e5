//! Which hosts' snapshots go into an answer, and why others do not.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clap::Args;
use clap::builder::{NonEmptyStringValueParser, TypedValueParser};
use wildmatch::WildMatch;

use super::select::{Window, gaps};
use super::{Author, Entry, Failure, SKEWED, StoreReader};
use crate::query::units;
use crate::snapshot::{Header, leeway_ns};

pub(crate) const NO_SNAPSHOT: &str = "no snapshot has come for some or all of this time";

#[derive(Args, Clone, Default)]
pub(crate) struct HostArgs {
    /// Only these hosts' own snapshots, as in web1,web2 or 'rack3-*'
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = NonEmptyStringValueParser::new().map(|it| WildMatch::new(&it)))]
    host: Vec<WildMatch>,

    #[arg(skip)]
    pub each: bool,
}

impl HostArgs {
    pub fn only(host: Option<&str>) -> Self {
        Self {
            host: Vec::from_iter(host.map(WildMatch::new)),
            each: false,
        }
    }

    /// Whether hosts must be told apart.
    pub fn is_given(&self) -> bool {
        self.each || !self.host.is_empty()
    }

    /// The patterns that match none of these.
    pub fn unmatched<'a>(
        &self,
        hosts: impl Iterator<Item = &'a String> + Clone,
    ) -> impl Iterator<Item = String> {
        let unmatched = self
            .host
            .iter()
            .filter(move |it| !hosts.clone().any(|host| it.matches(host)));
        unmatched.map(WildMatch::to_string)
    }

    pub fn wants(&self, host: &str) -> bool {
        self.host.is_empty() || self.host.iter().any(|it| it.matches(host))
    }
}

/// Tells of a clock that is off by more than a quarter of an epoch.
pub(crate) fn skew_cause(skew_ns: i64, epoch_ns: u64) -> Option<String> {
    (skew_ns.unsigned_abs() > epoch_ns / 4).then(|| {
        let way = if skew_ns > 0 { "ahead" } else { "behind" };
        let off = units::duration(skew_ns.unsigned_abs() as f64 / 1e9);
        format!("its clock is {off} {way}")
    })
}

/// One author's entries, newest first.
struct HostEntries<'a> {
    entries: Vec<&'a Entry>,
    /// Of the newest that the window needs.
    header: Header,
    hosts: Vec<String>,
}

/// Takes from `entries`, which come newest first, those of `monitor` that differ from most hosts'.
/// Returns the hosts that are lacking then, each with the cause.
pub(super) fn choose(
    reader: &dyn StoreReader,
    entries: &mut Vec<Entry>,
    (monitor, window): (u32, &Window<'_>),
    wanted: &HostArgs,
) -> Result<BTreeMap<String, String>, Failure> {
    let mut authors = BTreeMap::<_, Vec<_>>::new();
    for entry in entries.iter().filter(|it| it.name.monitor == monitor) {
        authors.entry(entry.author.clone()).or_default().push(entry);
    }
    let (mut missing, mut parties, mut odd) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    if authors.len() == 1
        && !matches!(
            authors.keys().next(),
            Some(Author::Host(_) | Author::Collector(SKEWED))
        )
    {
        return Ok(missing);
    }
    let has_rivals = authors.len() > 1;
    for (author, entries) in authors {
        let needed = entries.iter().filter(|it| window.concerns(it));
        // A collector's newest epoch may not have all its hosts yet.
        let looks = if matches!(author, Author::Collector(_)) {
            2
        } else {
            1
        };
        let headers = needed.filter_map(|it| reader.header(it).ok()).take(looks);
        let Some(header) = headers.max_by_key(|it| it.fleet.members.len()) else {
            odd.extend(matches!(author, Author::Collector(_)).then_some(author));
            continue;
        };
        let skew = skew_cause(entries[0].skew_ns, header.epoch_ns().unwrap_or(u64::MAX));
        let hosts = match (&author, skew) {
            (Author::Collector(SKEWED), _) => {
                missing.extend(header.fleet.missing.clone());
                Vec::new()
            }
            (Author::Collector(_), _) => header.fleet.members.keys().cloned().collect(),
            _ if !wanted.wants(&header.identity.host) => Vec::new(),
            (_, Some(cause)) if has_rivals => {
                missing.insert(header.identity.host.clone(), cause);
                Vec::new()
            }
            _ => vec![header.identity.host.clone()],
        };
        match hosts.is_empty() {
            true => odd.push(author),
            false => drop(parties.insert(
                author,
                HostEntries {
                    entries,
                    header,
                    hosts,
                },
            )),
        }
    }

    let mut votes = BTreeMap::<u32, (usize, u64)>::new();
    for HostEntries { header, hosts, .. } in parties.values() {
        let (count, newest) = votes.entry(header.variant()).or_default();
        (*count, *newest) = (*count + hosts.len(), header.end_ns.max(*newest));
    }
    let rank = |it: &&HostEntries<'_>| Reverse(votes[&it.header.variant()]);
    let Some(usual) = parties
        .values()
        .min_by_key(rank)
        .map(|it| it.header.clone())
    else {
        return match missing.first_key_value() {
            Some((host, cause)) => {
                Err(format!("every host is left out, {host:?} because {cause}").into())
            }
            None => Ok(missing),
        };
    };
    parties.retain(|author, party| {
        let verdict = party.header.check_same_variant(&usual);
        if let Err(difference) = &verdict {
            let cause = format!("left out where its {}", difference.0);
            missing.extend(party.hosts.drain(..).map(|host| (host, cause.clone())));
            odd.push(author.clone());
        }
        verdict.is_ok()
    });
    if usual.fleet.members.is_empty() {
        let mut absent = reader.roster(&usual.identity.monitor)?;
        absent.retain(|host| wanted.wants(host));
        let theirs = Vec::from_iter(
            parties
                .values()
                .flat_map(|it| &it.entries)
                .map(|&it| it.clone()),
        );
        for (host, is_whole) in
            attendance(&Vec::from_iter(parties.into_values()), &window.of(&theirs))
        {
            match is_whole {
                true => absent.remove(&host),
                false => absent.insert(host),
            };
        }
        for host in absent {
            missing
                .entry(host)
                .or_insert_with(|| NO_SNAPSHOT.to_owned());
        }
    }
    entries.retain(|it| it.name.monitor != monitor || !odd.contains(&it.author));
    Ok(missing)
}

/// Says of each host whether it covers all the time that any does.
fn attendance(parties: &[HostEntries<'_>], window: &Window<'_>) -> Vec<(String, bool)> {
    let span = |party: &HostEntries<'_>| {
        let needed = party.entries.iter().filter(|it| window.needs(it));
        needed.fold((u64::MAX, 0), |(start, end), it| {
            (it.name.start_ns.min(start), it.name.end_ns.max(end))
        })
    };
    let start_ns = parties.iter().map(|it| span(it).0).min().unwrap_or(0);
    let end_ns = parties.iter().map(|it| span(it).1).max().unwrap_or(0);
    let is_whole = |party: &HostEntries<'_>| {
        let (first, last) = span(party);
        let lacks_none = gaps(party.entries.iter().copied(), start_ns..end_ns) == 0;
        parties.len() == 1
            || (lacks_none
                && first <= last
                && (first - start_ns).max(end_ns - last) <= leeway_ns(window.epoch_ns))
    };
    (parties.iter().map(|it| (it.hosts[0].clone(), is_whole(it)))).collect()
}
