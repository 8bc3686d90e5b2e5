//! A switch with background traffic, a daemon with the example rules, and a flood to turn on and off.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::daemon::Daemon;
use crate::switch::{ROOT, wait_until};
use crate::{Switch, Workload};

/// Whom the flood goes to.
pub const VICTIM: &str = "192.0.2.1";

/// Its monitors have epochs of 100 ms.
pub struct FloodScenario {
    daemon: Daemon,
    /// The background comes in by its port `background`.
    pub switch: Switch,
}

impl FloodScenario {
    /// The background loops at 40 Mbit/s, and the flood is off.
    pub fn start(program: &str, background: &Path) -> Self {
        let switch = Switch::start();
        let (folder, rules) = (
            switch.run_directory(),
            format!("{ROOT}/packaging/alerts.rules"),
        );
        Workload::zipf(30_000, 1, 1)
            .with_flood(1)
            .write(&folder.join("flood"), usize::MAX);
        switch.replay("flood", &folder.join("flood"), true);
        switch
            .appctl("netdev-dpdk/set-admin-state flood down")
            .unwrap();
        switch.replay("background", background, true);
        switch.vsctl(
            "set Interface background ingress_policing_rate=40000 ingress_policing_burst=100",
        );
        switch.set_monitor("all", "--epoch 100ms");
        switch.set_monitor(
            "victims",
            "--epoch 100ms --key dst --distinct src --memory 1MiB",
        );
        // A short hold-down lets floods follow each other.
        let text = std::fs::read_to_string(rules)
            .unwrap()
            .replace(" --hold-down 1m", "");
        let (rules, setting) = (
            folder.join("rules"),
            format!("OVS_RUNDIR={}", folder.display()),
        );
        std::fs::write(
            &rules,
            text.replace("--monitor", "--hold-down 300ms --monitor"),
        )
        .unwrap();
        let words = [
            "env",
            &setting,
            program,
            "daemon",
            "--alerts",
            rules.to_str().unwrap(),
        ];
        let daemon = Daemon::start(None, &words, &folder.join("daemon.log"));
        daemon.wait_for("attached");
        Self { daemon, switch }
    }

    /// All events so far.
    pub fn events(&self) -> Vec<Value> {
        let log = self.daemon.log();
        assert!(!log.contains("cannot watch"), "{log}");
        log.lines()
            .filter_map(|it| serde_json::from_str(it).ok())
            .collect()
    }

    /// Floods until the rule `flood` fires, and waits until all has cleared. Returns how long it
    /// took to fire, from before the command that lets the flood in.
    pub fn strike(&self) -> Duration {
        let fired = || {
            self.daemon
                .log()
                .matches("\"firing\",\"rule\":\"flood\"")
                .count()
        };
        let (before, start) = (fired(), Instant::now());
        self.switch
            .appctl("netdev-dpdk/set-admin-state flood up")
            .unwrap();
        while fired() == before {
            assert!(start.elapsed().as_secs() < 60, "{}", self.daemon.log());
            sleep(Duration::from_millis(2));
        }
        let took = start.elapsed();
        self.switch
            .appctl("netdev-dpdk/set-admin-state flood down")
            .unwrap();
        let count = |state| {
            self.events()
                .iter()
                .filter(|it| it["state"] == state)
                .count()
        };
        wait_until(|| count("firing") == count("cleared"));
        took
    }
}
