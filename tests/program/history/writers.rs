//! The history that daemons and collectors keep in a directory.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use lab::snapshot::Snapshot;
use lab::switch::wait_until;
use rand::RngExt;
use serde_json::json;

use super::{Epochs, MIDNIGHT, files, packets_in, range, seconds_of, steps, stored};
use crate::fleet::assert_missing;
use crate::{Scratch, says};

#[test]
fn killing_the_daemon_during_rollups_changes_no_total() {
    let (scratch, epochs) = stored([]);
    let (mut rng, mut withheld, mut packets) = (lab::rng(1), Vec::new(), 0);
    let (store, mut interrupted) = (scratch.path("store"), 0);
    for round in 0..25 {
        let fresh = MIDNIGHT + 200 * round..MIDNIGHT + 200 * (round + 1);
        let (late, mut seconds): (Vec<_>, Vec<_>) = fresh.partition(|_| rng.random_ratio(1, 20));
        seconds.extend(withheld.extract_if(.., |_| rng.random_ratio(1, 3)));
        withheld.extend(late);
        packets += packets_in(seconds.iter().copied());
        epochs.put(&store, seconds);

        let (folder, words) = (
            store.join("rollups"),
            "ovs-sketch daemon --store store --keep-size 150KB",
        );
        let changed = || fs::metadata(&folder).and_then(|it| it.modified()).ok();
        let (before, daemon) = (changed(), scratch.start(words));
        // Its first roll-up is the sign that it is at work.
        while changed() == before {
            sleep(Duration::from_micros(200));
            assert!(!daemon.log().contains("error:"), "{}", daemon.log());
        }
        sleep(Duration::from_micros(1 << rng.random_range(8..19)));
        drop(daemon);
        interrupted += u32::from(scratch.json("info store")["bytes"].as_u64() > Some(150_000));
        assert_eq!(
            scratch.json("top store")["packets"],
            packets,
            "round {round}"
        );
    }
    assert!(interrupted >= 5, "{interrupted}");
    let _daemon = scratch.start("ovs-sketch daemon --store store --keep-size 150KB");
    scratch.eventually("info store", |it| it["bytes"].as_u64() <= Some(150_000));
    assert_eq!(scratch.json("top store")["packets"], packets);
}

#[test]
fn hosts_that_come_late_join_the_collectors_rollups_once() {
    let (scratch, time) = (Scratch::new(), MIDNIGHT..MIDNIGHT + 120);
    let (epochs, store) = (Epochs::new(&scratch, ""), scratch.path("store"));
    let arrive = |host: &str| {
        time.clone()
            .for_each(|second| drop(epochs.on(host, second).share(&store)))
    };
    let wait_for = |hosts: u64| {
        // The hosts' own epochs would answer if no merged one did.
        scratch.eventually("info store", |it| steps(it, true).contains_key(&600));
        scratch.eventually("top store", |it| {
            assert!(
                it["packets"].as_u64() <= Some(hosts * packets_in(time.clone())),
                "{it}"
            );
            it["packets"] == hosts * packets_in(time.clone())
        })
    };
    arrive("a");
    epochs.on("b", time.start).share(&store);
    let collector = scratch.start("ovs-sketch collector --store store");
    scratch.eventually("info store", |it| {
        steps(it, true).get(&1) == Some(&120) && steps(it, true).contains_key(&600)
    });
    assert_missing(&scratch.json("top store"), &[("b", "no snapshot")]);
    arrive("b");
    wait_for(2);
    scratch.eventually("top store", |it| it["missing_hosts"] == json!([]));
    collector.stop();

    // Without half of the epochs, the roll-ups cannot be made afresh.
    let merged = store.join("merged");
    scratch.text("compact store");
    let collector = scratch.start("ovs-sketch collector --store store --keep-size 100KB");
    wait_until(|| files(&merged).len() < 60);
    arrive("c");
    wait_for(3);
    collector.stop();

    // A new collector merges every epoch that the hosts have once more.
    arrive("d");
    let _collector = scratch.start("ovs-sketch collector --store store --keep-size 20KB");
    wait_for(4);
    scratch.eventually("info store", |it| {
        steps(it, true).get(&1).is_none_or(|&epochs| epochs < 20)
    });
    assert_eq!(wait_for(4)["hosts"], json!(["a", "b", "c", "d"]));
    assert_eq!(
        scratch.json("top store --host c")["packets"],
        packets_in(time)
    );
}

#[test]
fn the_first_releases_merged_epochs_roll_up_and_are_not_counted_again() {
    let (scratch, time) = (Scratch::new(), MIDNIGHT..MIDNIGHT + 20);
    let (epochs, store) = (Epochs::new(&scratch, ""), scratch.path("store"));
    time.clone()
        .for_each(|second| drop(epochs.on("a", second).share(&store)));
    let merge_all = || {
        let collector = scratch.start("ovs-sketch collector --store store");
        wait_until(|| files(&store.join("merged")).len() == 20);
        collector.stop();
    };
    merge_all();
    let _ = fs::remove_dir_all(store.join("merged/rollups"));
    for file in files(&store.join("merged")) {
        let mut epoch = Snapshot::read(&file).remove(0);
        epoch.header["members"]["a"]
            .as_object_mut()
            .unwrap()
            .remove("runs")
            .unwrap();
        fs::write(file, epoch.bytes()).unwrap();
    }
    scratch.text("compact store");
    (files(&store.join("merged")).into_iter()).for_each(|file| fs::remove_file(file).unwrap());
    merge_all();
    scratch.text("compact store");
    assert_eq!(scratch.json("top store")["packets"], packets_in(time));
}

#[test]
fn the_epochs_near_an_alert_outlast_the_others() {
    let (scratch, _) = stored(MIDNIGHT..MIDNIGHT + 1200);
    fs::create_dir(scratch.path("store/alerts")).unwrap();
    let alert = format!(
        "store/alerts/{:020}-00000000.json",
        (MIDNIGHT + 105) * 1_000_000_000
    );
    fs::write(scratch.path(&alert), "{}").unwrap();
    scratch.text("compact store --keep-size 600KB");
    let [near, far] = [100..110, 203..207].map(|it| MIDNIGHT + it.start + 1..MIDNIGHT + it.end - 1);
    let answer = scratch.json(&format!("top store {}", range(&near)));
    assert_eq!(
        (seconds_of(&answer), &answer["notes"]),
        (near.clone(), &json!([]))
    );
    assert_eq!(answer["packets"], packets_in(near));
    assert!(says(
        &scratch.json(&format!("top store {}", range(&far))),
        "had to widen"
    ));
}
