//! One thread's ring of keys for one monitor, as the switch holds it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::records::Writer;

pub(crate) struct KeyRing {
    pub writer: Writer,
    /// Set while a daemon reads the rings.
    attached: Arc<AtomicBool>,
}

impl KeyRing {
    pub const BYTES: usize = Writer::BYTES;

    pub fn new(attached: Arc<AtomicBool>) -> io::Result<Self> {
        Ok(Self {
            writer: Writer::new()?,
            attached,
        })
    }

    #[inline(always)]
    pub fn has_reader(&self) -> bool {
        self.attached.load(Relaxed)
    }
}
