//! A switch under full load, while everything around its monitors changes at random.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::daemon::{Daemon, Store};
use crate::stopped::StoppedThread;
use crate::switch::wait_until;
use crate::{Switch, Workload};

const OPTIONS: [&str; 8] = [
    "--epoch 50ms --history 5",
    "--mode sampled --key src,port --history 5",
    "--mode daemon --sketch deltoid --epoch 200ms --history 5",
    "--mode daemon --fast-path 64 --history 5",
    "--key dst --distinct src --memory 1MiB --history 5",
    "--budget 2% --heavy-part adaptive --history 5",
    "--mode forward --output-port samples",
    "--no-such-option",
];
const QUERIES: [&str; 6] = [
    "show",
    "top",
    "top --last 3s --key dst",
    "changers",
    "summary --last 1s",
    "prefixes",
];
const DROPPED: &str = "ip,nw_dst=0.0.0.0/4";
/// Each kind of step is taken once in a round.
const KINDS: usize = 8;

/// What a soak measured.
#[derive(Default)]
pub struct Findings {
    /// The packets a second that were forwarded during each step of ours. A change of ports or PMDs
    /// stops OVS's threads by itself.
    pub rates: Vec<f64>,
    /// The switch's resident bytes after each round.
    pub memory: Vec<u64>,
    /// The same for the daemon. It is killed in each round of the first third, and then left to run.
    pub daemon_memory: Vec<u64>,
    /// The store's bytes after each round.
    pub store_sizes: Vec<u64>,
    /// The queries that were answered.
    pub answers: u64,
    /// What the ports received, and the monitors that ran throughout counted.
    pub packets: u64,
    /// Those of them that did not reach the sink, and that the monitor of drops counted.
    pub dropped: u64,
    /// The packets that the store has of one monitor.
    pub stored: u64,
    /// The roll-ups in the store.
    pub rollups: usize,
}

/// Ends the queries, even on a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn ask_until(switch: &Switch, done: &AtomicBool) -> u64 {
    let (mut rng, mut answers) = (crate::rng(2), 0);
    while !done.load(Relaxed) {
        let (query, monitor) = (
            QUERIES.choose(&mut rng).unwrap(),
            ["inline", "daemon", "tenants", "drops", "a", "b"]
                .choose(&mut rng)
                .unwrap(),
        );
        match switch.appctl(&format!("sketch/{query} --monitor {monitor}")) {
            Ok(_) => answers += 1,
            Err(cause) => assert!(!cause.contains("internal error"), "{cause}"),
        }
    }
    answers
}

/// Soaks for whole rounds until `length` has passed, and checks that every packet was counted.
pub fn soak(switch: &Switch, program: &'static str, length: Duration) -> Findings {
    let (store, guest) = (
        Store::beside(switch, program),
        switch.run_directory().join("guest"),
    );
    Workload::zipf(2000, 500, 1).write(&guest, usize::MAX);
    switch.add_sink("samples");
    switch.set_monitor("inline", "--history 5");
    switch.set_monitor("daemon", "--mode daemon --history 5");
    switch.set_monitor("tenants", "--tenants --history 5");
    switch.set_monitor("drops", "--at drop --history 5");
    switch.add_flow(&format!("priority=40000,{DROPPED},actions=drop"));
    let workload = Workload::switch();
    let start_source = || {
        switch.replay_for_ever(&workload);
        switch.vsctl("set Interface source external_ids:vm-name=source");
    };
    start_source();
    let (mut rng, done, start) = (crate::rng(1), AtomicBool::new(false), Instant::now());
    let (mut findings, mut totals, mut daemon) = (Findings::default(), [0; 2], None::<Daemon>);
    let (mut sent, mut sent_before) = (0, 0);
    let mut add = |more: [u64; 2]| totals = [totals[0] + more[0], totals[1] + more[1]];
    std::thread::scope(|scope| {
        let (asking, stop) = (scope.spawn(|| ask_until(switch, &done)), Stop(&done));
        while start.elapsed() < length {
            let first = rng.random_range(0..KINDS);
            for kind in (first..first + KINDS).map(|it| it % KINDS) {
                let (before, began) = (switch.received("source").0, Instant::now());
                let mut stopped = Vec::new();
                match kind {
                    0 | 1 => {
                        switch.set_monitor(["a", "b"][kind], OPTIONS.choose(&mut rng).unwrap())
                    }
                    2 => switch.remove_monitor(["a", "b"].choose(&mut rng).unwrap()),
                    3 if daemon.is_some() && start.elapsed() > length / 3 => {}
                    3 => {
                        drop(daemon.take());
                        daemon = Some(store.start(switch, &[], "--keep-size 500MB"));
                    }
                    4 => switch.set_setting(
                        "threads",
                        *[None, None, Some("0")].choose(&mut rng).unwrap(),
                    ),
                    5 => stopped.extend(
                        switch
                            .threads("sketch_count")
                            .into_iter()
                            .filter_map(StoppedThread::try_stop),
                    ),
                    6 => {
                        switch.replay("guest", &guest, true);
                        wait_until(|| switch.received("guest").0 > 0);
                        add(switch.final_counters("guest"));
                        switch.vsctl("del-port guest");
                    }
                    _ => {
                        // A looping pcap port does not survive a change in the number of PMDs.
                        add(switch.final_counters("source"));
                        switch.vsctl("del-port source");
                        // Nor do the sink's counters.
                        sent += switch.sent("sink") - sent_before;
                        let cores = ["0x2", "0x3"][findings.memory.len() % 2];
                        switch.vsctl(&format!(
                            "set Open_vSwitch . other_config:pmd-cpu-mask={cores}"
                        ));
                        sent_before = switch.sent("sink");
                        start_source();
                    }
                }
                sleep(Duration::from_millis(rng.random_range(20..200)));
                if kind < 6 {
                    let forwarded = switch.received("source").0 - before;
                    assert!(forwarded > 0, "forwarding stood still");
                    findings
                        .rates
                        .push(forwarded as f64 / began.elapsed().as_secs_f64());
                }
            }
            findings.memory.push(switch.resident_memory());
            findings.store_sizes.push(store.size());
            (findings.daemon_memory).extend(daemon.as_ref().map(Daemon::resident_memory));
        }
        drop(stop);
        findings.answers = asking.join().unwrap();
    });
    add(switch.final_counters("source"));
    for monitor in ["inline", "daemon", "tenants"] {
        let status = switch.status(monitor);
        assert_eq!([&status["packets"], &status["bytes"]], totals, "{status}");
    }
    let dropped = totals[0] - sent - (switch.sent("sink") - sent_before);
    let status = switch.status("drops");
    assert_eq!(status["packets"], dropped, "{status}");
    daemon.unwrap().stop();
    let stored = store.ask("top --monitor inline").unwrap();
    let rollups = fs::read_dir(store.path.join("rollups"));
    Findings {
        dropped,
        stored: stored["packets"].as_u64().unwrap(),
        rollups: rollups.map_or(0, Iterator::count),
        packets: totals[0],
        ..findings
    }
}
