//! What measurement costs a real switch: the share of forwarding kept, and the time of our threads.
//!
//! One switch forwards a looped workload throughout. docs/performance.md describes the method. A
//! number among the arguments sets the rounds. Any other is a row's name, or one of the groups
//! `main`, `drops`, `more` and `conntrack`.

mod alternate;
mod rows;

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use alternate::Alternation;
use lab::Switch;
use lab::Workload;
use lab::daemon::Store;
use lab::forwarding::{rate_over, wait_for_an_epoch_edge};
use lab::paired::Spread;
use rows::{DROPS, MAIN, MORE, Row, Tool, Traffic};

const ROUNDS: usize = 21;
/// Any such window holds every phase of an epoch once, and the work of closing one.
const EPOCH: Duration = Duration::from_secs(1);
const BASELINE: Duration = Duration::from_millis(400);
const SETTLE: Duration = Duration::from_millis(60);
/// Lets the switch revalidate its flows.
const REVALIDATION: Duration = Duration::from_millis(300);
/// `scripts/bench` builds it.
const PROGRAM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/release/ovs-sketch");

/// The seconds for which a row's monitors see every packet, to measure our threads.
const LOAD_SECONDS: usize = 5;

/// What our threads did while the hook stayed on.
struct Load {
    /// The counting thread's nanoseconds for each packet, second by second.
    counting_ns: Vec<f64>,
    /// The share of a core that the thread which ends epochs used.
    closing: f64,
    /// The share of packets that the PMD counted for itself.
    by_the_pmd: f64,
}

struct Bench {
    switch: Switch,
    alternation: Alternation,
    capture: PathBuf,
}

impl Bench {
    fn start(traffic: Traffic, conntrack: bool) -> Self {
        let (alternation, switch) = Alternation::start_switch();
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
            Traffic::HalfGeneve(run) => {
                switch.add_tap("underlay", Some("192.0.2.100/24"));
                switch.vsctl("add-port br0 tunnel -- set Interface tunnel type=geneve options:remote_ip=flow options:key=flow");
                Workload::switch().write_half_in_geneve(&capture, run);
            }
            Traffic::HalfLost(action) => {
                switch.ofctl("add-meter br0 meter=1,pktps,band=type=drop,rate=1");
                switch.ofctl(&format!(
                    "add-flow br0 priority=50000,ip,nw_dst=128.0.0.0/1,actions={action}"
                ));
                Workload::switch().write(&capture, usize::MAX);
            }
            Traffic::Flood => Workload::flood().write(&capture, usize::MAX),
            Traffic::Colliding => Workload::flood().colliding().write(&capture, usize::MAX),
        }
        Self {
            switch,
            alternation,
            capture,
        }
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

    fn baseline(&self) -> f64 {
        sleep(SETTLE);
        rate_over(&self.switch, BASELINE)
    }

    /// The share of forwarding kept by whole seconds with the tool, between windows without it.
    fn kept_in_windows(&self, row: &Row, rounds: usize) -> Spread {
        let mut before = self.baseline();
        Spread::of((0..rounds).map(|_| {
            let rate = self.with(&row.tool, || {
                sleep(SETTLE);
                rate_over(&self.switch, EPOCH)
            });
            let after = self.baseline();
            2.0 * rate / (std::mem::replace(&mut before, after) + after)
        }))
    }

