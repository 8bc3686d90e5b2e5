//! What a switch and its daemon tell each other about OVN's southbound database.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use crate::snapshot::GuestNames;

/// Enough for a million logical ports.
const MAX_FILE: u64 = 512 << 20;

/// How the switch's own database says to reach it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SouthboundAccess {
    pub remote: Option<String>,
    pub private_key: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub ca_cert: Option<PathBuf>,
}

/// What the switch needs of it. Networks and routers go by their tunnel keys.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Southbound {
    pub network_names: Vec<(u32, String)>,
    pub guests: Vec<LogicalPort>,
    pub router_ports: Vec<RouterPort>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LogicalPort {
    pub names: GuestNames,
    pub network: u32,
    pub key: u16,
    pub macs: Vec<u64>,
    pub addresses: Vec<IpAddr>,
    /// Whether port security lets it send from no other IP address.
    pub is_secured: bool,
    /// The tunnel addresses of the host that it is on.
    pub chassis: Vec<IpAddr>,
}

/// A network's port that leads to a router, with the router's address there.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RouterPort {
    pub router: u32,
    pub network: u32,
    pub key: u16,
    pub mac: u64,
}

impl Southbound {
    /// It travels as a file in memory, so that no message keeps the socket busy.
    pub fn to_file(&self) -> io::Result<File> {
        let file = File::from(memfd_create("ovs-sketch-southbound", MemfdFlags::CLOEXEC)?);
        let mut writer = BufWriter::new(&file);
        serde_json::to_writer(&mut writer, self)?;
        writer.flush()?;
        drop(writer);
        Ok(file)
    }

    pub fn from_file(mut file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() || metadata.len() > MAX_FILE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        file.rewind()?;
        Ok(serde_json::from_reader(BufReader::new(file))?)
    }
}
