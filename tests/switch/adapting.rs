//! The other questions, and monitors that adapt to their load.

use std::thread;

use lab::switch::wait_until;
use lab::truth::size;
use lab::{Switch, Truth, Workload};

use super::{capture, replay, turn};

#[test]
fn summary_sizes_prefixes_and_changers() {
    let workload = Workload::zipf(30_000, 300, 1).with_flood(3);
    let truth = Truth::of(&workload);
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 1h --sketch elastic,countmin,prefixes");
    replay(&switch, "source", &workload);
    wait_until(|| switch.status("all")["packets"] == 30_000);

    let [_, lower, upper] = size(&switch.json("sketch/summary --last 2h")["distinct"]);
    assert!((lower..=upper).contains(&(truth.flows.len() as u64)) && upper - lower < 100);
    assert!(
        switch
            .appctl("sketch/sizes --last 2h")
            .unwrap()
            .contains("########")
    );
    let flood = &switch.json("sketch/prefixes --key src --by packets --last 2h")["rows"][0];
    assert_eq!(
        (&flood["key"]["src"], size(flood)),
        (&"198.18.0.0/16".into(), [10_000; 3])
    );
    let top = switch.json("sketch/top --last 2h --sketch countmin");
    assert_eq!(
        (&top["sketch"], truth.score(&top).found),
        (&"countmin".into(), 10)
    );
    let refusal = switch.appctl("sketch/summary --last 2h --sketch countmin");
    assert!(refusal.unwrap_err().contains("--sketch elastic"));

    // A change of options closes the epoch, and so does the next, with nothing in it.
    switch.set_monitor("all", "--epoch 59m");
    switch.set_monitor("all", "--epoch 58m");
    let changers = switch.json("sketch/changers --by packets");
    let largest = truth.flows[&workload.flows[0].0][0] as i64;
    assert_eq!(changers["rows"][0]["estimate"], -largest);
    assert_eq!(changers["total_change"]["estimate"], 30_000);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_budget_counts_a_trickle_in_full_and_samples_a_torrent_within_bounds() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_setting("threads", Some("0"));
    switch.set_monitor("trickle", "--epoch 1h --budget 3%");
    let trickle = Workload::zipf(2000, 300, 1);
    replay(&switch, "once", &trickle);
    wait_until(|| switch.status("trickle")["packets"] == 2000);
    let answer = switch.json("sketch/top --last 2h -n 100");
    assert_eq!(
        (&answer["counted"], &answer["bounds"]),
        (&"every packet".into(), &"certain".into())
    );
    assert_eq!(Truth::of(&trickle).score(&answer).error, 0.0);
    switch.remove_monitor("trickle");

    let torrent = Workload::zipf(5000, 300, 2);
    switch.replay("loop", capture(&torrent).path(), true);
    switch.set_monitor("budget", "--budget 1%");
    switch.set_monitor("overload", "--heavy-only overload --memory 8KiB");
    wait_until(|| switch.status("budget")["epochs"].as_u64() >= Some(3));
    assert!(switch.status("overload")["shed_packets"].as_u64() > Some(0));
    assert!(switch.status("budget")["cycle_share"].as_f64() > Some(0.0));
    let answer = switch.json("sketch/top --monitor budget --by packets -n 100");
    assert_eq!(
        (&answer["counted"], &answer["bounds"]),
        (&"sampled".into(), &"99%".into())
    );

    // The epoch holds a whole number of loops, and part of one more.
    let (truth, loops) = (
        Truth::of(&torrent),
        answer["packets"].as_u64().unwrap() / 5000,
    );
    let covered = lab::truth::rows(&answer)
        .into_iter()
        .filter(|(flow, [_, lower, upper])| {
            *lower <= truth.flows[flow][0] * (loops + 1) && truth.flows[flow][0] * loops <= *upper
        });
    assert!(covered.count() >= 95);
    let refusal = switch.appctl("sketch/summary --monitor budget");
    assert!(refusal.unwrap_err().contains("--budget"));
}

#[test]
fn the_main_loop_answers_while_a_slow_query_runs() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 100ms");
    switch.replay("loop", capture(&Workload::flood()).path(), true);
    wait_until(|| switch.status("all")["epochs"] == 60);
    let answered_meanwhile = thread::scope(|scope| {
        let slow = scope.spawn(|| switch.json("sketch/sizes --last 1m"));
        let quick = std::iter::repeat_with(|| switch.appctl("version").unwrap());
        quick.take_while(|_| !slow.is_finished()).count()
    });
    assert!(answered_meanwhile >= 4, "{answered_meanwhile}");
}
