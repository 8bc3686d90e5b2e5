//! The events of alerts that a store keeps. Each is the line of JSON that receivers get.

use std::fmt;

use super::StoreError;

/// A store keeps the newest this many events.
pub(crate) const MAX_ALERTS: usize = 2000;

/// Names sort by time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AlertName {
    /// When the condition began to hold, or last did. The epochs near this time are kept longer.
    pub time_ns: u64,
    checksum: u32,
}

impl AlertName {
    pub fn new(time_ns: u64, event: &str) -> Self {
        let checksum = crc32fast::hash(event.as_bytes());
        Self { time_ns, checksum }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (time_ns, checksum) = text.split_once('-')?;
        let name = Self {
            time_ns: time_ns.parse().ok()?,
            checksum: u32::from_str_radix(checksum, 16).ok()?,
        };
        (name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for AlertName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}-{:08x}", self.time_ns, self.checksum)
    }
}

pub(crate) trait AlertStore {
    /// Oldest first.
    fn alert_names(&self) -> Result<Vec<AlertName>, StoreError>;

    fn alerts(&self) -> Result<Vec<String>, StoreError>;

    /// Doing so again changes nothing.
    fn put_alert(&self, name: AlertName, event: &str) -> Result<(), StoreError>;
}
