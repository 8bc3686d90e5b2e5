//! A short soak, and injected panics.

use std::time::Duration;

use lab::soak::soak;
use lab::switch::wait_until;
use lab::{Switch, Workload};

use super::turn;

#[test]
fn a_soaked_switch_has_counted_every_packet() {
    let _turn = turn();
    let findings = soak(
        &Switch::start(),
        env!("CARGO_BIN_EXE_ovs-sketch"),
        Duration::from_secs(12),
    );
    assert!(findings.answers > 0 && findings.dropped > 0);
    assert!(findings.packets > findings.dropped);
}

#[test]
#[ignore = "needs the build of scripts/test-ovs"]
fn a_panic_in_the_hook_or_a_query_disables_that_monitor_alone() {
    let (_turn, switch) = (turn(), Switch::start());
    for place in ["hook", "query", "nowhere"] {
        switch.set_monitor(place, &format!("--seed {place}"));
    }
    switch.replay_for_ever(&Workload::zipf(1000, 100, 1));
    wait_until(|| switch.status("hook")["running"] == false);
    assert!(switch.status("query")["running"] == true);
    assert!(
        switch
            .appctl("sketch/top --monitor query --last 1s")
            .unwrap_err()
            .contains("internal error")
    );
    for place in ["hook", "query"] {
        let status = switch.status(place);
        assert!(
            status["running"] == false
                && status["error"]
                    .to_string()
                    .contains(&format!("injected into the {place}"))
        );
    }
    let sent = switch.sent("sink");
    wait_until(|| switch.sent("sink") > sent + 10_000);
    let [packets, _] = switch.final_counters("source");
    assert_eq!(
        switch.json("sketch/top --monitor nowhere --last 1m")["packets"],
        packets
    );
    switch.set_monitor("query", "--mode inline");
    assert!(switch.status("query")["running"] == true);
}
