//! Loads the embedded programs, and says what is missing if the kernel refuses them.

use std::collections::BTreeSet;
use std::error::Error;
use std::io;
use std::os::fd::AsFd;

use aya::maps::{HashMap, Map, MapData};
use aya::programs::{ProgramError, SchedClassifier};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use rustix::thread::{CapabilitySet, capabilities};

use super::attachment::{Attacher, Attachment, Place};
use super::facts::Fact;
use super::memory::{Cpu, SharedMemory};
use super::netlink::{Link, Qdisc, Side};
use super::reader::Reader;

/// `scripts/build-bpf` makes it.
static OBJECT: &[u8] = include_bytes_aligned!("count.o");
const CPUS: &str = "sketch_cpus";
const FACTS: &str = "sketch_facts";
/// How the lines start that follow the verifier's verdict.
const STATISTICS: [&str; 3] = ["verification time", "stack depth", "processed "];

const RIGHTS: [(&str, CapabilitySet); 3] = [
    ("CAP_BPF", CapabilitySet::BPF),
    ("CAP_PERFMON", CapabilitySet::PERFMON),
    ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
];

/// A program that an interface can get. Those that depend on others come later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hook {
    /// Counts nothing, but notes the tunnels' packets that reach the host after a port has counted them.
    Delivery,
    /// Counts what it receives.
    Port,
    /// Counts what the host sends through it, which is what a switch receives on an internal port.
    Internal,
    /// Counts what comes out of a switch's tunnels, unless a port has.
    Tunnel,
}

pub(crate) struct Programs {
    loaded: Ebpf,
    attacher: Attacher,
    fact_map: HashMap<MapData, [u32; 5], u64>,
    facts: BTreeSet<[u32; 5]>,
}

fn check_rights() -> Result<(), String> {
    let held = capabilities(None)
        .map_err(|error| error.to_string())?
        .effective;
    let has = |right| {
        held.contains(right)
            || (right != CapabilitySet::NET_ADMIN && held.contains(CapabilitySet::SYS_ADMIN))
    };
    let missing = Vec::from_iter(RIGHTS.iter().filter(|it| !has(it.1)).map(|it| it.0));
    match missing[..] {
        [] => Ok(()),
        _ => Err(format!(
            "counting in the kernel needs {}; run as root, or grant these capabilities",
            missing.join(", ")
        )),
    }
}

fn explain(error: &(dyn Error + 'static)) -> String {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    let Some(cause) = causes.find_map(|cause| cause.downcast_ref::<io::Error>()) else {
        return format!("cannot load the eBPF program: {error}");
    };
    let hint = match cause.raw_os_error().unwrap_or(0) {
        libc::ENOSYS => "it needs a kernel with CONFIG_BPF_SYSCALL",
        libc::EPERM => {
            "it needs CAP_BPF outside any user namespace, and a seccomp or security policy that allows bpf()"
        }
        libc::ENOMEM => "it needs 2 MiB of kernel memory for each possible CPU",
        _ => "it needs Linux 5.12 or later with CONFIG_BPF_JIT, and on arm64 5.18",
    };
    let verdict = match error.downcast_ref() {
        Some(ProgramError::LoadError { verifier_log, .. }) => {
            let log = verifier_log.to_string();
            let is_statistics = |line: &str| STATISTICS.iter().any(|it| line.starts_with(it));
            let last = log.lines().rfind(|line| !is_statistics(line));
            last.map(|line| format!(" ({line})"))
        }
        _ => None,
    };
    let verdict = verdict.unwrap_or_default();
    format!("the kernel refuses the eBPF program: {cause}{verdict}; {hint}")
}

impl Programs {
    /// It also removes the filters that a killed process has left.
    pub fn load() -> Result<(Self, Reader), String> {
        if cfg!(target_endian = "big") {
            return Err("counting in the kernel needs a little-endian processor".to_owned());
        }
        check_rights()?;
        let cpus = aya::util::nr_cpus().map_err(|(file, error)| format!("{file}: {error}"))?;
        let mut loaded = (EbpfLoader::new().btf(None))
            .map_max_entries(CPUS, cpus as u32)
            .load(OBJECT)
            .map_err(|error| explain(&error))?;
        let (Some(facts), Some(Map::Array(shared))) = (loaded.take_map(FACTS), loaded.map(CPUS))
        else {
            return Err("the embedded eBPF object lacks its maps".to_owned());
        };
        let size = shared.info().map_err(|error| explain(&error))?.value_size();
        if size as usize != size_of::<Cpu>() {
            return Err("the embedded eBPF object has another layout".to_owned());
        }
        let memory =
            SharedMemory::map(shared.fd().as_fd(), cpus).map_err(|error| explain(&error))?;
        let programs = Self {
            loaded,
            attacher: Attacher::new().map_err(|error| format!("cannot list filters: {error}"))?,
            fact_map: facts.try_into().map_err(|error| explain(&error))?,
            facts: BTreeSet::new(),
        };
        Ok((programs, Reader::new(memory)))
    }

    /// The way in which programs are attached on this kernel.
    pub fn method(&self) -> &'static str {
        self.attacher.method()
    }

    pub fn attach(
        &mut self,
        link: &Link,
        hook: Hook,
        may_be_policed: bool,
    ) -> Result<Attachment, String> {
        let (name, side) = match hook {
            Hook::Port if link.is_raw_ip() => ("sketch_ip", Side::Ingress),
            _ if !link.is_ethernet() => {
                return Err("its frames are neither Ethernet nor bare IP".to_owned());
            }
            Hook::Delivery => ("sketch_delivery", Side::Ingress),
            Hook::Port => ("sketch_port", Side::Ingress),
            Hook::Internal => ("sketch_internal", Side::Egress),
            Hook::Tunnel => ("sketch_tunnel", Side::Ingress),
        };
        let program: &mut SchedClassifier = (self.loaded.program_mut(name))
            .and_then(|program| program.try_into().ok())
            .ok_or("the embedded eBPF object lacks a program")?;
        if program.fd().is_err() {
            program.load().map_err(|error| explain(&error))?;
        }
        let qdisc = if may_be_policed {
            Qdisc::Ingress
        } else {
            Qdisc::Clsact
        };
        self.attacher
            .attach(program, name, link, Place { side, qdisc })
    }

    /// The new ones are added before the old ones go.
    pub fn set_facts(&mut self, facts: impl IntoIterator<Item = Fact>) -> Result<(), String> {
        let wanted = BTreeSet::from_iter(facts.into_iter().map(Fact::key));
        let refused = |error| format!("cannot describe the switch to the kernel: {error}");
        for key in &wanted - &self.facts {
            self.fact_map.insert(key, 0, 0).map_err(refused)?;
            self.facts.insert(key);
        }
        for key in &self.facts - &wanted {
            self.fact_map.remove(&key).map_err(refused)?;
            self.facts.remove(&key);
        }
        Ok(())
    }
}
