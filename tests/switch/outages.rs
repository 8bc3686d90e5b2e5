//! Either side dies, stalls or goes mad, and the other carries on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use lab::daemon::Store;
use lab::switch::wait_until;
use lab::truth::totals;
use lab::{Switch, Truth, Workload};
use rand::RngExt;
use serde_json::Value;

use super::daemon::{paths, store};
use super::{replay, turn};

const OPTIONS: &str = "--mode daemon --epoch 200ms --history 1000 --memory 256KiB";

fn has_note(answer: &Value, text: &str) -> bool {
    answer["notes"].to_string().contains(text)
}

/// Waits until so many more packets have taken a path: 0 is the normal one, and 1 the fast.
fn wait_for_more(switch: &Switch, path: usize) {
    let packets = || paths(&switch.status("all"))[path][0];
    let before = packets();
    wait_until(|| packets() > before + 600_000);
}

#[test]
fn a_daemon_that_is_stopped_or_killed_costs_at_most_one_epochs_detail() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", OPTIONS);
    switch.replay_for_ever(&Workload::switch());
    wait_for_more(&switch, 1);
    let alone = switch.json("sketch/top --last 1h");
    assert!(has_note(&alone, "no daemon") && alone["rows"][0]["lower"].as_u64() > Some(1_000_000));

    let store = store(&switch);
    let daemon = store.attach(&switch, "");
    let other = Store {
        path: switch.run_directory().join("other"),
        ..store
    };
    assert_eq!(other.start(&switch, &[], "").wait().code(), Some(1));
    assert!(daemon.log().contains("another daemon serves"));
    wait_for_more(&switch, 0);
    daemon.signal("STOP");
    wait_for_more(&switch, 1);
    daemon.signal("CONT");
    wait_for_more(&switch, 0);
    assert_eq!(paths(&store.ask("top").unwrap())[2], [0; 2]);

    drop(daemon);
    wait_for_more(&switch, 1);
    let daemon = store.attach(&switch, "");
    wait_for_more(&switch, 0);
    let counters = switch.final_counters("source");
    daemon.stop();

    let answer = store.ask("top").unwrap();
    let [normal, fast, lost] = paths(&answer);
    assert_eq!([0, 1].map(|at| normal[at] + fast[at] + lost[at]), counters);
    assert_eq!(totals(&answer)[..2], counters);
    assert_eq!(has_note(&answer, "is lost"), lost[0] > 0);
    let lost_some = |path| paths(&Store { path, ..store }.ask("top").unwrap())[2][0] > 0;
    assert!(
        store
            .files()
            .into_iter()
            .map(lost_some)
            .filter(|&it| it)
            .count()
            <= 1
    );
}

#[test]
fn the_switch_may_crash_and_either_may_start_first() {
    let (workload, _turn) = (Workload::zipf(20_000, 500, 1), turn());
    let switch = Switch::start();
    let store = store(&switch);
    let daemon = store.start(&switch, &[], "");
    wait_until(|| daemon.log().contains("waiting for a switch"));
    switch.set_monitor("all", "--mode daemon --epoch 1h");
    wait_until(|| switch.json("sketch/show")["store"].is_string());
    replay(&switch, "first", &workload);
    switch.vsctl("del-port first");
    switch.crash();
    wait_until(|| store.ask("top").is_ok_and(|it| it["packets"] == 20_000));
    let answer = store.ask("top").unwrap();
    assert!(has_note(&answer, "never reported") && answer["estimated"][0] == "packets");
    assert_eq!(Truth::of(&workload).score(&answer).error, 0.0);

    switch.restart();
    wait_until(|| switch.json("sketch/show")["store"].is_string());
    replay(&switch, "second", &workload);
    switch.vsctl("del-port second");
    daemon.stop();
    assert!(has_note(&store.ask("top").unwrap(), "no snapshots for"));

    // What a killed daemon had counted is lost, and the bounds allow for it.
    let daemon = store.attach(&switch, "");
    replay(&switch, "third", &workload);
    let tail = |ring: &_| {
        let (file, mut words) = (File::open(ring).unwrap(), [[0; 8]; 2]);
        (0..2).for_each(|at| file.read_exact_at(&mut words[at], 128 << at).unwrap());
        words[0] == words[1]
    };
    // Asking makes the switch pass on what its counting thread has not yet.
    switch.status("all");
    wait_until(|| switch.rings().iter().all(tail));
    drop(daemon);
    store.attach(&switch, "").stop();
    let answer = store.ask("top --by packets").unwrap();
    assert_eq!(paths(&answer).map(|it| it[0]), [40_000, 0, 20_000]);
    let largest = 3 * Truth::of(&workload).flows[&workload.flows[0].0][0];
    assert!(
        has_note(&answer, "20,000 packets is lost")
            && answer["rows"][0]["upper"].as_u64() >= Some(largest)
    );
}

