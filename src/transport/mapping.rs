//! The file that a ring lies in.
//!
//! It has no name and its size is sealed. Whoever could cut a mapped file short could kill the other
//! side with SIGBUS, and a name would outlive a switch that crashed.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, FallocateFlags, MemfdFlags, Mode, SealFlags};

pub(super) struct Mapping {
    file: OwnedFd,
    map: MmapRaw,
}

impl Mapping {
    /// Reserves and touches all of the memory, so that using it never faults.
    pub fn create(words: usize) -> io::Result<Self> {
        let file = fs::memfd_create(
            "ovs-sketch-ring",
            MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
        )?;
        fs::fchmod(&file, Mode::from(0o660))?;
        fs::fallocate(&file, FallocateFlags::empty(), 0, 8 * words as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let mapping = Self::open(file)?;
        mapping
            .words()
            .iter()
            .for_each(|word| word.store(0, Relaxed));
        Ok(mapping)
    }

    pub fn open(file: OwnedFd) -> io::Result<Self> {
        if !fs::fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return Err(io::Error::other("the ring's size is not sealed"));
        }
        let map = MmapOptions::new().map_raw(&file)?;
        Ok(Self { file, map })
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    #[inline(always)]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, lives as long as `self`, and cannot shrink. Any
        // bits are a valid atomic, and others may change an atomic at any time.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.map.len() / 8) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_user_and_group_can_read_it_and_nobody_can_cut_it() {
        let mapping = Mapping::create(1000).unwrap();
        let status = fs::fstat(mapping.file()).unwrap();
        assert_eq!(status.st_mode & 0o777, 0o660);
        assert!(status.st_blocks * 512 >= 8000);
        assert!(fs::ftruncate(mapping.file(), 0).is_err());
        assert!(Mapping::open(tempfile::tempfile().unwrap().into()).is_err());
    }
}
