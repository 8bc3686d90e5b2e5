//! The fast path against weighted Misra-Gries of the same size, on backbone by bytes.

use ahash::HashMap;
use lab::Workload;
use lab::paired::{race, seconds};
use ovs_sketch::packet::{FlowKey, Link};
use ovs_sketch::sketch::FastPath;

/// Returns the kick-outs: the times that it went through the whole table.
fn misra_gries(entries: usize, packets: &[(FlowKey, u64)]) -> usize {
    let (mut table, mut kick_outs) = (HashMap::<FlowKey, u64>::default(), 0);
    table.reserve(2 * entries);
    for &(key, bytes) in packets {
        *table.entry(key).or_default() += bytes;
        if table.len() > entries {
            let least = *table.values().min().unwrap();
            table.retain(|_, size| {
                *size -= least;
                *size > 0
            });
            kick_outs += 1;
        }
    }
    kick_outs
}

/// Each kick-out raises the error.
fn fast_path(entries: usize, packets: &[(FlowKey, u64)]) -> usize {
    let (mut table, mut kick_outs) = (FastPath::new(entries, 1).unwrap(), 0);
    for (key, bytes) in packets {
        let error = table.max_error();
        table.update(key, *bytes);
        kick_outs += usize::from(table.max_error() > error);
    }
    kick_outs
}

fn main() {
    let packet = |(flow, length): (lab::Flow, u32)| {
        (
            FlowKey::parse(&flow.frame(64), Link::Ethernet).unwrap(),
            length.into(),
        )
    };
    let packets: Vec<_> = Workload::backbone().iter().map(packet).collect();
    for entries in [200, 1024] {
        let [ours, theirs] = [fast_path, misra_gries].map(|count| count(entries, &packets));
        race(
            &format!("{entries} entries, {ours} kick-outs against {theirs}"),
            packets.len(),
            9,
            || seconds(|| fast_path(entries, &packets)),
            || seconds(|| misra_gries(entries, &packets)),
        );
    }
}
