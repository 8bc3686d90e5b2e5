//! Batched Elastic against an exact hash map and the heavykeeper crate, on backbone's five-tuples.
//!
//! Every contender gets the same keys from memory, and starts each round empty but already at its
//! full size. Elastic and the map count packets and bytes; heavykeeper can count only one.

use std::hash::Hash;
use std::net::IpAddr;

use ahash::HashMap;
use heavykeeper::BucketedTopK;
use lab::paired::{race, seconds};
use lab::{Flow, Workload};
use ovs_sketch::packet::{FlowKey, Link};
use ovs_sketch::sketch::{Elastic, Key, KeyHasher, Traffic};

/// The default monitor's.
const MEMORY: usize = 4 << 20;
const ROUNDS: usize = 15;

/// An IPv4 five-tuple in as few words as it takes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Packed(u64, u64);

impl Packed {
    fn new(flow: Flow) -> Self {
        let (IpAddr::V4(src), IpAddr::V4(dst)) = (flow.src, flow.dst) else {
            unreachable!("backbone is IPv4");
        };
        let addresses = u64::from(src.to_bits()) << 32 | u64::from(dst.to_bits());
        let ports = u64::from(flow.sport) << 16 | u64::from(flow.dport);
        Self(addresses, u64::from(flow.proto) << 32 | ports)
    }
}

impl Key for Packed {
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&[self.0, self.1])
    }
}

fn compare<K: Key + Hash>(label: &str, backbone: &Workload, key: impl Fn(Flow) -> K) {
    let keys: Vec<K> = backbone.iter().map(|packet| key(packet.0)).collect();
    let weights: Vec<Traffic> = backbone
        .iter()
        .map(|packet| Traffic::frame(packet.1))
        .collect();

    let elastic = |portable: bool| {
        let mut sketch: Elastic<K> = Elastic::new(MEMORY, 0).unwrap();
        if portable {
            sketch.use_portable_path();
        }
        seconds(|| sketch.insert_batch(&keys, &weights).map(|()| sketch))
    };
    let mut map: HashMap<K, Traffic> = HashMap::default();
    let mut hash_map = || {
        map.clear();
        seconds(|| {
            for (key, weight) in keys.iter().zip(&weights) {
                let sum = map.entry(*key).or_default();
                sum.packets += weight.packets;
                sum.bytes += weight.bytes;
            }
            map.len()
        })
    };
    hash_map();
    let mut heavykeeper = || {
        let mut top = BucketedTopK::<K>::with_seed(1000, 8192, 4, 0.9, 1);
        seconds(|| {
            keys.iter().for_each(|key| top.add(key, 1));
            top
        })
    };

    let against = |peer: &str, theirs: &mut dyn FnMut() -> f64| {
        let label = format!("Elastic, {label}, against {peer}");
        race(&label, keys.len(), ROUNDS, || elastic(false), theirs);
    };
    against("an ahash HashMap", &mut hash_map);
    against("heavykeeper", &mut heavykeeper);
    against("its portable path", &mut || elastic(true));
}

fn main() {
    let backbone = Workload::backbone();
    compare("16-byte keys", &backbone, Packed::new);
    let flow_key = |flow: Flow| FlowKey::parse(&flow.frame(64), Link::Ethernet).unwrap();
    compare("48-byte keys", &backbone, flow_key);
}
