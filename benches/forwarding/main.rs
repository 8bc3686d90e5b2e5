//! What measurement costs a real switch: the share of forwarding kept, and the time of our threads.
//!
//! One switch forwards a looped workload throughout. Each row's window lies between two with no
//! measurement, and is compared with their mean. A number among the arguments sets the rounds. Any
//! other is a row's name, or one of the groups `main`, `more` and `conntrack`.

mod rows;

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use lab::Switch;
use lab::Workload;
use lab::daemon::Store;
use lab::forwarding::rate_over;
use lab::paired::Spread;
use rows::{MAIN, MORE, Row, Tool, Traffic};

const ROUNDS: usize = 21;
/// Any such window holds every phase of an epoch once, and the work of closing one.
const EPOCH: Duration = Duration::from_secs(1);
const BASELINE: Duration = Duration::from_millis(400);
const SETTLE: Duration = Duration::from_millis(60);
/// Lets the switch revalidate its flows.
const REVALIDATION: Duration = Duration::from_millis(300);
/// `scripts/bench` builds it.
const PROGRAM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/release/ovs-sketch");

/// One window with measurement.
#[derive(Default)]
struct Window {
    packets_per_second: f64,
    /// The shares of a core that the counting thread, and the one that ends epochs, used.
    counting: f64,
    closing: f64,
    /// The packets that the first monitor saw, and those of them that the PMD counted.
    packets: f64,
    by_the_pmd: f64,
}

struct Bench {
    switch: Switch,
    capture: PathBuf,
}

impl Bench {
    fn start(traffic: Traffic, conntrack: bool) -> Self {
        let switch = Switch::start_locked("ovs");
        switch.add_sink("vnf");
        switch.add_flow("ipv6,ipv6_dst=::/1,actions=output:sink");
        switch.add_flow("ipv6,ipv6_dst=8000::/1,actions=dec_ttl,output:sink");
        for ip in ["ip", "ipv6"].into_iter().filter(|_| conntrack) {
            switch.add_flow(&format!("priority=50000,{ip},actions=ct(table=1)"));
            switch.add_flow(&format!(
                "table=1,{ip},ct_state=+trk+new,actions=ct(commit),output:sink"
            ));
            switch.add_flow(&format!(
                "table=1,{ip},ct_state=+trk-new,actions=output:sink"
            ));
        }
        let capture = switch.run_directory().join("source.pcap");
        match traffic {
            Traffic::Switch => Workload::switch().write(&capture, usize::MAX),
            Traffic::Ipv6 => Workload::switch().in_ipv6().write(&capture, usize::MAX),
            Traffic::Vlan => {
                Workload::switch().write_tagged(&capture, usize::MAX, &[0x81, 0, 0, 7])
            }
            Traffic::Geneve => Workload::switch().write_in_geneve(&capture),
            Traffic::Flood => Workload::flood().write(&capture, usize::MAX),
            Traffic::Colliding => Workload::flood().colliding().write(&capture, usize::MAX),
        }
        Self { switch, capture }
    }

    fn with_monitors<T>(&self, monitors: &[&str], work: impl FnOnce() -> T) -> T {
        let names = Vec::from_iter((0..monitors.len()).map(|number| format!("m{number}")));
        for (name, options) in names.iter().zip(monitors) {
            self.switch.set_monitor(name, options);
        }
        let result = work();
        names
            .iter()
            .for_each(|name| self.switch.remove_monitor(name));
        result
    }

    /// Runs `work` while the tool is on.
    fn with<T>(&self, tool: &Tool, work: impl FnOnce() -> T) -> T {
        let switch = &self.switch;
        match *tool {
            Tool::Monitors(monitors) => self.with_monitors(monitors, work),
            Tool::OnThePmd(monitors) => {
                switch.set_setting("threads", Some("0"));
                let result = self.with_monitors(monitors, work);
                switch.set_setting("threads", None);
                result
            }
            Tool::WithDaemon(monitors) => self.with_monitors(monitors, || {
                let on_its_core = ["taskset", "--cpu-list", "0"];
                let _daemon =
                    Store::beside(switch, PROGRAM).start(switch, &on_its_core, "--keep-size 100MB");
                lab::switch::wait_until(|| switch.json("sketch/show")["store"].is_string());
                work()
            }),
            Tool::Sflow(one_in) => {
                switch.start_sflow(one_in);
                sleep(REVALIDATION);
                let result = work();
                assert!(switch.appctl("dpctl/dump-flows").unwrap().contains("sFlow"));
                switch.vsctl("clear Bridge br0 sflow");
                sleep(REVALIDATION);
                result
            }
            Tool::Mirror => {
                let change = |words| {
                    switch.vsctl(words);
                    // OVS 3.1 leaves its cached flows as they are when a mirror changes.
                    switch.appctl("revalidator/purge").unwrap();
                    sleep(REVALIDATION);
                };
                change(
                    "-- --id=@p get Port vnf -- --id=@m create Mirror name=all select_all=true output_port=@p \
                     -- set Bridge br0 mirrors=@m",
                );
                let (before, result) = (switch.sent("vnf"), work());
                assert!(switch.sent("vnf") > before);
                change("clear Bridge br0 mirrors");
                result
            }
        }
    }

