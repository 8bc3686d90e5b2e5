//! A trace goes through the switch into a real guest. Run `scripts/build-vm` first, as `scripts/test` does.

use lab::switch::wait_until;
use lab::truth::{outside_data, totals};
use lab::vm::Vm;
use lab::{Switch, Truth, Workload};
use serde_json::Value;

use super::forward::{assert_top, outflow, settle};
use super::{replay, replayable, turn};

#[test]
fn the_guest_finds_the_top_flows_and_cannot_hold_the_switch_up() {
    let (_turn, switch) = (turn(), Switch::start());
    let capture = switch.run_directory().join("trace.pcap");
    let truth = match outside_data("traces/datacenter.pcap.zst") {
        Some(trace) => {
            replayable::write(&trace, &capture).unwrap();
            Truth::beside(&trace)
        }
        None => {
            let workload = Workload::zipf(400_000, 20_000, 1);
            workload.write(&capture, usize::MAX);
            Truth::of(&workload)
        }
    };
    // A kernel port slows the replay to what an emulated guest can follow.
    switch.add_tap("slow", None);
    switch.add_flow("priority=40000,actions=output:slow");
    let mut vm = Vm::boot(&switch, "vm");
    switch.set_monitor(
        "vnf",
        "--mode forward --output-port vm --epsilon 0.04 --epoch 1h",
    );
    switch.replay("source", &capture, false);
    wait_until(|| switch.received("source").0 == truth.totals[0]);
    settle(&switch);
    let top = |vm: &mut Vm, by: &str| {
        // The console is a terminal, on which a slow query would draw its progress.
        let text = vm.run(&format!(
            "ovs-sketch top /store -n 20 --by {by} --json 2>&1 | cat"
        ));
        text.lines()
            .find_map(|line| serde_json::from_str::<Value>(line).ok())
            .unwrap_or_default()
    };
    wait_until(|| top(&mut vm, "packets")["packets"] == truth.totals[0]);
    for by in ["packets", "bytes"] {
        let answer = top(&mut vm, by);
        assert_eq!(totals(&answer)[..2], truth.totals[..2]);
        assert_top(&truth, &answer, 16);
    }

    // These samples are far more than the guest's queue holds.
    switch.set_monitor("vnf", "--mode forward --output-port vm --epoch 1h");
    vm.signal("STOP");
    let drops = outflow(&switch, "port_drops");
    replay(&switch, "more", &Workload::zipf(400_000, 100, 1));
    wait_until(|| outflow(&switch, "port_drops") > drops);
    vm.signal("CONT");
    wait_until(|| top(&mut vm, "packets")["packets"] == truth.totals[0] + 400_000);
    assert!(
        top(&mut vm, "packets")["reception"]["lost_datagrams"]
            .as_u64()
            .unwrap()
            > 0
    );
}
