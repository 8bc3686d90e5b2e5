//! Memory on huge pages, where the kernel gives them.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicU64;

pub(crate) const HUGE_PAGE: usize = 2 << 20;
pub(crate) const CACHE_LINE: usize = 64;

/// What a mapping of this size is aligned to.
fn page_for(size: usize) -> usize {
    if size > HUGE_PAGE / 2 {
        HUGE_PAGE
    } else {
        CACHE_LINE
    }
}

/// Anonymous memory. A large mapping starts on a huge page, and has as many as it can fill.
pub(crate) struct Mapping {
    /// The addresses reserved, which leave room to align.
    reserved: (*mut libc::c_void, usize),
    start: *mut u8,
    size: usize,
}

// SAFETY: a mapping owns its memory, as a `Box<[u8]>` does.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The memory is inaccessible until the advice is given. Otherwise, in a process that locks
    /// its memory as ovs-vswitchd does, the kernel would at once fill all of it with small pages.
    pub fn new(size: usize) -> Option<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};
        let page = page_for(size);
        let flags = MAP_PRIVATE | MAP_ANONYMOUS;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let base = unsafe { libc::mmap(ptr::null_mut(), size + page, PROT_NONE, flags, -1, 0) };
        if base == MAP_FAILED {
            return None;
        }
        let start = base.map_addr(|address| address.next_multiple_of(page));
        let mapping = Self {
            reserved: (base, size + page),
            start: start.cast(),
            size,
        };
        // SAFETY: `size` bytes from `start` lie within the mapping, which nothing uses yet.
        let failed = unsafe {
            // Small pages are slower, and otherwise just as good, so the advice may be refused.
            #[cfg(target_os = "linux")]
            libc::madvise(start, size, libc::MADV_HUGEPAGE);
            libc::mprotect(start, size, PROT_READ | PROT_WRITE) != 0
        };
        (!failed).then_some(mapping)
    }

    /// Rounds a large size up, so that its end is on a huge page too.
    pub fn of_whole_pages(size: usize) -> Option<Self> {
        Self::new(size.next_multiple_of(page_for(size)))
    }

    #[inline(always)]
    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn bytes(&mut self) -> &mut [MaybeUninit<u8>] {
        // SAFETY: `new` made these bytes writable, and `&mut self` is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.cast(), self.size) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no reference into it outlives `self`.
        unsafe { libc::munmap(self.reserved.0, self.reserved.1) };
    }
}

/// Atomic words. Every page is written at construction, so using them never faults.
pub(crate) struct Words {
    memory: Mapping,
    count: usize,
}

impl Words {
    pub fn new(count: usize) -> Option<Self> {
        let mut memory = Mapping::new(count.checked_mul(8)?)?;
        memory.bytes().fill(MaybeUninit::new(0));
        Some(Self { memory, count })
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: `new` initialised this many words, from the start of a cache line. From then on
        // they are reached only as atomics.
        unsafe { std::slice::from_raw_parts(self.memory.start.cast(), self.count) }
    }
}
