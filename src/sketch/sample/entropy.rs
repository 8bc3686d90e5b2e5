//! The entropy of flows' shares of packets, from a sample of packets and a sample of flows.
//!
//! It is log N less the mean, over packets, of the logarithm of their flow's size. The packet sample
//! gives that for the flows that have several packets in it. It says nothing of the others, and
//! overstates those that were lucky. For a flow of a given size, the error that this makes on
//! average can be worked out, so the flow sample takes it off.

use std::f64::consts::LN_2;

use crate::sketch::Estimate;
use crate::sketch::skipper::DEVIATIONS;

/// A packet tells its flow's size if this many of its fellows were sampled too. More would leave
/// mid-sized flows to the flow sample, where each is rare and weighs much.
const ENOUGH: f64 = 2.0;
/// The most that the logarithms of the flow sample's rough sizes are off on average.
const BIAS: f64 = 0.05;
/// With more sampled fellows than this on average, a flow's error is too small to matter.
const PLENTY: f64 = 40.0;
/// The chance of more fellows than this is then next to none.
const MOST_FELLOWS: u32 = 100;

/// How the packet sample judges a packet's flow.
#[derive(Clone, Copy)]
struct Judge {
    chance: f64,
    enough: f64,
}

impl Judge {
    /// The logarithm of the flow's size, or 0 if too few of the packet's fellows were sampled.
    fn bits(self, fellows: f64) -> f64 {
        match fellows >= self.enough {
            true => (1.0 + fellows / self.chance).log2(),
            false => 0.0,
        }
    }

    /// By how much [`Self::bits`] falls short on average for a flow of this size, and the chance
    /// that it says nothing.
    fn shortfall(self, size: f64) -> (f64, f64) {
        let (others, missing) = (size - 1.0, 1.0 - self.chance);
        if others * self.chance > PLENTY || missing < 1e-6 {
            return (0.0, 0.0);
        }
        let (mut term, mut mean, mut too_few) = (missing.powf(others), 0.0, 0.0);
        for fellows in (0..=MOST_FELLOWS.min(others as u32)).map(f64::from) {
            mean += term * self.bits(fellows);
            too_few += if fellows < self.enough { term } else { 0.0 };
            term *= (others - fellows) / (fellows + 1.0) * self.chance / missing;
        }
        (size.log2() - mean, too_few)
    }
}

/// `sampled_packets` has each flow's number in the packet sample. Each sample comes with the chance
/// that an item is in it.
pub(crate) fn entropy_of_samples(
    (sampled_packets, packet_chance): (&[f64], f64),
    (flow_sizes, flow_chance): (&[u64], f64),
) -> Estimate<f64> {
    let count: f64 = sampled_packets.iter().sum();
    if count == 0.0 {
        return Estimate::default();
    }
    let (packets, missing) = (count / packet_chance, 1.0 - packet_chance);
    let judge = Judge {
        chance: packet_chance,
        enough: (ENOUGH * missing).round(),
    };
    let (mut mean, mut influence, mut squares) = (0.0, 0.0, 0.0);
    for &seen in sampled_packets.iter().filter(|&&seen| seen > judge.enough) {
        // What one packet fewer would take off the sum.
        let bits = judge.bits(seen - 1.0);
        let last = seen * bits - (seen - 1.0) * judge.bits((seen - 2.0).max(0.0));
        mean += seen / count * bits;
        influence += seen / count * last;
        squares += seen / count * last.powi(2);
    }
    // The number of packets is an estimate too.
    let spread = (squares - influence * influence).max(0.0) + LN_2.powi(-2);
    let mut variance = spread * missing / count;
    for size in flow_sizes.iter().map(|&size| size as f64) {
        let (shortfall, too_few) = judge.shortfall(size);
        let bits = shortfall * size / flow_chance / packets;
        mean += bits;
        variance += bits * bits * (1.0 - flow_chance)
            + too_few * size * size.log2().powi(2) * missing / (flow_chance * packets * count);
    }
    let margin = DEVIATIONS * variance.sqrt() + BIAS * missing.sqrt();
    let bits = Estimate {
        estimate: 0.0,
        lower: -margin,
        upper: margin,
    };
    bits.map(|offset| (packets.log2() - mean + offset).max(0.0))
}
