//! The benchmark's end of alternate.c, which turns the hook on and off inside the PMD.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use lab::Switch;
use tempfile::NamedTempFile;

const TARGET: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target");

pub struct Alternation(NamedTempFile);

impl Alternation {
    /// Starts a switch that has alternate.c, which `scripts/bench` builds.
    pub fn start_switch() -> (Self, Switch) {
        // The kernel would write back a file on a disk, and fault the PMD to learn of new writes.
        let file = NamedTempFile::new_in("/dev/shm").unwrap();
        file.as_file().set_len(32).unwrap();
        let symbols = Command::new("nm")
            .arg(format!("{TARGET}/ovs/vswitchd/ovs-vswitchd"))
            .output();
        let symbols = String::from_utf8(symbols.unwrap().stdout).unwrap();
        let address = |name: &str| {
            let suffix = format!(" B {name}");
            (symbols.lines().find_map(|line| line.strip_suffix(&suffix))).unwrap()
        };
        let switch = Switch::start_with(&[
            ("OVS_MLOCKALL", "1"),
            ("LD_PRELOAD", &format!("{TARGET}/alternate.so")),
            ("ALTERNATE_FILE", file.path().to_str().unwrap()),
            ("ALTERNATE_HOOKS", address("sketch_hooks")),
            ("ALTERNATE_EVENTS", address("sketch_counting_events")),
        ]);
        (Self(file), switch)
    }

    fn enable(&self, enabled: bool) {
        let word = u64::from(enabled).to_ne_bytes();
        self.0.as_file().write_all_at(&word, 0).unwrap();
    }

    /// The time without the hook, the time with it, and their number of turns.
    fn sums(&self) -> [u64; 3] {
        let read = || {
            let mut words = [[0; 8]; 3];
            self.0
                .as_file()
                .read_exact_at(words.as_flattened_mut(), 8)
                .unwrap();
            words.map(u64::from_ne_bytes)
        };
        loop {
            let (sums, ()) = (read(), sleep(Duration::from_micros(100)));
            if read() == sums {
                return sums;
            }
        }
    }

    /// The share of forwarding that is kept, in each of these many rounds.
    pub fn kept(&self, rounds: usize, length: Duration) -> Vec<f64> {
        self.enable(true);
        let mut before = self.sums();
        let round = |_| {
            sleep(length);
            let after = self.sums();
            let [without, with, turns] = std::array::from_fn(|at| after[at] - before[at]);
            assert!(turns > 0, "the hook did not alternate");
            before = after;
            without as f64 / with as f64
        };
        let kept = (0..rounds).map(round).collect();
        self.enable(false);
        kept
    }
}
