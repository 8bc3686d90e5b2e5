//! Monitors of drops and upcalls. The hooks that report them have tests in the real switch.

use serde_json::{Value, json};

use super::allocation::allocator_calls;
use super::counting_threads::{ring, stall, status, with_threads};
use super::*;
use crate::monitor::Options;
use crate::packet::{Event, Point, Reason, RemovedTunnel, Site, port_id};
use crate::query::{QUERIES, QueryArgs, TOP};
use crate::switch::{Lane, run_command};

fn dropped(reason: &str, port: &str, out_port: Option<&str>) -> Event {
    Event {
        at: Point::Drop,
        site: Site {
            port: port_id(port),
            reason: Reason::named(reason).unwrap(),
            out_port: out_port.map_or(0, port_id),
        },
        tunnel: None,
    }
}

fn missed(port: &str) -> Event {
    Event {
        at: Point::Upcall,
        site: Site {
            port: port_id(port),
            ..Site::default()
        },
        tunnel: None,
    }
}

fn udp(dport: u16) -> Vec<u8> {
    Flow::new("10.0.0.1", "10.0.0.2", 17, 5, dport).frame(60)
}

fn report(hook: &mut Hook, count: usize, frame: &[u8], event: &Event) {
    let frames = vec![(frame, frame.len() as u32); count];
    let observe = || (frames.chunks(32)).for_each(|batch| hook.observe_event(batch, event));
    assert_eq!(allocator_calls(observe), 0);
}

fn top(snapshot: &Snapshot, key: &str) -> Value {
    let selection = crate::monitor::Selection {
        key: Some(key.parse().unwrap()),
        ..Default::default()
    };
    let args = QueryArgs::all_above(0.0, Measure::Packets);
    serde_json::to_value(TOP.ask(snapshot, &selection, &args).unwrap()).unwrap()
}

struct Host {
    lane: Lane,
    switch: Switch,
}

impl Host {
    fn new(threads: usize, monitors: &[(&str, &str)]) -> Self {
        let switch = Switch::default();
        switch.enable_events();
        let lane = switch.add_lane(Thread::Pmd(5000));
        for port in ["vm1", "vm2", "eth0", "a, \"b\""] {
            switch.add_port(port);
        }
        let setting = |&(name, options): &(&str, &str)| {
            (format!("sketch-{name}"), format!("{options} --epoch 1h"))
        };
        let mut config = BTreeMap::from_iter(monitors.iter().map(setting));
        config.insert("ovs-sketch-threads".to_owned(), threads.to_string());
        assert_eq!(switch.configure(&config), [""; 0]);
        Self { lane, switch }
    }

    fn report(&mut self, count: usize, frame: &[u8], event: &Event) {
        (self.lane).observe_event(&vec![(frame, frame.len() as u32); count][..], event);
    }

    fn run(&self, words: &str) -> Result<String, String> {
        let words = shlex::split(&format!("sketch/{words} --last 2h")).unwrap();
        run_command(&self.switch, &words)
    }

    fn ask(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json")).unwrap()).unwrap()
    }

    /// Each row as its values in these fields and its size, which must be exact.
    #[track_caller]
    fn rows(&self, words: &str, fields: &[&str]) -> Value {
        let answer = self.ask(words);
        let row = |row: &Value| {
            assert_eq!(row["lower"], row["upper"], "{answer}");
            let values = fields.iter().map(|&field| row["key"][field].clone());
            Value::from_iter(values.chain([row["estimate"].clone()]))
        };
        answer["rows"].as_array().unwrap().iter().map(row).collect()
    }
}

