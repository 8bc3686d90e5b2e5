//! Makes a month of history. Its last day is counted second by second, and the others are copies.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lab::history::{ExactCounts, History};
use lab::snapshot::Snapshot;

use super::{DAY, END, HOUR, PROGRAM, run};

pub const FLOWS: u64 = 24_000;
/// A switch's history keeps an epoch of the default monitor in this size.
const DEFAULT_MONITOR: &str = "--snapshot-size 419430";
/// So much is counted and rolled up at a time.
const PART: u64 = 600;
/// The epochs and the ten-second steps of this much are left for the store's limit to decide on.
const FINE_TIME: u64 = HOUR;
const SECOND_NS: u64 = 1_000_000_000;

/// The snapshots in a folder, each with its seconds.
pub fn files(folder: &Path) -> Vec<(PathBuf, Range<u64>)> {
    let timed = |path: PathBuf| {
        let mut numbers = path
            .file_name()?
            .to_str()?
            .split('-')
            .map(str::parse::<u64>);
        let (end, start) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        Some((path, start / SECOND_NS..end / SECOND_NS))
    };
    (fs::read_dir(folder).unwrap())
        .filter_map(|it| timed(it.unwrap().path()))
        .collect()
}

fn count_part(history: &History, seconds: Range<u64>, store: &Path) -> ExactCounts {
    let folder = tempfile::tempdir_in(store.parent().unwrap()).unwrap();
    let exact = history.store(PROGRAM, DEFAULT_MONITOR, seconds.clone(), folder.path());
    run(PROGRAM, "compact", folder.path(), "--keep-size 10GiB");
    for below in ["", "rollups"] {
        for (file, time) in files(&folder.path().join(below)) {
            if time.end - time.start >= 60 || seconds.start >= END - FINE_TIME {
                fs::rename(&file, store.join(below).join(file.file_name().unwrap())).unwrap();
            }
        }
    }
    exact
}

/// Copies the roll-ups of the last `length` seconds to each such time before it, for 30 days.
fn repeat(rollups: &Path, length: u64) {
    for (file, time) in files(rollups)
        .into_iter()
        .filter(|it| it.1.end - it.1.start <= length)
    {
        let (step, name) = (
            time.end - time.start,
            file.file_name().unwrap().to_str().unwrap(),
        );
        let reach = match step {
            ..60 => 0,
            60..HOUR => 2 * DAY,
            _ => 30 * DAY,
        };
        let rollup = Snapshot::read(&file).remove(0);
        for back in (length..reach).step_by(length as usize) {
            let [end_ns, start_ns] = [time.end, time.start].map(|it| (it - back) * SECOND_NS);
            let name = format!("{end_ns:020}-{start_ns:020}{}", &name[41..]);
            fs::write(rollups.join(name), rollup.rollup_earlier_by(back).bytes()).unwrap();
        }
    }
}

/// Fills `store`, and returns the exact counts of the `length` seconds that were counted.
pub fn generate(history: &History, length: u64, store: &Path) -> ExactCounts {
    fs::create_dir_all(store.join("rollups")).unwrap();
    let next = AtomicU64::new(END - length);
    let work = || {
        let mut exact = ExactCounts::default();
        while let start @ ..END = next.fetch_add(PART, Relaxed) {
            exact.add(count_part(history, start..start + PART, store));
        }
        exact
    };
    let mut exact = ExactCounts::default();
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)),
        );
        (threads.into_iter()).for_each(|thread| exact.add(thread.join().unwrap()));
    });
    run(PROGRAM, "compact", store, "--keep-size 100GiB");
    repeat(&store.join("rollups"), length);
    exact
}
