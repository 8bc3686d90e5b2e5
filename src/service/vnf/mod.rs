//! `vnf`: counts sFlow samples, or an interface's frames, into a store.

#[cfg(test)]
mod agent_tests;
mod counter;
mod data_sources;
mod directions;
mod epochs;
mod input;
mod plain_agent;
mod senders;
mod sequence;
mod switch_agent;
#[cfg(test)]
mod tests;
mod writer;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use clap::builder::NonEmptyStringValueParser;
use clap::{ArgGroup, Args, ValueEnum};
use ipnet::IpNet;

use self::counter::SampleCounter;
use self::input::VnfInput;
use self::senders::Senders;
use self::writer::EpochWriter;
use super::snapshot_sink::{DefaultStore, SinkArgs, SnapshotSink};
use crate::monitor::{MonitorArgs, Options, Selection, Shard, parse_socket_address};
use crate::snapshot::{Identity, Snapshot};
use crate::sys::{Log, now_ns, process};

#[derive(Args)]
#[command(group = ArgGroup::new("input").args(["sflow", "interface"]).required(true))]
#[command(mut_arg("store", |it| it.required(true)))]
pub(crate) struct VnfArgs {
    /// Take sFlow on this UDP address [default port: 6343]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    sflow: Option<SocketAddr>,

    /// Read this interface, which needs no address
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,

    /// What to take from --interface
    #[arg(
        long,
        value_name = "WHAT",
        value_enum,
        default_value_t,
        conflicts_with = "sflow"
    )]
    read: ReadMode,

    /// Take datagrams only from these addresses or networks [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_network)]
    allow: Vec<IpNet>,

    /// The most senders at once. Each PMD of a switch is one
    #[arg(long, value_name = "NUMBER", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    max_senders: u32,

    /// The monitor's name in the store
    #[arg(long = "monitor", value_name = "NAME", default_value = "vnf", value_parser = NonEmptyStringValueParser::new())]
    name: String,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    monitor: MonitorArgs,

    #[command(flatten, next_help_heading = "Store options")]
    sink: SinkArgs,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
enum ReadMode {
    /// The samples in sFlow to its own or a group's MAC address and port 6343, and all other frames one by one
    #[default]
    Auto,
    /// Only the samples in sFlow that comes in, to any address and port
    Samples,
    /// Every frame one by one, as on a mirror port
    Packets,
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    (text
        .parse::<IpAddr>()
        .map(IpNet::from)
        .or_else(|_| text.parse()))
    .or(Err(
        "expected an address or a network, such as 192.0.2.1 or 2001:db8::/32",
    ))
}

impl VnfArgs {
    fn options(&self) -> Result<(Options, ReadMode), String> {
        crate::monitor::check_needs_no_switch(self.monitor.tenants, self.monitor.at)?;
        let options = Options::new(&self.selection, &self.monitor)?;
        if options.half_life.is_some() {
            return Err("give --half-life to the queries of the store".to_owned());
        }
        if options.budget.is_some() || options.fast_path.is_some() || !options.transit.is_empty() {
            return Err(
                "--budget, --transit and --mode daemon are for a switch's monitors".to_owned(),
            );
        }
        let read = match (options.needs_every_packet(), self.read) {
            (Some(option), read) if self.sflow.is_some() || read == ReadMode::Samples => {
                return Err(format!(
                    "{option} needs every packet, from --interface on a mirror port, and cannot use samples"
                ));
            }
            (Some(_), _) => ReadMode::Packets,
            (None, read) => read,
        };
        if read == ReadMode::Packets && !self.allow.is_empty() {
            return Err(
                "--allow is for the senders of samples; --filter chooses packets".to_owned(),
            );
        }
        Ok((options, read))
    }
}

pub(crate) fn run(args: &VnfArgs) -> Result<(), String> {
    let ((options, read), stopping) = (args.options()?, process::stopping()?);
    let mut input = match args.sflow {
        Some(address) => VnfInput::udp(address),
        None => VnfInput::interface(args.interface.as_deref().unwrap_or_default(), read),
    }?;
    process::give_up_net_admin().map_err(|error| format!("cannot give up a right: {error}"))?;
    let sink = SnapshotSink::open(
        &args.sink,
        &format!("vnf-{}", args.name),
        DefaultStore::default(),
        args.monitor.seed,
    )?;
    let mut writer = EpochWriter::start(sink, &args.name, &options)?;
    let senders = Senders::new(args.max_senders as usize, now_ns());
    let shards = [writer.spare(), writer.spare()];
    let mut counter = SampleCounter::new(&options, shards, args.allow.clone(), senders, now_ns());
    Log::default().say(format!("listening on {input}"));
    let mut outcome = Ok(());
    while outcome.is_ok() && !stopping.load(Relaxed) {
        outcome = input.wait();
        counter.tick(now_ns(), |ended| writer.exchange(ended));
        outcome = outcome.and(input.receive(&mut counter));
    }
    outcome = outcome.and(input.receive_the_rest(&mut counter));
    let stored = writer.finish(counter.finish(now_ns()));
    outcome
        .map_err(|error| format!("{input}: {error}"))
        .and(stored)
}

/// For the benchmark: counts the datagrams as a default VNF does, and returns their samples.
pub fn count_from_memory(datagrams: &[Vec<u8>]) -> Result<u64, String> {
    let counts = snapshots_of(datagrams, "")?.map(|snapshot| snapshot.header.counts);
    Ok(counts
        .iter()
        .flat_map(|counts| counts.reception)
        .map(|reception| reception.samples)
        .sum())
}

/// The two epochs that a VNF with these options has open after the datagrams.
pub(crate) fn snapshots_of(datagrams: &[Vec<u8>], options: &str) -> Result<[Snapshot; 2], String> {
    let (options, start_ns) = (Options::parse(&format!("--epoch 1h {options}"))?, now_ns());
    let shard = |number| Shard::new(&options, number).map_err(|error| error.to_string());
    let senders = Senders::new(1024, start_ns);
    let mut counter = SampleCounter::new(
        &options,
        [shard(0)?, shard(1)?],
        Vec::new(),
        senders,
        start_ns,
    );
    for datagram in datagrams {
        counter.datagram(Ipv4Addr::LOCALHOST.into(), datagram, now_ns());
    }
    Ok((counter.finish(now_ns())).map(|mut epoch| epoch.snapshot(&Identity::new_run(""))))
}