    /// Starts the traffic while the row's monitors run, and checks that they count all of it.
    fn load(&self, row: &Row) -> Load {
        let (switch, sent) = (&self.switch, self.switch.sent("sink"));
        switch.replay("source", &self.capture, true);
        wait_for_an_epoch_edge();
        let read = || {
            (
                switch.cpu_seconds("sketch_count"),
                switch.received("source").0,
            )
        };
        let (closing, start, mut before) =
            (switch.cpu_seconds("sketch_epochs"), Instant::now(), read());
        let counting_ns = Vec::from_iter((0..LOAD_SECONDS).map(|_| {
            sleep(EPOCH);
            let after = read();
            let (seconds, packets) = std::mem::replace(&mut before, after);
            1e9 * (after.0 - seconds) / (after.1 - packets) as f64
        }));
        let closing =
            (switch.cpu_seconds("sketch_epochs") - closing) / start.elapsed().as_secs_f64();
        let (counters, mut by_the_pmd) = (switch.final_counters("source"), 0.0);
        for number in 0..row.monitors().len() {
            let status = switch.status(&format!("m{number}"));
            if status["at"] == "drop" {
                let dropped = counters[0] - (switch.sent("sink") - sent);
                assert_eq!(status["packets"], dropped, "{status}");
                let by_pmds = status["counted_by_pmds"]["packets"].as_f64().unwrap();
                by_the_pmd = by_pmds / dropped.max(1) as f64;
            }
            if status["at"] != "receive" {
                continue;
            }
            // A tenant's bytes are without the tunnel's headers, and all frames here have 60.
            let is_of_tenants = row.monitors()[number].contains("--tenants");
            let bytes = if is_of_tenants {
                60 * counters[0]
            } else {
                counters[1]
            };
            assert_eq!(
                [&status["packets"], &status["bytes"]],
                [counters[0], bytes],
                "{status}"
            );
            assert!(status["forward"]["problem"].is_null(), "{status}");
            by_the_pmd =
                status["counted_by_pmds"]["packets"].as_f64().unwrap() / counters[0] as f64;
        }
        switch.vsctl("del-port source");
        Load {
            counting_ns,
            closing,
            by_the_pmd,
        }
    }

    fn measure(&self, row: &Row, rounds: usize) {
        let switch = &self.switch;
        let load = (!row.monitors().is_empty()).then(|| self.with(&row.tool, || self.load(row)));
        let sent = switch.sent("sink");
        switch.replay("source", &self.capture, true);
        sleep(REVALIDATION);
        let forwarding_ns = 1e9 / Spread::of([(); 3].map(|()| self.baseline())).median;
        println!("  {}, of {forwarding_ns:.0} ns a packet:", row.name);

        // Turns without the hook would let a budget save up, and a slow counting thread catch up.
        let alternates = load.as_ref().is_some_and(|load| match row.tool {
            Tool::OnThePmd(_) => !row.has_a_budget(),
            _ => load.by_the_pmd < 0.01,
        });
        if alternates {
            let kept = self.with(&row.tool, || {
                wait_for_an_epoch_edge();
                self.alternation.kept(rounds, EPOCH)
            });
            println!("    keeps {}", Spread::of(kept));
        }
        if !alternates || row.is_the_default() {
            println!(
                "    keeps {} in whole windows",
                self.kept_in_windows(row, rounds)
            );
        }
        if let Some(load) = load {
            let counting = Spread::of(load.counting_ns).median;
            println!(
                "    counting takes {counting:.1} ns, {:.3} of forwarding; closing {:.1}% of a core; the PMD counted {:.2}%",
                counting / forwarding_ns,
                100.0 * load.closing,
                100.0 * load.by_the_pmd
            );
        }
        let received = switch.final_counters("source")[0];
        let forwarded = (switch.sent("sink") - sent) as f64 / received as f64;
        match row.traffic {
            Traffic::HalfLost(_) => println!("    {:.0}% were dropped", 100.0 * (1.0 - forwarded)),
            _ => assert!(forwarded > 0.9),
        }
        switch.vsctl("del-port source");
    }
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
        ("drops", DROPS, false),
        ("more", MORE, false),
        ("conntrack", MAIN, true),
    ] {
        let is_wanted =
            |row: &&Row| words.is_empty() || is_named(group) || (is_named(row.name) && !conntrack);
        let rows = Vec::from_iter(rows.iter().filter(is_wanted));
        for rows in rows.chunk_by(|first, second| first.traffic == second.traffic) {
            println!("{group}, {:?}:", rows[0].traffic);
            let bench = Bench::start(rows[0].traffic, conntrack);
            rows.iter().for_each(|row| bench.measure(row, rounds));
        }
    }
}
