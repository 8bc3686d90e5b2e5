//! The two things that monitors sum.

use clap::ValueEnum;
use serde::Serialize;

use crate::sketch::Traffic;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Measure {
    Packets,
    #[default]
    Bytes,
}

impl Measure {
    pub const BOTH: [Self; 2] = [Self::Packets, Self::Bytes];

    pub fn of(self, traffic: Traffic) -> u64 {
        match self {
            Self::Packets => traffic.packets,
            Self::Bytes => traffic.bytes,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Packets => "packets",
            Self::Bytes => "bytes",
        }
    }
}
