//! Stopping one thread of another process, as a debugger does.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::null_mut;

/// A thread that goes on when this is dropped. Only the thread that stopped it may do that.
pub struct StoppedThread(libc::pid_t, PhantomData<*const ()>);

impl StoppedThread {
    /// Returns once the thread with this id has stopped, at whichever instruction.
    pub fn stop(id: u32) -> Self {
        Self::try_stop(id).expect("the thread has ended, or ptrace is forbidden")
    }

    /// The same, for a thread that may be ending.
    pub fn try_stop(id: u32) -> Option<Self> {
        let (id, none) = (id as libc::pid_t, null_mut::<u8>());
        // SAFETY: none of these calls is given memory to read or write.
        let worked = unsafe {
            libc::ptrace(libc::PTRACE_SEIZE, id, none, none) == 0
                && libc::ptrace(libc::PTRACE_INTERRUPT, id, none, none) == 0
                && libc::waitpid(id, null_mut(), libc::__WALL) == id
        };
        worked.then(|| Self(id, PhantomData))
    }
}

impl Drop for StoppedThread {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe {
            libc::ptrace(
                libc::PTRACE_DETACH,
                self.0,
                null_mut::<u8>(),
                null_mut::<u8>(),
            )
        };
    }
}
