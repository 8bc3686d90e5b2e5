//! Batched Elastic against an exact hash map and three other sketches, on backbone's five-tuples.
//!
//! Every contender gets the same keys from memory, and starts each round empty. Elastic and the map
//! count packets and bytes; the others can count only one.

use std::hash::Hash;
use std::io::{BufRead, BufReader, Write};
use std::net::IpAddr;
use std::process::{Command, Stdio};

use ahash::HashMap;
use datasketches::frequencies::{ErrorType, FrequentItemsSketch};
use heavykeeper::BucketedTopK;
use lab::paired::{race, seconds};
use lab::{Flow, Workload};
use ovs_sketch::packet::{FlowKey, Link};
use ovs_sketch::sketch::{Elastic, Key, KeyHasher, Traffic};

/// The default monitor's.
const MEMORY: usize = 4 << 20;
const ROUNDS: usize = 15;
const TOP: usize = 1000;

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

    let sketch = |portable: bool| {
        let mut sketch: Elastic<K> = Elastic::new(MEMORY, 0).unwrap();
        if portable {
            sketch.use_portable_path();
        }
        (
            seconds(|| sketch.insert_batch(&keys, &weights).unwrap()),
            sketch,
        )
    };
    let elastic = |portable| sketch(portable).0;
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
    let heavykeeper = || {
        let mut top = BucketedTopK::<K>::with_seed(TOP, 8192, 4, 0.9, 1);
        (seconds(|| keys.iter().for_each(|key| top.add(key, 1))), top)
    };
    let frequent = || {
        let mut items = FrequentItemsSketch::<K>::new(16_384).unwrap();
        (
            seconds(|| keys.iter().for_each(|&key| items.update(key))),
            items,
        )
    };

    let against = |peer: &str, theirs: &mut dyn FnMut() -> f64| {
        let label = format!("Elastic, {label}, against {peer}");
        race(&label, keys.len(), ROUNDS, || elastic(false), theirs);
    };
    against("an ahash HashMap", &mut hash_map);
    against("heavykeeper", &mut || heavykeeper().0);
    against("datasketches", &mut || frequent().0);
    against("its portable path", &mut || elastic(true));
    let mut lists: Vec<(_, Vec<K>)> = vec![
        (
            "Elastic",
            sketch(false)
                .1
                .summary()
                .top(TOP, |it| it.packets)
                .iter()
                .map(|it| it.0)
                .collect(),
        ),
        (
            "heavykeeper",
            heavykeeper().1.list().iter().map(|it| it.item).collect(),
        ),
        (
            "datasketches",
            frequent()
                .1
                .frequent_items(ErrorType::NoFalseNegatives)
                .iter()
                .map(|it| *it.item())
                .collect(),
        ),
    ];
    if size_of::<K>() == size_of::<Packed>() {
        let (mut round, mut places) = (rte_member(backbone), Vec::new());
        against("rte_member", &mut || {
            let seconds;
            (seconds, places) = round();
            seconds
        });
        lists.push((
            "rte_member",
            places.into_iter().map(|at| keys[at]).collect(),
        ));
    }
    let mut sizes = Vec::from_iter(map.values().map(|it| it.packets));
    let least = *sizes.select_nth_unstable(map.len() - TOP).1;
    for (name, list) in lists {
        let found = list
            .iter()
            .take(TOP)
            .filter(|it| map[it].packets >= least)
            .count();
        println!("{name} finds {found} of the top {TOP} by packets");
    }
}

/// Each call is a round of `rte_member.c`, and gives its seconds and the places of its top keys.
fn rte_member(backbone: &Workload) -> impl FnMut() -> (f64, Vec<usize>) {
    let (folder, keys) = (
        tempfile::tempdir().unwrap(),
        backbone.iter().map(|it| Packed::new(it.0)),
    );
    std::fs::write(
        folder.path().join("keys"),
        Vec::from_iter(keys.flat_map(|it| [it.0, it.1]).flat_map(u64::to_le_bytes)),
    )
    .unwrap();
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/rte_member"));
    command
        .arg(folder.path().join("keys"))
        .env("RUNTIME_DIRECTORY", folder.path());
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut lines) = (
        child.stdin.take().unwrap(),
        BufReader::new(child.stdout.take().unwrap()).lines(),
    );
    std::thread::spawn(move || (child.wait(), folder));
    move || {
        writeln!(input).unwrap();
        let line = lines.next().unwrap().unwrap();
        let (seconds, places) = line.split_once(' ').unwrap();
        (
            seconds.parse().unwrap(),
            places.split(' ').map(|it| it.parse().unwrap()).collect(),
        )
    }
}

fn main() {
    let backbone = Workload::backbone();
    compare("16-byte keys", &backbone, Packed::new);
    let flow_key = |flow: Flow| FlowKey::parse(&flow.frame(64), Link::Ethernet).unwrap();
    compare("48-byte keys", &backbone, flow_key);
}
