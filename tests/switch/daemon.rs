//! The daemon and its store, while all goes well.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use lab::daemon::Store;
use lab::switch::wait_until;
use lab::truth::totals;
use lab::{Switch, Truth, Workload};
use serde_json::Value;

use super::{replay, turn};

pub fn store(switch: &Switch) -> Store {
    Store::beside(switch, env!("CARGO_BIN_EXE_ovs-sketch"))
}

/// The packets and bytes on the normal path, on the fast path, and lost.
pub fn paths(answer: &Value) -> [[u64; 2]; 3] {
    ["normal", "fast", "lost"]
        .map(|path| ["packets", "bytes"].map(|it| answer["paths"][path][it].as_u64().unwrap()))
}

#[test]
fn an_idle_daemon_gets_every_packet_and_stores_every_mode() {
    let (workload, _turn) = (Workload::zipf(60_000, 5000, 1), turn());
    let (switch, truth) = (Switch::start(), Truth::of(&workload));
    switch.set_monitor("heavy", "--mode daemon --sketch deltoid,flowradar,fm");
    switch.set_monitor("ports", "--mode daemon --key port --filter udp --seed hush");
    switch.set_monitor("inline", "--mode inline");
    switch.set_monitor("sampled", "--mode sampled");
    let store = store(&switch);
    let daemon = store.attach(&switch, "");
    replay(&switch, "source", &workload);
    wait_until(|| {
        store
            .ask("top --monitor ports")
            .is_ok_and(|it| it["packets"] == 60_000)
    });

    let last = "--last 1h --by packets -n 3";
    let stored = store.ask(&format!("top --monitor heavy {last}")).unwrap();
    for program in ["ovs-vswitchd", "ovs-sketch"] {
        let top = |words: &str| switch.json(&format!("-t {program} sketch/top {last} {words}"));
        wait_until(|| top("--monitor heavy")["packets"] == 60_000);
        let first = |answer: &Value| answer["rows"][0]["key"].clone();
        assert_eq!(first(&top("--monitor heavy")), first(&stored));
        assert_eq!(top("--monitor heavy udp")["filter"], "udp");
        assert_eq!(top("--monitor ports")["rows"][0]["key"]["port"], "source");
        assert_eq!(top("--monitor inline")["packets"], 60_000);
        let refusal = switch.appctl(&format!(
            "-t {program} sketch/top --monitor ports --key src"
        ));
        assert!(refusal.unwrap_err().contains("needs src in its --key"));
    }
    assert!(switch.appctl("sketch/top --monitor heavy").is_ok());

    // The switch names the command for a daemon that is stopped.
    daemon.signal("STOP");
    wait_until(|| switch.appctl("sketch/show").unwrap().contains("behind"));
    let referral = switch
        .appctl("sketch/top --monitor heavy --by packets -n 3")
        .unwrap_err();
    let secret = switch.appctl("sketch/top --monitor ports").unwrap_err();
    assert!(secret.contains("--seed"));
    daemon.signal("CONT");
    let command = referral
        .lines()
        .nth(1)
        .unwrap()
        .replacen("ovs-sketch", store.program, 1);
    let run = || Command::new("sh").args(["-c", &command]).output().unwrap();
    wait_until(|| run().status.success());
    let mode = |path| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let mut shared = switch.rings();
    // Each of two monitors has one for the main thread, the PMD and its counting thread.
    assert_eq!(shared.len(), 6);
    shared.push(switch.run_directory().join("sketch.sock"));
    assert!(shared.into_iter().map(mode).all(|mode| mode == 0o660));
    daemon.stop();

    assert!(
        store
            .ask("top")
            .unwrap_err()
            .contains("choose with --monitor")
    );
    for monitor in ["heavy --sketch deltoid", "heavy", "inline", "sampled"] {
        let answer = store
            .ask(&format!("top -n 1000 --monitor {monitor}"))
            .unwrap();
        truth.assert_top_thousand(monitor, &answer);
        assert!(answer["recovery"].is_null());
    }
    let summary = store.ask("summary --monitor heavy").unwrap();
    assert_eq!(
        paths(&summary),
        [switch.received("source").into(), [0; 2], [0; 2]]
    );
    assert_eq!(summary["distinct"]["estimate"], truth.flows.len());
    let udp = truth
        .flows
        .iter()
        .filter(|it| it.0.proto == 17)
        .map(|it| it.1[1]);
    let row = &store.ask("top --monitor ports").unwrap()["rows"][0];
    assert_eq!(
        (&row["key"]["port"], &row["estimate"]),
        (&"source".into(), &udp.sum::<u64>().into())
    );
}