    fn window(&self, row: &Row) -> Window {
        let switch = &self.switch;
        self.with(&row.tool, || {
            sleep(SETTLE);
            if row.samples() {
                // A monitor's first epoch is short, and would sample more than later ones do.
                lab::forwarding::wait_for_an_epoch_edge();
            }
            let times = || ["sketch_count", "sketch_epochs"].map(|name| switch.cpu_seconds(name));
            let (before, start) = (times(), std::time::Instant::now());
            let packets_per_second = rate_over(switch, EPOCH);
            let (after, seconds) = (times(), start.elapsed().as_secs_f64());
            let mut window = Window {
                packets_per_second,
                counting: (after[0] - before[0]) / seconds,
                closing: (after[1] - before[1]) / seconds,
                ..Window::default()
            };
            if !row.monitors().is_empty() {
                let status = switch.status("m0");
                assert!(status["forward"]["problem"].is_null(), "{status}");
                window.packets = status["packets"].as_f64().unwrap();
                window.by_the_pmd = status["counted_by_pmds"]["packets"].as_f64().unwrap();
            }
            window
        })
    }

    /// Checks that the row's monitors count just what a port receives at full speed.
    fn check_totals(&self, row: &Row) {
        let switch = &self.switch;
        self.with(&row.tool, || {
            switch.replay("source", &self.capture, true);
            sleep(EPOCH);
            let counters = switch.final_counters("source");
            for number in 0..row.monitors().len() {
                let status = switch.status(&format!("m{number}"));
                assert_eq!(
                    [&status["packets"], &status["bytes"]],
                    counters,
                    "{}",
                    row.name
                );
            }
            switch.vsctl("del-port source");
        });
    }

    fn compare(&self, rows: &[&Row], rounds: usize) {
        let switch = &self.switch;
        switch.replay("source", &self.capture, true);
        sleep(EPOCH);
        let baseline = || {
            sleep(SETTLE);
            rate_over(switch, BASELINE)
        };
        let (mut results, mut before) =
            (Vec::from_iter(rows.iter().map(|_| Vec::new())), baseline());
        for _ in 0..rounds {
            for (row, results) in rows.iter().zip(&mut results) {
                let (window, after) = (self.window(row), baseline());
                results.push((
                    window,
                    (std::mem::replace(&mut before, after) + after) / 2.0,
                ));
            }
        }
        let received = switch.final_counters("source")[0];
        assert!(switch.sent("sink") > received / 10 * 9);
        switch.vsctl("del-port source");
        for (row, results) in rows.iter().zip(results) {
            if !row.monitors().is_empty() {
                self.check_totals(row);
            }
            print(row, &results);
        }
    }
}

/// Each window comes with the packets a second that were forwarded without measurement.
fn print(row: &Row, windows: &[(Window, f64)]) {
    let spread = |value: &dyn Fn(&Window, f64) -> f64| {
        Spread::of(
            windows
                .iter()
                .map(|(window, baseline)| value(window, *baseline)),
        )
    };
    let kept = spread(&|window, baseline| window.packets_per_second / baseline);
    let forwarding_ns = spread(&|_, baseline| 1e9 / baseline).median;
    let counting =
        spread(&|window, baseline| window.counting * baseline / window.packets_per_second);
    let sum =
        |value: fn(&Window) -> f64| windows.iter().map(|(window, _)| value(window)).sum::<f64>();
    println!(
        "  {:<18} keeps {kept} of {forwarding_ns:.0} ns a packet; counting takes {counting} of that; \
         closing {:.1}% of a core; {:.2}% counted by the PMD",
        row.name,
        100.0 * spread(&|window, _| window.closing).median,
        100.0 * sum(|window| window.by_the_pmd) / sum(|window| window.packets).max(1.0),
    );
}

fn main() {
    let (numbers, words): (Vec<String>, Vec<String>) = (std::env::args().skip(1))
        .filter(|word| word != "--bench")
        .partition(|word| word.parse::<usize>().is_ok());
    let rounds = numbers
        .first()
        .map_or(ROUNDS, |number| number.parse().unwrap());
    let is_named = |name: &str| words.iter().any(|word| word == name);
    for (group, rows, conntrack) in [
        ("main", MAIN, false),
        ("more", MORE, false),
        ("conntrack", MAIN, true),
    ] {
        let is_wanted =
            |row: &&Row| words.is_empty() || is_named(group) || (is_named(row.name) && !conntrack);
        let rows = Vec::from_iter(rows.iter().filter(is_wanted));
        for rows in rows.chunk_by(|first, second| first.traffic == second.traffic) {
            println!("{group}, {:?}:", rows[0].traffic);
            Bench::start(rows[0].traffic, conntrack).compare(rows, rounds);
        }
    }
}
