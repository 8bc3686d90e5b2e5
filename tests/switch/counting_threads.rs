//! Counting threads: where they run, and what happens when they cannot.

use lab::stopped::StoppedThread;
use lab::switch::wait_until;
use lab::truth::totals;
use lab::{Switch, Truth, Workload};

use super::{capture, replay, turn};

const THREAD: &str = "sketch_count";

fn has_warning(switch: &Switch, text: &str) -> bool {
    switch.json("sketch/show")["warnings"]
        .to_string()
        .contains(text)
}

fn counted_by_pmds(switch: &Switch) -> u64 {
    switch.status("all")["counted_by_pmds"]["packets"]
        .as_u64()
        .unwrap()
}

fn wait_for_epochs(switch: &Switch, more: u64) {
    let epochs = || switch.status("all")["epochs"].as_u64().unwrap();
    let before = epochs();
    wait_until(|| epochs() >= before + more);
}

#[test]
fn a_counting_thread_takes_the_work_and_stays_off_the_pmds_core() {
    let (workload, _turn) = (Workload::zipf(50_000, 500, 1), turn());
    let switch = Switch::start();
    switch.set_setting("cpu-mask", Some("0x3"));
    switch.set_monitor("all", "--epoch 1h");
    replay(&switch, "source", &workload);
    let answer = switch.json("sketch/top --last 2h -n 100");
    assert_eq!(
        (
            totals(&answer)[0],
            Truth::of(&workload).score(&answer).error
        ),
        (50_000, 0.0)
    );
    assert_eq!(counted_by_pmds(&switch), 0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", switch.threads(THREAD)[0]));
    assert!(status.unwrap().contains("Cpus_allowed_list:\t0\n"));
    let show = switch.appctl("sketch/show").unwrap();
    assert!(
        show.contains("Counting thread for PMD 1, on core 0") && !show.contains("Warning"),
        "{show}"
    );

    switch.set_setting("cpu-mask", Some("0x2"));
    wait_until(|| switch.threads(THREAD).is_empty());
    replay(&switch, "second", &workload);
    assert_eq!(counted_by_pmds(&switch), 50_000);
    assert!(has_warning(&switch, "no core is free"));

    switch.set_setting("threads", Some("many"));
    assert!(has_warning(&switch, "expected a whole number"));
    wait_until(|| {
        switch
            .log()
            .contains("ovs-sketch-threads=\"many\" is ignored")
    });
    switch.set_setting("max-memory", Some("10MiB"));
    assert!(
        switch
            .appctl("sketch/top")
            .unwrap_err()
            .contains("ovs-sketch-max-memory is 10.5 MB")
    );
}

#[test]
fn totals_hold_and_epochs_end_while_the_counting_thread_is_stopped() {
    let (workload, _turn) = (Workload::zipf(2000, 100, 1), turn());
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 100ms --history 4000 --memory 1MiB");
    // These keep the thread busy, so that it is often stopped with a ring's lock.
    switch.set_monitor("slow", "--sketch deltoid,aroma --history 1");
    switch.replay("source", capture(&workload).path(), true);
    let thread = switch.threads(THREAD)[0];
    let mut stopped = None;
    wait_until(|| {
        stopped = None;
        wait_for_epochs(&switch, 1);
        stopped = Some(StoppedThread::stop(thread));
        let before = switch.received("source").0;
        wait_for_epochs(&switch, 3);
        assert!(switch.received("source").0 > before);
        switch.status("all")["reception"]["uncounted"].is_u64()
    });
    assert!(has_warning(&switch, "a counting thread is stopped"));
    switch.set_monitor("all", "--epoch 100ms --history 4000 --memory 2MiB");
    let counters = switch.final_counters("source");
    let check = || {
        assert_eq!(totals(&switch.status("all"))[..2], counters);
        let answer = switch.json("sketch/top --monitor all --last 1h --by packets");
        assert_eq!(totals(&answer)[..2], counters);
        assert!(
            answer["notes"]
                .to_string()
                .contains("held back by a counting thread")
        );
        // The packets are a whole number of loops, and part of one more.
        let (truth, loops) = (Truth::of(&workload), counters[0] / 2000);
        for (flow, [_, lower, upper]) in lab::truth::rows(&answer) {
            let each_loop = truth.flows[&flow][0];
            assert!(lower <= each_loop * (loops + 1) && each_loop * loops <= upper);
        }
    };
    check();

    drop(stopped);
    wait_until(|| !has_warning(&switch, "a counting thread is stopped"));
    check();
    let before = counted_by_pmds(&switch);
    replay(&switch, "again", &workload);
    assert_eq!(counted_by_pmds(&switch), before);
}

#[test]
fn totals_hold_as_the_settings_change_under_traffic() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 100ms --history 4000 --memory 1MiB");
    switch.replay(
        "source",
        capture(&Workload::zipf(2000, 500, 1)).path(),
        true,
    );
    for round in 0..12 {
        switch.set_setting("threads", [Some("0"), Some("1"), None][round % 3]);
        switch.set_setting(
            "cpu-mask",
            [None, Some("0x2"), Some("0x1"), Some("0x3")][round % 4],
        );
        switch.set_monitor(
            "passing",
            ["--inner", "--key dst --distinct src"][round % 2],
        );
        wait_for_epochs(&switch, 1);
    }
    let counters = switch.final_counters("source");
    assert_eq!(totals(&switch.status("all"))[..2], counters);
    assert!((1..counters[0]).contains(&counted_by_pmds(&switch)));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_budget_samples_only_what_the_counting_thread_cannot_take() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--budget 0.1%");
    replay(&switch, "once", &Workload::zipf(150_000, 500, 1));
    assert_eq!(switch.status("all")["skipped_packets"], 0);
    let _stopped = StoppedThread::stop(switch.threads(THREAD)[0]);
    switch.replay(
        "source",
        capture(&Workload::zipf(2000, 500, 1)).path(),
        true,
    );
    wait_until(|| {
        // Asking empties the ring, so several rings' worth must come between two questions.
        let before = switch.received("source").0;
        wait_until(|| switch.received("source").0 > before + 1_000_000);
        switch.status("all")["skipped_packets"].as_u64() > Some(0)
    });
}
