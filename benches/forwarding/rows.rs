//! What the benchmark compares: every monitor that the manual suggests, and OVS's own tools.

use Tool::{Mirror, Monitors, OnThePmd, Sflow, WithDaemon};

/// The traffic that loops through the switch. docs/performance.md describes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Traffic {
    Switch,
    Ipv6,
    Vlan,
    Geneve,
    /// Plain frames and Geneve in turn, this many at a time. The switch has a tunnel for them.
    HalfGeneve(u64),
    /// Half of the packets meet this action in place of the others'.
    HalfLost(&'static str),
    Flood,
    Colliding,
}

pub enum Tool {
    Monitors(&'static [&'static str]),
    /// With `ovs-sketch-threads=0`.
    OnThePmd(&'static [&'static str]),
    /// With a daemon beside the counting thread.
    WithDaemon(&'static [&'static str]),
    /// At one in this many.
    Sflow(u64),
    Mirror,
}

pub struct Row {
    pub name: &'static str,
    pub traffic: Traffic,
    pub tool: Tool,
}

impl Row {
    pub fn monitors(&self) -> &'static [&'static str] {
        match self.tool {
            Monitors(monitors) | OnThePmd(monitors) | WithDaemon(monitors) => monitors,
            Sflow(_) | Mirror => &[],
        }
    }

    pub fn has_a_budget(&self) -> bool {
        self.monitors()
            .iter()
            .any(|options| options.contains("--budget"))
    }

    /// This row is measured as OVS's own tools are too, to compare them.
    pub fn is_the_default(&self) -> bool {
        self.name == "default"
    }
}

const DEFAULT: &str = "--mode inline";
const EVENTS: &[&str] = &["--at drop", "--at upcall"];
const DROP: Traffic = Traffic::HalfLost("drop");
const VICTIMS: &str = "--key dst --distinct src";

const fn row(name: &'static str, tool: Tool) -> Row {
    on(Traffic::Switch, name, tool)
}

const fn on(traffic: Traffic, name: &'static str, tool: Tool) -> Row {
    Row {
        name,
        traffic,
        tool,
    }
}

/// These run behind connection tracking too.
pub const MAIN: &[Row] = &[
    row("default", Monitors(&[DEFAULT])),
    row("sflow-1000", Sflow(1000)),
    row("filter", Monitors(&["--filter udp"])),
    row("distinct", Monitors(&[VICTIMS])),
    row("readme", Monitors(&[DEFAULT, VICTIMS])),
    row(
        "four",
        Monitors(&[DEFAULT, "--key src", "--key dst/24", "--key proto,dport"]),
    ),
    row("sampled", Monitors(&["--mode sampled"])),
    row(
        "forward",
        Monitors(&["--mode forward --output-port vnf --epsilon 0.05"]),
    ),
    row("daemon", WithDaemon(&["--mode daemon --sketch elastic"])),
    row("no-threads", OnThePmd(&[DEFAULT])),
    row("events", Monitors(EVENTS)),
    on(Traffic::Ipv6, "ipv6", Monitors(&[DEFAULT])),
    on(Traffic::Vlan, "vlan", Monitors(&[DEFAULT])),
    on(Traffic::Geneve, "geneve", Monitors(&["--inner"])),
    on(Traffic::HalfGeneve(32), "tenants", Monitors(&["--tenants"])),
    on(
        Traffic::HalfGeneve(1),
        "tenants-mixed",
        Monitors(&["--tenants"]),
    ),
    on(Traffic::Flood, "flood", Monitors(&[DEFAULT])),
];

pub const DROPS: &[Row] = &[
    on(DROP, "dropped", Monitors(EVENTS)),
    on(DROP, "dropped-no-threads", OnThePmd(EVENTS)),
    on(DROP, "dropped-tenants", Monitors(&["--at drop --tenants"])),
    on(
        Traffic::HalfLost("meter:1,output:sink"),
        "metered",
        Monitors(EVENTS),
    ),
];

pub const MORE: &[Row] = &[
    row("aroma", Monitors(&["--sketch elastic,aroma"])),
    row("dns", Monitors(&["--key dst/24/64 --filter udp,sport=53"])),
    row("alternatives", Monitors(&["--filter dport=1-32767|443"])),
    row("details", Monitors(&["--key eth_src,dst,tcp_flags"])),
    row("half-life", Monitors(&["--half-life 10s"])),
    row("dbm", Monitors(&["--sketch elastic,priority,dbm"])),
    row("prefixes", Monitors(&["--sketch prefixes"])),
    row("transit", Monitors(&["--transit sink"])),
    row("heavy-only", Monitors(&["--heavy-only overload"])),
    row("adaptive", Monitors(&["--heavy-part adaptive"])),
    row("budget", Monitors(&["--budget 3%"])),
    row("budget-no-threads", OnThePmd(&["--budget 3%"])),
    row("deltoid", WithDaemon(&["--mode daemon --sketch deltoid"])),
    row("no-daemon", Monitors(&["--mode daemon"])),
    row(
        "forward-default",
        Monitors(&["--mode forward --output-port vnf"]),
    ),
    row("sflow-64", Sflow(64)),
    row("mirror", Mirror),
    on(Traffic::Colliding, "colliding", Monitors(&[DEFAULT])),
];
