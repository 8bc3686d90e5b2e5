//! The `ovs-sketch` program, run as a user would.

mod accuracy;
mod alerts;
mod captures;
mod decay_and_bursts;
mod drops;
mod exports;
mod fat_tree;
mod fields;
mod fleet;
mod flow_statistics;
mod history;
mod http_api;
mod intervals;
mod limits;
mod lrfu;
mod nats;
mod odd_captures;
mod overlap;
mod page;
mod query_time_keys;
mod recovery;
mod snapshots;
mod spreaders;
mod store_gaps;
mod stores;
mod top_and_flow;
mod typed_values;
mod vnf;
mod watch;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lab::daemon::Daemon;
use lab::snapshot::Snapshot;
use lab::workload::START;
use lab::{Flow, Workload, pcap};
use ovs_sketch::cli::{capture, input};
use serde_json::Value;
use tempfile::TempDir;

/// The packets of a capture, as [`Scratch::frames`] takes them.
fn read_capture(path: &Path) -> Vec<(Duration, Vec<u8>, u32)> {
    let input = input::decompressed(Box::new(File::open(path).unwrap())).unwrap();
    let mut packets = Vec::new();
    let keep = |packet: &capture::Packet<'_>| {
        packets.push((
            Duration::from_nanos(packet.time_ns.unwrap()),
            packet.bytes.to_vec(),
            packet.length,
        ));
        Ok::<(), Box<dyn std::error::Error>>(())
    };
    capture::read(input, keep).unwrap();
    packets
}

/// A folder to run the program in.
struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn workload(&self, name: &str, workload: &Workload) {
        workload.write(&self.path(name), 54);
    }

    /// Writes a capture of packets given as milliseconds, flow and length.
    fn capture(&self, name: &str, packets: &[(u64, Flow, u32)]) {
        let frame = |&(ms, flow, length): &(u64, Flow, u32)| {
            (START + Duration::from_millis(ms), flow.frame(80), length)
        };
        self.frames(name, packets.iter().map(frame));
    }

    /// Writes a capture of packets given as time, stored bytes and length.
    fn frames(&self, name: &str, packets: impl IntoIterator<Item = (Duration, Vec<u8>, u32)>) {
        let mut capture = pcap::Writer::create(&self.path(name)).unwrap();
        for (time, stored, length) in packets {
            capture.write(time, &stored, length).unwrap();
        }
        capture.finish().unwrap();
    }

    /// Runs the program. Words that end in `< NAME` read that file as standard input.
    fn run(&self, words: &str) -> Output {
        self.run_with(words, |_| {})
    }

    /// The same, after `change` has added to the command.
    fn run_with(&self, words: &str, change: impl FnOnce(&mut Command)) -> Output {
        let mut command = Command::new("timeout");
        command.args(["120", env!("CARGO_BIN_EXE_ovs-sketch")]);
        let (words, input) = words.split_once(" < ").unwrap_or((words, "/dev/null"));
        command.stdin(File::open(self.path(input)).unwrap());
        command
            .current_dir(&self.0)
            .env("OVS_RUNDIR", self.0.path())
            .args(words.split_whitespace());
        change(&mut command);
        command.output().unwrap()
    }

    /// Starts a command that runs until it is stopped. `env` takes its first words.
    fn start(&self, words: &str) -> Daemon {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let (folder, log) = (
            self.0.path().to_str().unwrap(),
            format!("{}.log", STARTED.fetch_add(1, Relaxed)),
        );
        let settings = ["OVS_RUNDIR", "STATE_DIRECTORY"].map(|name| format!("{name}={folder}"));
        let program = |word| {
            if word == "ovs-sketch" {
                env!("CARGO_BIN_EXE_ovs-sketch")
            } else {
                word
            }
        };
        let mut command = vec!["env", "-C", folder, &settings[0], &settings[1]];
        command.extend(words.split_whitespace().map(program));
        Daemon::start(None, &command, &self.path(&log))
    }

    /// Starts a command with `--listen`, and returns where it does.
    fn listen(&self, words: &str) -> (Daemon, String) {
        let server = self.start(&format!("ovs-sketch {words} --listen 0"));
        let address = server.wait_for("serving http://");
        (server, address)
    }

    /// The last snapshot that `record` makes with these words.
    fn recorded(&self, words: &str) -> Snapshot {
        self.text(&format!("record {words} --output recorded"));
        Snapshot::read(&self.path("recorded")).pop().unwrap()
    }

    /// Asks until the answer is as `wanted`.
    #[track_caller]
    fn eventually(&self, words: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        let deadline = Instant::now() + Duration::from_secs(90);
        loop {
            let output = self.run(&format!("{words} --json"));
            match serde_json::from_slice(&output.stdout) {
                Ok(answer) if wanted(&answer) => return answer,
                _ => assert!(Instant::now() < deadline, "{words}: {output:?}"),
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    fn text(&self, words: &str) -> String {
        let output = self.run(words);
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.text(&words.replacen(' ', " --json ", 1))).unwrap()
    }

    #[track_caller]
    fn assert_fails(&self, words: &str, cause: &str) {
        let output = self.run(words);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{words}: {output:?}"
        );
        assert!(
            output.stdout.is_empty() && error.contains(cause),
            "{words}: {error}"
        );
    }
}

/// Whether one of an answer's notes has these words.
fn says(answer: &Value, words: &str) -> bool {
    answer["notes"].to_string().contains(words)
}

fn web() -> Flow {
    Flow::new("10.0.0.1", "10.0.1.1", 6, 443, 1687)
}

fn dns() -> Flow {
    Flow::new("10.0.0.2", "10.0.1.1", 17, 53, 999)
}

fn dns6() -> Flow {
    Flow::new("2001:db8::1", "2001:db8:1::2", 17, 53, 999)
}

/// A folder with `small.pcap`: 6 packets and 4,600 bytes over three seconds.
fn small() -> Scratch {
    let scratch = Scratch::new();
    let packets = [
        (0, web(), 1500),
        (100, dns(), 100),
        (1100, dns(), 100),
        (900, web(), 1500),
        (2100, dns6(), 1300),
        (2500, dns(), 100),
    ];
    scratch.capture("small.pcap", &packets);
    scratch
}
