//! `--half-life` and `bursts`.

use std::time::Duration;

use lab::Workload;
use lab::truth::{outside_data, rows, size};
use lab::workload::START;
use rand::RngExt;
use serde_json::json;

use super::{Scratch, dns, read_capture, web};

#[test]
fn a_half_life_agrees_with_decaying_every_packet() {
    let (scratch, mut rng) = (Scratch::new(), lab::rng(1));
    // A large flow stops after 30 s, a smaller one goes on, and there is a pause.
    let times = (0..6000)
        .map(|at| at * 10)
        .filter(|ms| !(40_000..45_000).contains(ms));
    let packets: Vec<_> = (times
        .flat_map(|ms| [(ms, web(), rng.random_range(1000..1500)), (ms, dns(), 300)]))
    .filter(|(ms, flow, _)| *flow == dns() || *ms < 30_000)
    .collect();
    scratch.capture("it", &packets);
    scratch.text("record it --epoch 500ms --output epochs");
    assert_eq!(scratch.json("top it")["rows"][0]["key"]["proto"], 6);
    for from in ["it", "epochs", "it --sketch priority"] {
        let answer = scratch.json(&format!("top {from} --half-life 5s"));
        assert_eq!(
            (&answer["rows"][0]["key"]["proto"], &answer["packets"]),
            (&json!(17), &json!(packets.len()))
        );
        for flow in [web(), dns()] {
            let decayed = packets.iter().filter(|it| it.1 == flow);
            let decayed: f64 = decayed
                .map(|it| f64::from(it.2) * ((it.0 as f64 - 59_990.0) / 5000.0).exp2())
                .sum();
            assert!(
                (rows(&answer)[&flow][0] as f64 / decayed - 1.0).abs() < 0.003,
                "{answer}"
            );
        }
    }
    // A steady flow shows its true rate.
    scratch.capture(
        "steady",
        &Vec::from_iter((0..3000).map(|ms| (ms, dns(), 125))),
    );
    assert!(
        scratch
            .text("top steady --half-life 1s")
            .contains("1.00 Mbit/s  100.0%")
    );
    assert!(
        scratch
            .text("top it --half-life 5s --last 10s")
            .contains("nothing decays")
    );
    scratch.text("record it --output one");
    assert!(
        scratch
            .text("top one --half-life 5s")
            .contains("shorter --epoch")
    );
    scratch.text("record it --sketch elastic --output plain");
    scratch.assert_fails("top plain --half-life 5s", "--sketch priority");
}

#[test]
fn decay_stays_finite_over_decades_and_within_bounds_under_a_flood() {
    let scratch = Scratch::new();
    scratch.capture(
        "decades",
        &[(0, web(), 1500), (2_000_000_000_000, dns(), 100)],
    );
    let answer = scratch.json("top decades --half-life 10ms");
    assert_eq!(rows(&answer), [(dns(), [100; 3])].into());

    let burst = (0..5000)
        .map(|_| (0, web(), 1500))
        .chain([(8000, dns(), 100)]);
    scratch.capture("burst", &Vec::from_iter(burst));
    let answer = scratch.json("top burst --mode sampled --epsilon 0.3 --half-life 1s");
    assert_eq!(
        (&answer["counted"], &answer["bounds"]),
        (&json!("sampled"), &json!("99%"))
    );

    let flood = Workload::zipf(200_000, 2000, 1).with_flood(2);
    scratch.workload("flood", &flood);
    let decayed: f64 = (0..100_000)
        .map(|at| ((f64::from(2 * at) - 199_999.0) / 100_000.0).exp2())
        .sum();
    let answer = scratch.json("prefixes flood --half-life 100ms --by packets");
    let [_, lower, upper] = size(&answer["rows"][0]);
    assert_eq!(answer["rows"][0]["key"]["src"], "198.18.0.0/16");
    assert!(
        (lower..=upper).contains(&(decayed as u64)) && upper - lower < lower / 5,
        "{answer}"
    );
}

#[test]
fn a_millisecond_burst_is_found_in_a_calm_minute() {
    let scratch = Scratch::new();
    let calm = (0..120_000).map(|at| (at * 500, web(), 200));
    let mut packets: Vec<_> = calm
        .chain((0..50).map(|at| (41_234_300 + at * 20, dns(), 1000)))
        .collect();
    packets.sort();
    scratch.frames(
        "it",
        packets.iter().map(|(us, flow, length)| {
            (START + Duration::from_micros(*us), flow.frame(60), *length)
        }),
    );
    scratch.text("record it --sketch elastic,dbm --epoch 1s --snapshot-size 4KB --mode sampled --epsilon 0.5 --output small");
    for from in ["it", "it --memory 16KiB", "small", "small --last 30s"] {
        let answer = scratch.json(&format!("bursts {from}"));
        assert_eq!(
            answer["rows"][0]["start"], "2023-11-14T22:14:01.234300Z",
            "{from}"
        );
        assert_eq!(size(&answer["rows"][0]), [50_400; 3]);
        assert!((answer["mean"].as_f64().unwrap() - 401.0).abs() < 2.0);
    }
    let udp = scratch.json("bursts it --filter udp --window 200us --by packets --threshold 10");
    assert_eq!(
        udp["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(size)
            .collect::<Vec<_>>(),
        [[10; 3]; 5]
    );
    assert!(scratch.text("bursts it").contains("403 Mbit/s"));
    scratch.text("record it --output default");
    for (words, cause) in [
        ("bursts default", "--sketch dbm"),
        ("bursts small --filter udp", "--filter udp"),
        ("bursts it --window 150us", "100us"),
        ("bursts it --key src", "--key"),
        ("top it --window 1s", "--last"),
    ] {
        scratch.assert_fails(words, cause);
    }
    scratch.capture("empty", &[]);
    assert!(scratch.text("bursts empty").contains("No bursts"));
}

#[test]
fn the_bursts_of_datacenter_at_every_scale() {
    let Some(trace) = outside_data("traces/datacenter.pcap.zst") else {
        return;
    };
    let scratch = Scratch::new();
    std::os::unix::fs::symlink(&trace, scratch.path("trace")).unwrap();
    scratch.text("record trace --sketch dbm --output it");
    let mut ticks: Vec<_> = read_capture(&trace)
        .iter()
        .map(|it| (it.0.as_micros() as u64 / 100, u64::from(it.2)))
        .collect();
    ticks.sort_unstable();
    let before = Vec::from_iter([0].into_iter().chain(ticks.iter().scan(0, |sum, it| {
        *sum += it.1;
        Some(*sum)
    })));
    let before = |tick| before[ticks.partition_point(|it| it.0 < tick)];
    for ms in [1, 10, 1000] {
        let sum = |start| before(start + 10 * ms) - before(start);
        let answer = scratch.json(&format!("bursts it --window {ms}ms"));
        for row in answer["rows"].as_array().unwrap() {
            let start = humantime::parse_rfc3339(row["start"].as_str().unwrap()).unwrap();
            let truth = sum(start
                .duration_since(std::time::UNIX_EPOCH)
                .unwrap()
                .as_micros() as u64
                / 100);
            assert!((size(row)[1]..=size(row)[2]).contains(&truth));
        }
        let (found, busiest) = (
            size(&answer["rows"][0])[0],
            ticks.iter().map(|it| sum(it.0)).max().unwrap(),
        );
        println!("datacenter's busiest {ms} ms: {found} of {busiest} bytes");
        assert!(found.abs_diff(busiest) < busiest / 20);
    }
}