#[test]
fn garbage_in_the_rings_harms_neither_side_and_makes_up_no_flow() {
    let (workload, _turn) = (Workload::zipf(100_000, 50, 1), turn());
    let switch = Switch::start();
    switch.set_monitor("all", OPTIONS);
    let store = store(&switch);
    let daemon = store.attach(&switch, "");
    switch.replay_for_ever(&workload);
    let mut rng = lab::rng(1);
    for ring in (0..5).flat_map(|_| switch.rings()) {
        let ring = File::options().write(true).open(ring).unwrap();
        assert!(ring.set_len(0).is_err());
        let garbage: Vec<u8> = (0..ring.metadata().unwrap().len())
            .map(|_| rng.random())
            .collect();
        ring.write_all_at(&garbage, 0).unwrap();
        wait_for_more(&switch, 0);
    }
    let counters = switch.final_counters("source");
    wait_until(|| daemon.log().contains("held garbage"));
    daemon.stop();
    let answer = store.ask("top -n 100").unwrap();
    assert_eq!(totals(&answer)[..2], counters);
    let truth = Truth::of(&workload);
    assert!(
        lab::truth::rows(&answer)
            .keys()
            .all(|flow| truth.flows.contains_key(flow))
    );
    assert!(paths(&answer)[0][0] > counters[0] / 10);
}

#[test]
fn a_disk_that_is_full_for_a_while_loses_nothing() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 200ms --memory 4KiB");
    let store = store(&switch);
    fs::create_dir(&store.path).unwrap();
    let mount = "mount -t tmpfs -o size=1m disk \"$3\" && exec \"$0\" \"$@\"";
    let daemon = store.start(
        &switch,
        &["unshare", "--map-root-user", "--mount", "sh", "-c", mount],
        "",
    );
    let path = daemon
        .proc()
        .join("root")
        .join(store.path.strip_prefix("/").unwrap());
    let store = Store { path, ..store };
    wait_until(|| store.files().len() >= 3);
    let (before, filler) = (store.files(), store.path.join(".filler"));
    assert!(fs::write(&filler, vec![0; 1 << 20]).is_err());
    wait_until(|| daemon.log().contains("No space left"));
    assert!(store.files().starts_with(&before));
    assert!(!has_note(&store.ask("top").unwrap(), "left out"));

    wait_until(|| switch.appctl("sketch/show").unwrap().contains("behind"));
    wait_until(|| has_note(&store.ask("top --last 1s").unwrap(), "not the present"));

    fs::remove_file(filler).unwrap();
    wait_until(|| daemon.log().contains("storing again"));
    assert!(!has_note(&store.ask("top").unwrap(), "no snapshots for"));
}

#[test]
fn running_epochs_reach_the_store_when_asked_for_removed_or_at_exit() {
    let (workload, _turn) = (Workload::zipf(5000, 500, 1), turn());
    let switch = Switch::start();
    for (name, mode) in [
        ("asked", "daemon"),
        ("removed", "inline"),
        ("last", "inline"),
    ] {
        switch.set_monitor(name, &format!("--mode {mode} --epoch 1h"));
    }
    let store = store(&switch);
    let is_stored = |name| {
        store
            .ask(&format!("top --monitor {name}"))
            .is_ok_and(|it| it["packets"] == 5000)
    };
    drop(store.attach(&switch, ""));
    wait_until(|| switch.json("sketch/show")["store"].is_null());
    replay(&switch, "source", &workload);
    switch.remove_monitor("removed");
    let _daemon = store.attach(&switch, "");
    wait_until(|| is_stored("removed"));
    let answer = switch.json("sketch/top --monitor asked --last 1s");
    assert_eq!(answer["packets"], 5000);
    wait_until(|| is_stored("asked"));
    switch.signal("TERM");
    wait_until(|| is_stored("last"));
}
