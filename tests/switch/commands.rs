//! What an operator sees.

use std::fs;
use std::process::Command;

use lab::switch::wait_until;
use lab::{Switch, Truth, Workload};

use super::{replay, turn};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn show_top_and_flow() {
    let workload = Workload::zipf(20_000, 300, 1);
    let _turn = turn();
    let switch = Switch::start();
    assert_has(
        &switch.appctl("sketch/top").unwrap_err(),
        &["other_config:sketch-"],
    );
    switch.set_monitor("all", "--epoch 1h --seed hunter2");
    replay(&switch, "source", &workload);
    wait_until(|| switch.status("all")["packets"] == 20_000);

    let show = switch.appctl("sketch/show").unwrap();
    assert_has(
        &show,
        &[
            "all: running",
            "--epoch 1h",
            "20,000 packets",
            "of tables",
            "skipped",
        ],
    );
    assert!(!show.contains("hunter2") && !show.contains("Warning"));
    #[cfg(target_arch = "x86_64")]
    {
        assert!(switch.status("all")["cycles_per_packet"].as_f64().unwrap() > 1.0);
        assert_eq!(show.contains("avx2 path"), is_x86_feature_detected!("avx2"));
    }

    let (flow, _) = workload.flows[0];
    let top = switch.appctl("sketch/top --last 2h --by packets").unwrap();
    assert_has(
        top.lines().nth(4).unwrap(),
        &[&flow.src.to_string(), "pps", "exact"],
    );
    let one = switch.json(&format!("sketch/flow {} --last 2h", flow.filter()));
    assert_eq!(
        lab::truth::rows(&one)[&flow],
        [Truth::of(&workload).flows[&flow][1]; 3]
    );

    assert_has(
        &switch.appctl("sketch/top --help").unwrap(),
        &["--pmd", "Example"],
    );
    assert_has(
        &switch.appctl("sketch/top --by size").unwrap_err(),
        &["packets, bytes"],
    );
    assert_has(
        &switch
            .appctl("sketch/top --last 2h --key vlan")
            .unwrap_err(),
        &["vlan in its --key"],
    );
    switch.set_monitor("second", "--key vlan");
    assert_has(
        &switch.appctl("sketch/top").unwrap_err(),
        &["--monitor", "second"],
    );

    switch.vsctl("set Open_vSwitch . other_config:hw-offload=true");
    assert_has(
        &switch.appctl("sketch/show").unwrap(),
        &["Warning: hw-offload"],
    );
}

#[test]
fn a_bad_option_is_logged_and_shown_and_the_monitor_goes_on() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--key src");
    replay(&switch, "before", &Workload::zipf(1000, 10, 1));
    switch.set_monitor("all", "--key %n%s");
    replay(&switch, "after", &Workload::zipf(500, 10, 2));
    wait_until(|| switch.status("all")["packets"] == 1500);
    let cause = "unknown field \"%n%s\"";
    assert_has(
        &switch.appctl("sketch/show").unwrap(),
        &["all: running", cause, "--key src "],
    );
    wait_until(|| switch.log().contains(cause));

    switch.set_monitor("all", "--key src");
    assert_eq!(switch.status("all")["error"], serde_json::Value::Null);
    assert_eq!(switch.status("all")["packets"], 1500);
}

#[test]
fn every_command_is_in_the_man_page() {
    let page = fs::read_to_string(format!("{ROOT}/target/ovs/vswitchd/ovs-vswitchd.8")).unwrap();
    let _turn = turn();
    let list = Switch::start().appctl("list-commands").unwrap();
    let ours: Vec<&str> = list
        .split_whitespace()
        .filter(|word| word.starts_with("sketch/"))
        .collect();
    assert!(ours.contains(&"sketch/top"));
    assert_has(&page, &ours);
}

#[test]
fn the_demo_names_the_largest_flow_and_leaves_nothing_behind() {
    let scratch = tempfile::tempdir().unwrap();
    let _turn = turn();
    let mut demo = Command::new(format!("{ROOT}/scripts/demo"));
    // The demo runs Cargo, which would rebuild everything if it saw the outer Cargo's variables.
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CARGO_")) {
        if name != "CARGO_HOME" {
            demo.env_remove(name);
        }
    }
    let output = demo.env("TMPDIR", scratch.path()).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let largest = Workload::zipf(1, 20_000, 1).flows[0].0.src.to_string();
    assert_has(
        &String::from_utf8(output.stdout).unwrap(),
        &["400,000 packets", &largest],
    );

    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    let marker = scratch.path().to_str().unwrap();
    for process in fs::read_dir("/proc").unwrap().flatten() {
        let command = fs::read(process.path().join("cmdline")).unwrap_or_default();
        assert!(
            !String::from_utf8_lossy(&command).contains(marker),
            "{process:?} still runs"
        );
    }
}
