//! Monitors past the limits, in a switch that has little memory left.

use lab::switch::wait_until;
use lab::{Switch, Workload};

use super::turn;

#[test]
fn monitors_past_a_limit_are_refused_cheaply_and_forwarding_goes_on() {
    let (_turn, switch) = (turn(), Switch::start());
    switch.set_monitor("all", "--history 5");
    switch.replay_for_ever(&Workload::zipf(1000, 100, 1));
    wait_until(|| switch.appctl("sketch/top").is_ok());
    switch.cap_memory(400_000_000);
    let before = switch.cpu_seconds("ovs-vswitchd");
    let assert_refused = |options: &str, cause: &str| {
        switch.set_monitor("z", options);
        let status = switch.status("z");
        assert!(
            status["running"] == false && status["error"].to_string().contains(cause),
            "{options}: {status}"
        );
    };
    assert_refused("--memory 257MiB", "256MiB");
    assert_refused("--history 100001", "100000");
    assert_refused("--epoch 2h", "1h");
    assert_refused(
        &format!("--filter dport={}", ["1"; 1001].join("|")),
        "1000 comparisons",
    );
    // No limit of ours forbids this one, but the system has no room for it.
    assert_refused("--memory 256MiB", "memory");
    switch.set_setting("max-memory", Some("1GiB"));
    assert_refused("--memory 255MiB", "ovs-sketch-max-memory");
    (1..16).for_each(|number| switch.set_monitor(&format!("m{number}"), "--memory 64KiB"));
    assert_refused("--memory 64KiB", "at most 16 monitors");
    assert!(switch.cpu_seconds("ovs-vswitchd") - before < 5.0);

    let sent = switch.sent("sink");
    wait_until(|| switch.sent("sink") > sent + 10_000);
    let [packets, _] = switch.final_counters("source");
    assert_eq!(switch.status("all")["packets"], packets);
}
