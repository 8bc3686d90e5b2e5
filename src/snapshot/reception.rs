//! What was lost on the way to the sketches of a VNF, a live interface or a counting thread. It is
//! stored as JSON, under these names.

use serde::{Deserialize, Serialize};

use crate::sketch::{Measures, Traffic};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Reception {
    /// The sFlow datagrams that were counted, and their samples.
    pub datagrams: u64,
    pub samples: u64,
    /// The frames that were counted one by one.
    pub frames: u64,
    pub lost_datagrams: u64,
    /// Datagrams that were left out: those that came twice or too late, those that could not be
    /// read, and those of senders that are not allowed or too many.
    pub duplicates: u64,
    pub malformed: u64,
    pub refused: u64,
    /// Datagrams of an older sFlow, of NetFlow or of IPFIX, which were left out too.
    #[serde(skip_serializing_if = "is_zero")]
    pub unsupported: u64,
    /// Datagrams and frames that count in another epoch, because their own was not open.
    pub untimely: u64,
    pub restarts: u64,
    /// For each epoch, the sub-agents that should have reported and did not.
    pub silences: u64,
    /// The frames that the kernel had no room for.
    pub kernel_drops: u64,
    /// The packets that a switch's counting thread had not handed in when they were asked for.
    #[serde(skip_serializing_if = "is_zero")]
    pub uncounted: u64,
    /// The packets that found the kernel's ring full, and are in no sketch.
    #[serde(skip_serializing_if = "is_zero")]
    pub overflowed: u64,
    /// What lost samples and frames stand for. Where their lengths are not known, each is taken
    /// to be as long as any.
    pub lost: Traffic,
    /// Any one five-tuple has at most `lost` less this.
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub spread: Traffic,
    /// The same as `lost` for what may have been lost, and is in no total.
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub doubtful: Traffic,
    /// Whether the totals are estimates.
    pub estimated: bool,
}

impl Reception {
    pub fn plus(self, other: Self) -> Self {
        Self {
            datagrams: self.datagrams.plus(other.datagrams),
            samples: self.samples.plus(other.samples),
            frames: self.frames.plus(other.frames),
            lost_datagrams: self.lost_datagrams.plus(other.lost_datagrams),
            duplicates: self.duplicates.plus(other.duplicates),
            malformed: self.malformed.plus(other.malformed),
            refused: self.refused.plus(other.refused),
            unsupported: self.unsupported.plus(other.unsupported),
            untimely: self.untimely.plus(other.untimely),
            restarts: self.restarts.plus(other.restarts),
            silences: self.silences.plus(other.silences),
            kernel_drops: self.kernel_drops.plus(other.kernel_drops),
            uncounted: self.uncounted.plus(other.uncounted),
            overflowed: self.overflowed.plus(other.overflowed),
            lost: self.lost.plus(other.lost),
            spread: self.spread.plus(other.spread),
            doubtful: self.doubtful.plus(other.doubtful),
            estimated: self.estimated || other.estimated,
        }
    }
}

pub(super) fn is_zero(count: &u64) -> bool {
    *count == 0
}

pub(super) fn is_no_traffic(traffic: &Traffic) -> bool {
    traffic.is_zero()
}