#[test]
fn under_overload_both_paths_add_up_to_the_ports_counters() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor(
        "all",
        "--mode daemon --sketch deltoid --memory 5MiB --epoch 200ms",
    );
    let store = store(&switch);
    let daemon = store.attach(&switch, "");
    switch.replay_for_ever(&Workload::flood());
    wait_until(|| {
        paths(&switch.status("all"))[..2]
            .iter()
            .all(|path| path[0] > 1_000_000)
    });
    let counters = switch.final_counters("source");
    daemon.stop();

    let answer = store.ask("top").unwrap();
    let [normal, fast, lost] = paths(&answer);
    assert_eq!(
        ([0, 1].map(|at| normal[at] + fast[at]), lost),
        (counters, [0; 2])
    );
    assert_eq!(totals(&answer)[..2], counters);
    assert_eq!(paths(&switch.status("all")), [normal, fast, lost]);
    assert_eq!(answer["recovery"], "blend");
}

#[test]
fn the_daemon_follows_threads_and_options_and_keeps_to_its_limits() {
    let (workload, _turn) = (Workload::zipf(20_000, 500, 1), turn());
    let switch = Switch::start();
    switch.set_monitor("m", "--mode daemon --epoch 1h");
    let store = store(&switch);
    let daemon = store.attach(&switch, "");
    replay(&switch, "first", &workload);
    switch.vsctl("del-port first");
    for (port, cores, options) in [
        ("second", "0x3", "--mode daemon --epoch 1h"),
        ("third", "0x1", "--mode inline --epoch 1h"),
        (
            "fourth",
            "0x2",
            "--mode daemon --sketch elastic --fast-path 8",
        ),
    ] {
        switch.vsctl(&format!(
            "set Open_vSwitch . other_config:pmd-cpu-mask={cores}"
        ));
        switch.set_monitor("m", options);
        replay(&switch, port, &workload);
        switch.vsctl(&format!("del-port {port}"));
    }
    switch.remove_monitor("m");
    wait_until(|| store.ask("top").is_ok_and(|it| it["packets"] == 80_000));
    let (answer, truth) = (store.ask("top --by packets").unwrap(), Truth::of(&workload));
    assert_eq!(paths(&answer).map(|it| it[0]), [60_000, 0, 0]);
    assert_eq!(
        answer["rows"][0]["lower"],
        4 * truth.flows[&workload.flows[0].0][0]
    );
    let maps = || std::fs::read_to_string(daemon.proc().join("maps")).unwrap();
    wait_until(|| switch.rings().is_empty() && !maps().contains("ovs-sketch-ring"));
    daemon.stop();

    switch.set_monitor("m", "--epoch 10ms --memory 4KiB");
    let earlier = store.files().pop();
    let daemon = store.attach(&switch, "--keep-size 20KB");
    // The earlier files are large, so the store may be far from full when the last of those goes.
    wait_until(|| store.files().pop() > earlier);
    let first = store.files().pop().unwrap();
    wait_until(|| !first.exists());
    daemon.stop();
    let size: u64 = store
        .files()
        .iter()
        .map(|it| it.metadata().unwrap().len())
        .sum();
    assert!((10_000..=20_000).contains(&size), "{size}");
    switch.remove_monitor("m");
    let _daemon = store.attach(&switch, "--keep-for 1s");
    wait_until(|| store.files().is_empty());
}
