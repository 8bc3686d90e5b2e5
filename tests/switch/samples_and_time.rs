//! Questions that rest on samples and on time.

use std::time::{Duration, SystemTime};

use lab::switch::wait_until;
use lab::truth::size;
use lab::{Switch, Workload};
use serde_json::json;

use super::{capture, replay, turn};

#[test]
fn any_key_and_filter_afterwards_and_a_floods_victim() {
    let workload = Workload::zipf(90_000, 300, 1).with_flood(2);
    let _turn = turn();
    let switch = Switch::start();
    // Even half of the flood is too much to know exactly, wherever an epoch's edge cuts it.
    switch.set_monitor("all", "--epoch 200ms --history 600 --memory 2MiB");
    switch.set_monitor("victims", "--key dst,port --distinct src --epoch 1h");
    replay(&switch, "source", &workload);
    wait_until(|| switch.status("all")["packets"] == 90_000);

    let flood = switch.json("sketch/top --monitor all --key src/16 --filter udp,dst=192.0.2.0/24 --by packets --last 2m");
    assert_eq!(
        (&flood["rows"][0]["key"], &flood["bounds"]),
        (&json!({"src": "198.18.0.0/16"}), &json!("99%"))
    );
    assert!(
        size(&flood["rows"][0])[0].abs_diff(45_000) < 2000,
        "{flood}"
    );

    let sources = workload.flows[300..].iter().map(|flow| flow.0.src);
    let sources = std::collections::HashSet::<_>::from_iter(sources).len() as u64;
    let victim = &switch.json("sketch/spreaders --monitor victims --last 2h")["rows"][0];
    assert_eq!(victim["key"], json!({"dst": "192.0.2.1", "port": "source"}));
    assert!(size(victim)[0].abs_diff(sources) < sources / 20, "{victim}");
    // Without --last, a query needs a complete epoch.
    wait_until(|| switch.status("all")["epochs"] != 0);
    for (command, cause) in [
        ("spreaders", "--sketch aroma --key dst --distinct src"),
        ("bursts", "--sketch dbm"),
        ("top --distinct src", "spreaders"),
    ] {
        assert!(
            switch
                .appctl(&format!("sketch/{command} --monitor all"))
                .unwrap_err()
                .contains(cause)
        );
    }
}

#[test]
fn a_flow_fades_with_its_half_life() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("smooth", "--half-life 1s");
    replay(&switch, "source", &Workload::zipf(20_000, 1, 1));
    wait_until(|| {
        switch
            .appctl("sketch/top --json")
            .is_ok_and(|it| it.contains("\"packets\":20000"))
    });
    let ask = || {
        let answer = switch.json("sketch/top --by packets");
        assert_eq!(
            (&answer["packets"], &answer["decayed"]["half_life_seconds"]),
            (&json!(20_000), &json!(1.0))
        );
        (
            answer["seconds"].as_f64().unwrap(),
            size(&answer["rows"][0])[0] as f64,
        )
    };
    let before = ask();
    wait_until(|| ask().0 > before.0 + 1.0);
    let after = ask();
    assert!(
        (after.1 - before.1 * (before.0 - after.0).exp2()).abs() < 2.0,
        "{before:?} {after:?}"
    );
    assert_eq!(
        switch.json("sketch/top --by packets --last 1m")["rows"][0]["estimate"],
        20_000
    );
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_burst_is_dated_by_the_wall_clock() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("bursts", "--sketch dbm --epoch 1h");
    let (file, before) = (capture(&Workload::zipf(3000, 10, 1)), SystemTime::now());
    switch.replay("source", file.path(), false);
    wait_until(|| switch.received("source").0 == 3000);
    let row = &switch.json("sketch/bursts --last 2h --by packets --window 1m")["rows"][0];
    let start = humantime::parse_rfc3339(row["start"].as_str().unwrap()).unwrap();
    assert!(before - Duration::from_millis(10) <= start && start <= SystemTime::now());
    assert_eq!(size(row), [3000; 3]);
    let short = switch.json("sketch/bursts --last 2h --by packets --window 100us");
    assert!((1..3000).contains(&size(&short["rows"][0])[0]));
}
