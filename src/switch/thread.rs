//! The name of a thread that polls ports.

use std::fmt;
use std::str::FromStr;

/// A thread that polls ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Thread {
    /// The PMD on this core.
    Pmd(u32),
    /// OVS's main thread, which polls the ports that are not DPDK's.
    Main,
}

impl Thread {
    pub fn core(self) -> Option<u32> {
        match self {
            Self::Pmd(core) => Some(core),
            Self::Main => None,
        }
    }
}

impl fmt::Display for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pmd(core) => write!(f, "{core}"),
            Self::Main => write!(f, "main"),
        }
    }
}

impl FromStr for Thread {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "main" => Ok(Self::Main),
            core => core
                .parse()
                .map(Self::Pmd)
                .or(Err("expected a core's number, or main")),
        }
    }
}
