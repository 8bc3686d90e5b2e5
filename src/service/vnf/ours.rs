//! A sub-agent of one of our switches. Its reports give exact totals, and what any loss stands for.

use super::epochs::Epochs;
use super::sequence::{Arrival, Sequence};
use crate::sketch::{Measures, Traffic};
use crate::transport::sflow::{Datagram, Progress, Report};

/// Where a gap was booked: in one epoch up to the sender's epoch's start, and in another from there.
#[derive(Clone, Copy)]
struct Booking {
    epochs: [u64; 2],
    packets_at_edge: u64,
}

pub(super) struct Ours {
    sequence: Sequence<Booking>,
    booked: Progress,
    /// The epoch of its newest datagram.
    epoch: u64,
    pub has_ended: bool,
}

/// The time within the sender's epoch that is nearest to ours.
fn time_of(report: &Report, now_ns: u64) -> u64 {
    let last_ns = report.epoch_start_ns.plus(report.epoch_length_ns.minus(1));
    now_ns.clamp(report.epoch_start_ns, last_ns)
}

impl Ours {
    /// Counts from this datagram on, or from the sender's start if that is `since_its_start`.
    pub fn new(datagram: &Datagram<'_>, report: &Report, since_its_start: bool) -> Self {
        let (newest, booked) = match since_its_start {
            true => (0, Progress::default()),
            false => (datagram.number.wrapping_sub(1), report.before),
        };
        Self {
            sequence: Sequence::after(newest),
            booked,
            epoch: u64::MAX,
            has_ended: false,
        }
    }

    /// Books the datagram, and returns the epoch for its samples unless they are to be left out.
    pub fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        report: &Report,
        epochs: &mut Epochs,
        now_ns: u64,
    ) -> Option<u64> {
        let is_timely = epochs.is_open_at(time_of(report, now_ns));
        let time_ns = if is_timely {
            time_of(report, now_ns)
        } else {
            now_ns
        };
        let epoch = epochs.at(time_ns).number;
        let booking = Booking {
            epochs: [epochs.open[0].number.max(self.epoch).min(epoch), epoch],
            packets_at_edge: report.at_epoch_start.total.packets,
        };
        let stretch = report.after.since(report.before);
        let received =
            (datagram.samples.iter()).fold(Traffic::default(), |sum, it| sum.plus(it.weight()));
        match self.sequence.arrive(datagram.number, booking) {
            Arrival::Old => None,
            Arrival::Late(booking) => {
                let is_later = report.after.total.packets > booking.packets_at_edge;
                let epoch = booking.epochs[usize::from(is_later)];
                let reception = &mut epochs.get(epoch)?.ledger.reception;
                reception.lost = reception.lost.minus(received);
                let reception = &mut epochs.get(booking.epochs[1])?.ledger.reception;
                reception.lost_datagrams = reception.lost_datagrams.minus(1);
                Some(epoch)
            }
            Arrival::Newest(missing) => {
                let edge = report.at_epoch_start;
                if edge.total.packets > self.booked.total.packets {
                    let ledger = &mut epochs.get(booking.epochs[0])?.ledger;
                    // Some of it belongs to an epoch that has closed.
                    ledger.reception.estimated |= self.epoch < booking.epochs[0];
                    ledger.book(edge.since(self.booked), Traffic::default());
                    self.booked = edge;
                }
                let ledger = &mut epochs.get(epoch)?.ledger;
                ledger.book(report.after.since(self.booked), received);
                ledger.reception.lost_datagrams += u64::from(missing);
                if !stretch.total.is_zero() {
                    ledger.reception.untimely += u64::from(!is_timely);
                }
                if report.after != self.booked {
                    ledger.note_sampling(report.rate, report.longest_frame);
                }
                (self.booked, self.epoch, self.has_ended) = (report.after, epoch, report.is_last);
                Some(epoch)
            }
        }
    }
}