#[test]
fn each_monitor_sees_only_its_point_and_names_the_site() {
    for threads in [0, 1] {
        let monitors = [("all", ""), ("d", "--at drop"), ("u", "--at upcall")];
        let mut host = Host::new(threads, &monitors);
        let ipv6 = Flow::new("2001:db8::1", "2001:db8::2", 6, 1, 23).frame(80);
        (host.lane).observe(&vec![(&udp(80)[..], 60); 100], port_id("vm1"));
        host.report(50, &ipv6, &dropped("pipeline", "vm1", None));
        host.report(40, &udp(80), &dropped("tx_full", "vm1", Some("a, \"b\"")));
        host.report(30, &udp(80), &dropped("tx_full", "eth0", Some("vm2")));
        host.report(2, &[0; 10], &dropped("invalid_packet", "vm2", None));
        host.report(7, &udp(1), &missed("vm2"));
        host.report(3, &udp(2), &missed("vm1"));

        assert_eq!(
            host.rows("top --by packets", &["dport"]),
            json!([[80, 100]])
        );
        assert_eq!(
            host.rows("drops", &["reason", "port", "out_port", "src"]),
            json!([
                ["pipeline", "vm1", null, "2001:db8::1", 50],
                ["tx_full", "vm1", "a, \"b\"", "10.0.0.1", 40],
                ["tx_full", "eth0", "vm2", "10.0.0.1", 30],
            ])
        );
        assert_eq!(
            host.rows("upcalls", &["port"]),
            json!([["vm2", 7], ["vm1", 3]])
        );
        assert_eq!(
            host.rows("drops --key port", &["port"]),
            json!([["vm1", 90], ["eth0", 30], ["vm2", 2]])
        );
        for (filter, packets) in [
            ("reason=TX_FULL", 70),
            ("!reason=pipeline|tx_full", 2),
            ("port=vm1,out_port=none", 50),
            (r#"out_port="a, \"b\""|vm2"#, 70),
        ] {
            let words = format!("flow --monitor d --by packets --filter '{filter}'");
            assert_eq!(host.rows(&words, &[]), json!([[packets]]), "{filter}");
        }
        let text = host.run("drops").unwrap();
        for part in [
            "by reason: tx_full 70, pipeline 50, invalid_packet 2",
            "2 packets are not IP",
        ] {
            assert!(text.contains(part), "{text}");
        }
    }
}

#[test]
fn every_query_works_on_such_monitors() {
    let options = "--key src --distinct dport --sketch elastic,priority,aroma,dbm";
    let [drops, upcalls] = ["drop", "upcall"].map(|at| format!("--at {at} {options}"));
    let mut host = Host::new(1, &[("drops", &drops), ("upcalls", &upcalls)]);
    // One source comes in by two ports, and so has two senders' ids.
    for (dport, port) in (0..60).zip(["vm1", "vm2"].into_iter().cycle()) {
        host.report(2, &udp(dport % 25), &dropped("meter", port, None));
        host.report(2, &udp(dport % 25), &missed(port));
    }
    for monitor in ["drops", "upcalls"] {
        let is_suitable = |query: &&crate::query::Query| {
            !query.compares && (query.at.is_none() || query.name() == monitor)
        };
        for query in QUERIES.iter().filter(is_suitable) {
            let filter = if query.name() == "flow" {
                "src=10.0.0.1"
            } else {
                ""
            };
            let answer = host.ask(&format!("{} {filter} --monitor {monitor}", query.name()));
            assert_eq!(answer["packets"], 120, "{answer}");
        }
        // These are samples, in which two items may meet by chance.
        for (words, truth) in [("spreaders", 25), ("top --sketch aroma --by packets", 120)] {
            let rows = host.ask(&format!("{words} --monitor {monitor}"))["rows"].take();
            assert_eq!(rows[0]["key"], json!({"src": "10.0.0.1"}));
            assert!(
                rows[0]["estimate"].as_u64().unwrap().abs_diff(truth) <= 5,
                "{rows}"
            );
        }
    }
}

#[test]
fn a_monitors_filter_takes_the_site_and_a_removed_tunnel_gives_its_vni() {
    for threads in [0, 1] {
        let options = "--at drop --inner --filter reason=meter,port=eth0";
        let mut host = Host::new(threads, &[("d", options)]);
        let tunnel = Some(RemovedTunnel {
            src: 1,
            dst: 2,
            udp_port: 6081,
            vni: 7,
            option: [0; 8],
        });
        for (reason, port) in [("meter", "eth0"), ("meter", "vm1"), ("qos", "eth0")] {
            host.report(
                4,
                &udp(53),
                &Event {
                    tunnel,
                    ..dropped(reason, port, None)
                },
            );
        }
        assert_eq!(host.rows("drops", &["vni", "dport"]), json!([[7, 53, 4]]));
        assert_eq!(host.ask("drops")["reasons"]["meter"]["packets"], 8);
    }
}

#[test]
fn a_full_ring_samples_drops_and_leaves_room_for_received_packets() {
    const MANY: u64 = 1_000_000;
    for options in ["--at drop", "--at drop --key dst,dport --distinct src"] {
        let (mut registry, mut hook) = with_threads(1, &[("m", options), ("n", "")]);
        let ring = ring(&registry);
        let stalled = stall(&ring);
        for _ in 0..100 {
            report(
                &mut hook,
                MANY as usize / 100,
                &udp(1),
                &dropped("pipeline", "a", None),
            );
            report(&mut hook, 1001, &udp(2), &dropped("meter", "a", None));
        }
        send(&mut hook, 100_000);
        drop(stalled);

        let snapshot = read(&mut registry, ALL, START + 1);
        let by_reason = top(&snapshot, "reason");
        assert_eq!(
            by_reason["rows"],
            json!([
                {"key": {"reason": "pipeline"}, "estimate": MANY, "lower": MANY, "upper": MANY},
                {"key": {"reason": "meter"}, "estimate": 100_100, "lower": 100_100, "upper": 100_100},
            ])
        );
        let by_port = top(&snapshot, "dport");
        for (row, truth) in by_port["rows"]
            .as_array()
            .unwrap()
            .iter()
            .zip([MANY, 100_100])
        {
            // The shards of a switch draw their own seeds, so allow for more than the 99%.
            let [lower, upper] = ["lower", "upper"].map(|bound| row[bound].as_u64().unwrap());
            let slack = (upper - lower) / 2;
            assert!(
                lower < upper && lower <= truth + slack && truth <= upper + slack,
                "{row}"
            );
        }
        assert!(
            by_port["notes"]
                .to_string()
                .contains("kept the flows of only some")
        );
        let counts = snapshot.header.counts;
        let passed_over = counts.skipped_packets + counts.lost_at_most(Measure::Packets);
        let by_the_pmd = status(&mut registry, START + 1).counted_by_pmds.packets;
        assert!(by_the_pmd > 900_000 && by_the_pmd - passed_over < 25_000);

        let received = registry.report(START + 1).remove(1).status.unwrap();
        assert_eq!(
            [received.totals.packets, received.counted_by_pmds.packets],
            [100_000, 0]
        );
    }
}

#[test]
fn a_stalled_thread_is_taken_to_hold_only_each_monitors_own_packets() {
    let (mut registry, mut hook) = with_threads(1, &[("m", "--at drop"), ("n", "")]);
    let ring = ring(&registry);
    let stalled = stall(&ring);
    report(&mut hook, 5, &udp(1), &dropped("meter", "a", None));
    send(&mut hook, 70);
    let reports = registry.report(START + SECOND);
    let totals = reports
        .iter()
        .map(|it| it.status.as_ref().unwrap().totals.packets);
    assert_eq!(Vec::from_iter(totals), [5, 70]);
    drop(stalled);
    let status = status(&mut registry, START + SECOND + 1);
    assert_eq!(
        [status.totals.packets, status.reasons.sum().packets],
        [5, 5]
    );
}

#[test]
fn names_of_ports_outlast_compaction() {
    let (mut registry, mut hook) =
        with_threads(0, &[("m", "--at drop --memory 1MiB --snapshot-size 8KiB")]);
    registry.datapath.port_names = ["in", "out"].map(|it| (port_id(it), it.to_owned())).into();
    for dport in 0..3000 {
        report(
            &mut hook,
            1,
            &udp(dport),
            &dropped("mtu", "in", Some("out")),
        );
    }
    registry.tick(START + SECOND);
    registry.tick(START + 2 * SECOND);
    assert!(status(&mut registry, START + 2 * SECOND).compacted_epochs > 0);
    let answer = top(
        &read(&mut registry, ALL, START + 2 * SECOND),
        "port,out_port",
    );
    assert_eq!(
        answer["rows"][0]["key"],
        json!({"port": "in", "out_port": "out"})
    );
}

#[test]
fn what_cannot_work_is_refused_with_the_cause() {
    for (options, cause) in [
        ("--key reason", "needs --at drop"),
        ("--at upcall --filter out_port=a", "needs --at drop"),
        ("--at drop --key vm", "needs --tenants"),
        (
            "--at drop --filter reason=metre",
            "the reasons are pipeline,",
        ),
        ("--at drop --mode daemon", "needs --mode inline or sampled"),
        (
            "--at upcall --mode forward --output-port a",
            "needs --mode inline",
        ),
        ("--at drop --budget 1%", "takes no --budget"),
        ("--at drop --transit a", "takes no --transit"),
        (
            "--at drop --sketch deltoid",
            "--at drop works with --sketch elastic",
        ),
    ] {
        let error = Options::parse(options).unwrap_err();
        assert!(error.contains(cause), "{options}: {error}");
    }
    let refusals = configure(
        &mut MonitorRegistry::default(),
        &[("m", "--at drop")],
        START,
    );
    assert!(
        refusals[0].contains("built with events.patch"),
        "{refusals:?}"
    );

    let host = Host::new(
        0,
        &[
            ("t", "--tenants"),
            ("u", "--at upcall"),
            ("v", "--at upcall"),
        ],
    );
    for (words, cause) in [
        ("drops", "no monitor has --at drop; start one"),
        ("drops --monitor t", "this one has --at receive"),
        ("upcalls", r#"choose with --monitor: "u", "v""#),
        ("top --key reason", "needs a monitor with --at drop"),
        (
            "upcalls --monitor u --key network",
            "needs a monitor with --tenants",
        ),
    ] {
        let error = host.run(words).unwrap_err();
        assert!(
            error.contains(cause) && !error.contains("\"t\","),
            "{words}: {error}"
        );
    }
}
