//! The true answers, from a count for every flow.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ahash::HashMap;

use super::trace::Trace;
use crate::packet::{Field, FlowKey, KeyMask};
use crate::query::NamedKey;
use crate::sketch::Traffic;
use crate::snapshot::Measure;
use crate::snapshot::kinds::prefix_lengths;

/// The shares from which a flow is large, a change is large and a network is listed. The first two
/// are those of "Elastic Sketch: Adaptive and Fast Network-wide Measurements".
pub(super) const HEAVY: f64 = 0.0002;
pub(super) const CHANGED: f64 = 0.0005;
pub(super) const NETWORK: f64 = 0.01;
/// A key that is coarser than the monitor's, for a second `top`.
pub(super) const COARSER: &str = "dst/8";
/// How many rows are scored, of `top` by the coarser key and of `spreaders`.
pub(super) const TOP_ROWS: usize = 10;
/// A source with fewer destinations is no spreader.
const MIN_PEERS: u64 = 10;

/// Sizes by the JSON of their keys.
pub(super) type Sizes = HashMap<String, u64>;

pub(super) struct Exact {
    pub by: Measure,
    /// The flows that have packets.
    pub flows: Vec<(FlowKey, u64)>,
    pub named: Sizes,
    pub heavy: BTreeSet<String>,
    pub changed: BTreeSet<String>,
    pub entropy_bits: f64,
    /// How many flows have each number of packets.
    pub sizes: BTreeMap<u64, u64>,
    pub networks: BTreeSet<String>,
    /// The largest networks of a coarser key, and the sources with most destinations.
    pub coarser: Vec<(String, u64)>,
    pub spreaders: Vec<(String, u64)>,
}

impl Exact {
    pub fn new(trace: &Trace, mask: KeyMask, by: Measure) -> Self {
        let name = |key: &FlowKey| json(NamedKey::plain(key, &mask));
        let large = |sizes: &[u64], share: f64| {
            let threshold = threshold_of(sizes.iter().sum(), share);
            let large = trace
                .flows
                .iter()
                .zip(sizes)
                .filter(|flow| *flow.1 >= threshold);
            large.map(|flow| name(flow.0)).collect()
        };
        let sizes = count(trace, &trace.whole, by);
        let [before, after] = trace.epochs.each_ref().map(|epoch| count(trace, epoch, by));
        let changes: Vec<u64> = before
            .iter()
            .zip(after)
            .map(|(a, b)| a.abs_diff(b))
            .collect();
        let flows = trace.flows.iter().copied().zip(sizes.iter().copied());
        let flows: Vec<_> = flows.filter(|flow| flow.1 > 0).collect();
        let both = KeyMask::of(Field::Src).union(&KeyMask::of(Field::Dst));
        let pairs: BTreeSet<_> = flows.iter().map(|flow| both.apply(flow.0)).collect();
        let mut spreaders = largest(pairs.into_iter().map(|pair| (pair, 1)), "src");
        spreaders.retain(|source| source.1 >= MIN_PEERS);
        let mut exact = Self {
            by,
            named: flows.iter().map(|(key, size)| (name(key), *size)).collect(),
            heavy: large(&sizes, HEAVY),
            changed: large(&changes, CHANGED),
            entropy_bits: 0.0,
            sizes: BTreeMap::new(),
            networks: networks(&flows, mask),
            coarser: largest(flows.iter().copied(), COARSER),
            spreaders,
            flows,
        };
        for packets in count(trace, &trace.whole, Measure::Packets)
            .into_iter()
            .filter(|&it| it > 0)
        {
            let share = packets as f64 / trace.whole.len() as f64;
            exact.entropy_bits -= share * share.log2();
            *exact.sizes.entry(packets).or_default() += 1;
        }
        exact
    }
}

/// Each flow's size in some of the packets.
pub(super) fn count(trace: &Trace, packets: &Range<usize>, by: Measure) -> Vec<u64> {
    let mut sizes = vec![0; trace.flows.len()];
    for &(flow, length) in &trace.packets[packets.clone()] {
        sizes[flow as usize] += by.of(Traffic::frame(length));
    }
    sizes
}

pub(super) fn threshold_of(total: u64, share: f64) -> u64 {
    ((total as f64 * share).ceil() as u64).max(1)
}

/// The largest sums of `flows` by `key`.
fn largest(flows: impl Iterator<Item = (FlowKey, u64)>, key: &str) -> Vec<(String, u64)> {
    let mask: KeyMask = key.parse().unwrap_or_default();
    let mut sums: HashMap<FlowKey, u64> = HashMap::default();
    flows.for_each(|(flow, size)| *sums.entry(mask.apply(flow)).or_default() += size);
    let mut sums = Vec::from_iter(sums);
    sums.sort_unstable_by_key(|&(key, sum)| (Reverse(sum), key));
    let named = |&(key, sum): &(FlowKey, u64)| (json(NamedKey::plain(&key, &mask)), sum);
    sums.iter().take(TOP_ROWS).map(named).collect()
}

pub(super) fn json(key: NamedKey) -> String {
    serde_json::json!(key).to_string()
}

/// From the longest prefixes to the shortest, lists those that are large and removes their flows.
fn networks(flows: &[(FlowKey, u64)], mask: KeyMask) -> BTreeSet<String> {
    let mut listed = BTreeSet::new();
    let Some(field) = mask.fields().find(|&field| Field::is_address(field)) else {
        return listed;
    };
    let (threshold, mut flows) = (
        threshold_of(flows.iter().map(|flow| flow.1).sum(), NETWORK),
        flows.to_vec(),
    );
    for length in (1..=128).rev() {
        let network = |key: &FlowKey| {
            (prefix_lengths(key, &mask, field).any(|it| it == length))
                .then(|| key.prefix(field, length))
        };
        let mut sums: HashMap<FlowKey, u64> = HashMap::default();
        for (network, size) in flows
            .iter()
            .filter_map(|(key, size)| Some((network(key)?, size)))
        {
            *sums.entry(network).or_default() += size;
        }
        sums.retain(|_, sum| *sum >= threshold);
        listed.extend(
            sums.keys()
                .map(|key| json(NamedKey::prefix(field, key, length))),
        );
        flows.retain(|(key, _)| network(key).is_none_or(|it| !sums.contains_key(&it)));
    }
    listed
}
