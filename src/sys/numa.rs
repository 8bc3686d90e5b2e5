//! Placing memory on the NUMA node of a core.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_ulong};
use std::{fs, ptr};

const MPOL_PREFERRED: c_int = 1;
/// The kernel allows at most 1,024 nodes.
const MAX_NODES: usize = 1024;
const WORD_BITS: usize = c_ulong::BITS as usize;

/// The node of a core, if the kernel says.
pub(crate) fn node_of(core: u32) -> Option<usize> {
    let entries = fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    let node = |entry: fs::DirEntry| {
        entry
            .file_name()
            .to_str()?
            .strip_prefix("node")?
            .parse()
            .ok()
    };
    entries.flatten().find_map(node)
}

/// Runs `work`. The pages that it touches first come from `node`, as long as that has any.
pub(crate) fn on_node<T>(node: Option<usize>, work: impl FnOnce() -> T) -> T {
    /// Puts the earlier policy back, even on a panic.
    struct Restore(Policy);

    impl Drop for Restore {
        fn drop(&mut self) {
            self.0.set();
        }
    }

    let _restore = node.and_then(|node| {
        let (earlier, mut nodes) = (Policy::current()?, [0; MAX_NODES / WORD_BITS]);
        *nodes.get_mut(node / WORD_BITS)? = 1 << (node % WORD_BITS);
        Policy {
            mode: MPOL_PREFERRED,
            nodes,
        }
        .set();
        Some(Restore(earlier))
    });
    work()
}

/// A thread's memory policy.
#[derive(Debug, PartialEq)]
struct Policy {
    mode: c_int,
    nodes: [c_ulong; MAX_NODES / WORD_BITS],
}

impl Policy {
    /// `None` where the kernel has no NUMA, or forbids the call.
    fn current() -> Option<Self> {
        let mut policy = Self {
            mode: 0,
            nodes: [0; MAX_NODES / WORD_BITS],
        };
        let (mode, nodes) = (&raw mut policy.mode, policy.nodes.as_mut_ptr());
        // SAFETY: it writes one int, and at most `MAX_NODES` bits.
        let failed = unsafe {
            libc::syscall(
                libc::SYS_get_mempolicy,
                mode,
                nodes,
                MAX_NODES,
                ptr::null::<u8>(),
                0usize,
            )
        };
        (failed == 0).then_some(policy)
    }

    /// If it is refused, memory on another node is slower, and otherwise as good.
    fn set(&self) {
        // SAFETY: it reads one bit fewer than it is told, so `MAX_NODES` bits.
        unsafe {
            libc::syscall(
                libc::SYS_set_mempolicy,
                self.mode,
                self.nodes.as_ptr(),
                MAX_NODES + 1,
            )
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_node_is_preferred_during_the_work_and_no_longer() {
        let (before, node) = (Policy::current(), node_of(0));
        let during = on_node(node, Policy::current);
        match node.filter(|_| before.is_some()) {
            Some(node) => {
                let during = during.unwrap();
                assert_eq!(during.mode, MPOL_PREFERRED);
                assert_eq!(during.nodes[node / WORD_BITS], 1 << (node % WORD_BITS));
            }
            None => assert_eq!(during, before),
        }
        assert_eq!(Policy::current(), before);
    }
}
