//! The LRFU cache on real traces, against exact LRFU.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::read_to_string;

use lab::truth::outside_data;
use ovs_sketch::sketch::Lrfu;

/// The hits of a cache of exactly `q`, which always evicts the least score.
fn exact_hits(requests: &[u32], q: usize, decay: f64) -> usize {
    // The logarithms of the scores are positive, so their bits sort as they do.
    let (mut scores, mut order) = (HashMap::<u32, f64>::new(), BTreeSet::<(u64, u32)>::new());
    let is_hit = |&(time, &block): &(usize, &u32)| {
        let (before, new) = (scores.remove(&block), (time + 1) as f64 * -decay.ln());
        let score = match before {
            Some(before) => {
                order.remove(&(before.to_bits(), block));
                new + (before - new).exp().ln_1p()
            }
            None => new,
        };
        if order.len() == q {
            scores.remove(&order.pop_first().unwrap().1);
        }
        scores.insert(block, score);
        order.insert((score.to_bits(), block));
        before.is_some()
    };
    requests.iter().enumerate().filter(is_hit).count()
}

#[test]
fn both_forms_hit_as_often_as_exact_lrfu() {
    for (name, q) in [("OLTP", 1000), ("OLTP", 10_000), ("P3", 50_000)] {
        let Some(path) = outside_data(&format!("traces/arc-{name}.lis.zst")) else {
            return;
        };
        let text = read_to_string(zstd::Decoder::new(File::open(path).unwrap()).unwrap()).unwrap();
        let blocks = |line: &str| {
            let mut numbers = line.split_whitespace().map(|it| it.parse::<u32>().unwrap());
            let first = numbers.next().unwrap();
            first..first + numbers.next().unwrap()
        };
        let requests: Vec<u32> = text.lines().flat_map(blocks).collect();
        for decay in [0.75, 1.0 - 0.1 / q as f64] {
            let percent = |hits: usize| 100.0 * hits as f64 / requests.len() as f64;
            let exact = percent(exact_hits(&requests, q, decay));
            let ours = [Lrfu::new, Lrfu::amortized].map(|new| {
                let mut cache = new(q, 0.1, decay).unwrap();
                let is_hit = |&block: &&u32| {
                    let hit = cache.get(block).is_some();
                    if !hit {
                        cache.insert(*block, ());
                    }
                    hit
                };
                percent(requests.iter().filter(is_hit).count())
            });
            println!("{name}, q = {q}, decay {decay}: exact {exact:.1}%, ours {ours:.1?}%");
            assert!(ours.iter().all(|&ours| ours >= exact - 2.0));
        }
    }
}
