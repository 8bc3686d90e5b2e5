//! How many samples a second the VNF counts on one core, from datagrams in memory.

use lab::Workload;
use lab::paired::{Spread, seconds};
use lab::sflow::Agent;
use ovs_sketch::cli::vnf::count_from_memory;

fn main() {
    let frames = Workload::backbone()
        .iter()
        .map(|(flow, length)| flow.frame(length as usize))
        .collect::<Vec<_>>();
    for senders in [1, 200] {
        let mut agents = Vec::from_iter((0..senders).map(|host| Agent {
            host,
            ..Agent::default()
        }));
        let datagram = |(at, frames): (usize, &[Vec<u8>])| {
            agents[at % usize::from(senders)].datagram(64, frames)
        };
        let datagrams: Vec<_> = frames.chunks(7).enumerate().map(datagram).collect();
        let count = || assert_eq!(count_from_memory(&datagrams), Ok(frames.len() as u64));
        let rates = (0..11).map(|_| frames.len() as f64 / seconds(count) / 1e6);
        println!(
            "{senders:>3} senders: {} million samples a second",
            Spread::of(rates)
        );
    }
}
