//! How many default snapshots a collector merges in a second of its core, and in how much memory.

use std::process::Command;
use std::time::SystemTime;

use lab::Workload;
use lab::daemon::Daemon;
use lab::nats::Server;
use lab::paired::Spread;
use lab::snapshot::Snapshot;
use lab::switch::wait_until;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const SNAPSHOTS: u64 = 2048;
/// The hosts take turns at this many kinds of traffic, which have no flow in common.
const KINDS: u64 = 32;

/// An epoch of backbone, as a switch's history keeps it or in this size.
fn snapshots(size: &str) -> Vec<Snapshot> {
    let folder = tempfile::tempdir().unwrap();
    let record = |seed| {
        Workload::zipf(2_500_000, 120_000, seed).write(&folder.path().join("in"), 54);
        let words = ["record", "in", "--snapshot-size", size, "--output", "out"];
        assert!(
            Command::new(PROGRAM)
                .current_dir(&folder)
                .args(words)
                .status()
                .unwrap()
                .success()
        );
        Snapshot::read(&folder.path().join("out")).remove(0)
    };
    (0..KINDS).map(record).collect()
}

/// Returns the snapshots for each second of the collector's, its peak memory, and the bytes of a merged epoch.
fn collect(snapshots: &[Snapshot], hosts: u64) -> [f64; 3] {
    let (server, folder) = (Server::start(""), tempfile::tempdir().unwrap());
    let (url, spool) = (server.url(), folder.path().join("spool"));
    let first = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - SNAPSHOTS;
    for (at, snapshot) in (0..SNAPSHOTS).zip(snapshots.iter().cycle()) {
        snapshot
            .on(&format!("host{}", at % hosts), first + at / hosts)
            .put(&spool);
    }
    let start = |words: &[&str]| {
        Daemon::start(
            None,
            &[
                &[
                    "env",
                    &format!("OVS_RUNDIR={}", folder.path().display()),
                    PROGRAM,
                ],
                words,
                &["--store", &url, "--keep-size", "4GB"],
            ]
            .concat(),
            &folder.path().join(words[0]),
        )
    };
    let daemon = start(&["daemon", "--spool", spool.to_str().unwrap()]);
    wait_until(|| server.stream("ovs-sketch-hosts")["state"]["messages"] == SNAPSHOTS);
    daemon.stop();
    let collector = start(&["collector"]);
    wait_until(|| {
        server.stream("ovs-sketch-hosts")["consumer_detail"][0]["ack_floor"]["stream_seq"]
            == SNAPSHOTS
    });
    let (seconds, memory) = (collector.cpu_seconds(), collector.peak_memory());
    assert_eq!(collector.log().lines().count(), 1, "{}", collector.log());
    let stored = server.stream("ovs-sketch-merged")["state"]["bytes"]
        .as_f64()
        .unwrap();
    [
        SNAPSHOTS as f64 / seconds,
        memory as f64,
        stored / (SNAPSHOTS / hosts) as f64,
    ]
}

fn main() {
    for (size, fleets) in [("419430", &[8, 32, 128, 1024][..]), ("100KB", &[1024])] {
        let snapshots = snapshots(size);
        for &hosts in fleets {
            let runs = [(); 3].map(|()| collect(&snapshots, hosts));
            let [rate, memory, stored] = [0, 1, 2].map(|at| Spread::of(runs.map(|it| it[at])));
            println!(
                "{hosts:>4} hosts, {} bytes each: {rate} snapshots a second, in {:.0} MB; {:.0} KB a merged epoch",
                snapshots[0].bytes().len(),
                memory.median / 1e6,
                stored.median / 1e3
            );
        }
    }
}
