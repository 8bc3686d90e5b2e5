//! Which cores a thread may run on, and how much of them it has used.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use rustix::process::getpid;
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};

pub(crate) type Cores = BTreeSet<u32>;

fn allowed(thread: Option<Pid>) -> Cores {
    let set = sched_getaffinity(thread).unwrap_or_default();
    (0..CpuSet::MAX_CPU as u32)
        .filter(|&core| set.is_set(core as usize))
        .collect()
}

/// The cores of the process's main thread.
pub(crate) fn of_main_thread() -> Cores {
    allowed(Some(getpid()))
}

/// Confines the calling thread.
pub(crate) fn run_on(cores: &Cores) -> io::Result<()> {
    let mut set = CpuSet::new();
    let known = cores.range(..CpuSet::MAX_CPU as u32);
    known.for_each(|&core| set.set(core as usize));
    Ok(sched_setaffinity(None, &set)?)
}

/// Those of `cores` that exist, and that the process may use. Only trying them tells.
pub(crate) fn usable(cores: &Cores) -> Cores {
    let try_them = || run_on(cores).map(|()| allowed(None));
    std::thread::scope(|scope| {
        let trial = std::thread::Builder::new()
            .spawn_scoped(scope, try_them)
            .ok()?;
        trial.join().ok()?.ok()
    })
    .unwrap_or_default()
}

/// The processor time of the calling thread. rustix's way to this clock crashes under Valgrind.
#[allow(unsafe_code)]
pub(crate) fn time_used() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only writes `time`, which stays zero if it fails.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
