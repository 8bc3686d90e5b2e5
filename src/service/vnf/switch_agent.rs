//! A sub-agent of one of our switches. Its reports give exact totals, and what any loss stands for.

use super::epochs::OpenEpochs;
use super::sequence::{Arrival, Sequence};
use crate::sketch::{Measures, Traffic};
use crate::transport::sflow::{Datagram, Progress, Report};

/// The epochs that a gap's loss was charged to. The first has the packets up to `packets_at_edge`,
/// where the sender's epoch began, and the second has the rest.
#[derive(Clone, Copy)]
struct GapEpochs {
    epochs: [u64; 2],
    packets_at_edge: u64,
}

pub(super) struct SwitchAgent {
    sequence: Sequence<GapEpochs>,
    /// How far its reports have been added to the epochs.
    tallied: Progress,
    /// The epoch of its newest datagram.
    epoch: u64,
    pub has_ended: bool,
}

/// The time within the sender's epoch that is nearest to `now_ns`.
fn time_of(report: &Report, now_ns: u64) -> u64 {
    let last_ns = report.epoch_start_ns.plus(report.epoch_length_ns.minus(1));
    now_ns.clamp(report.epoch_start_ns, last_ns)
}

impl SwitchAgent {
    /// Counts from this datagram on, or from the sender's start if that is `since_its_start`.
    pub fn new(datagram: &Datagram<'_>, report: &Report, since_its_start: bool) -> Self {
        let (newest, tallied) = match since_its_start {
            true => (0, Progress::default()),
            false => (datagram.number.wrapping_sub(1), report.before),
        };
        Self {
            sequence: Sequence::after(newest),
            tallied,
            epoch: u64::MAX,
            has_ended: false,
        }
    }

    /// Tallies the datagram, and returns the epoch for its samples unless they are to be left out.
    pub fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        report: &Report,
        epochs: &mut OpenEpochs,
        now_ns: u64,
    ) -> Option<u64> {
        let is_timely = epochs.is_open_at(time_of(report, now_ns));
        let time_ns = if is_timely {
            time_of(report, now_ns)
        } else {
            now_ns
        };
        let epoch = epochs.at(time_ns).number;
        let charged_to = GapEpochs {
            epochs: [epochs.open[0].number.max(self.epoch).min(epoch), epoch],
            packets_at_edge: report.at_epoch_start.total.packets,
        };
        let stretch = report.after.since(report.before);
        let received = (datagram.samples.iter())
            .fold(Traffic::default(), |sum, sample| sum.plus(sample.weight()));
        match self.sequence.arrive(datagram.number, charged_to) {
            Arrival::Old => None,
            Arrival::Late(charged_to) => {
                let is_later = report.after.total.packets > charged_to.packets_at_edge;
                let epoch = charged_to.epochs[usize::from(is_later)];
                let reception = &mut epochs.get(epoch)?.tally.reception;
                reception.lost = reception.lost.minus(received);
                let reception = &mut epochs.get(charged_to.epochs[1])?.tally.reception;
                reception.lost_datagrams = reception.lost_datagrams.minus(1);
                Some(epoch)
            }
            Arrival::Newest(missing) => {
                let edge = report.at_epoch_start;
                if edge.total.packets > self.tallied.total.packets {
                    let tally = &mut epochs.get(charged_to.epochs[0])?.tally;
                    // Some of it belongs to an epoch that has closed.
                    tally.reception.estimated |= self.epoch < charged_to.epochs[0];
                    tally.add_progress(edge.since(self.tallied), Traffic::default());
                    self.tallied = edge;
                }
                let tally = &mut epochs.get(epoch)?.tally;
                tally.add_progress(report.after.since(self.tallied), received);
                tally.reception.lost_datagrams += u64::from(missing);
                if !stretch.total.is_zero() {
                    tally.reception.untimely += u64::from(!is_timely);
                }
                if report.after != self.tallied {
                    tally.note_sampling(report.rate, report.longest_frame);
                }
                (self.tallied, self.epoch, self.has_ended) = (report.after, epoch, report.is_last);
                Some(epoch)
            }
        }
    }
}
