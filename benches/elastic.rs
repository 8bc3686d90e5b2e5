//! Batched Elastic against an exact hash map and the heavykeeper crate, on backbone's five-tuples.
//!
//! Every contender gets the same keys from memory, and starts each round empty but already at its
//! full size. Elastic and the map count packets and bytes; heavykeeper can count only one.

use ahash::HashMap;
use heavykeeper::BucketedTopK;
use lab::Workload;
use lab::paired::{race, seconds};
use ovs_sketch::packet::{FlowKey, Link};
use ovs_sketch::sketch::{Elastic, Traffic};

/// The default monitor's.
const MEMORY: usize = 4 << 20;
const ROUNDS: usize = 15;

fn main() {
    let backbone = Workload::backbone();
    let key = |flow: lab::Flow| FlowKey::parse(&flow.frame(64), Link::Ethernet).unwrap();
    let keys: Vec<FlowKey> = backbone.iter().map(|packet| key(packet.0)).collect();
    let weights: Vec<Traffic> = backbone
        .iter()
        .map(|packet| Traffic::frame(packet.1))
        .collect();

    let elastic = |portable: bool| {
        let mut sketch: Elastic<FlowKey> = Elastic::new(MEMORY, 0).unwrap();
        if portable {
            sketch.use_portable_path();
        }
        seconds(|| sketch.insert_batch(&keys, &weights).map(|()| sketch))
    };
    let mut map: HashMap<FlowKey, Traffic> = HashMap::default();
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
    let heavykeeper = || {
        let mut top = BucketedTopK::<FlowKey>::with_seed(1000, 8192, 4, 0.9, 1);
        seconds(|| {
            keys.iter().for_each(|key| top.add(key, 1));
            top
        })
    };

    let against = |peer: &str, theirs: &mut dyn FnMut() -> f64| {
        let label = format!("Elastic against {peer}");
        race(&label, keys.len(), ROUNDS, || elastic(false), theirs);
    };
    against("an ahash HashMap", &mut hash_map);
    against("heavykeeper", &mut { heavykeeper });
    against("its portable path", &mut || elastic(true));
}
