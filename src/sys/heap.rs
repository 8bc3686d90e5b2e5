//! The settings of the program's allocator.
#![allow(unsafe_code)]

/// Lets the tables of one snapshot take the memory that those of the last have left.
///
/// By default glibc gives large blocks back to the kernel at once. A long merge then spends half of
/// its time on the page faults that bring them back.
pub(crate) fn reuse_large_blocks() {
    #[cfg(target_env = "gnu")]
    for setting in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        const KEPT: libc::c_int = 16 << 20;
        // SAFETY: these only tune the allocator, which goes on as before if it refuses them.
        unsafe { libc::mallopt(setting, KEPT) };
    }
}
