//! Where a VNF's datagrams and frames come from.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};

use rustix::net::sockopt;

use super::ReadMode;
use super::counter::SampleCounter;
use crate::capture::live::{Interface, Received, Wanted};
use crate::packet::udp_payload;
use crate::sys::process::wait_for_input;
use crate::sys::{Log, now_ns};
use crate::transport::sflow::{UDP_PORT, has_version};

/// The size that we ask for the socket's buffer. The kernel doubles it.
const RECEIVE_BUFFER: usize = 16 << 20;
/// After this many, the VNF looks whether an epoch has ended.
const DATAGRAMS_AT_ONCE: usize = 256;
/// When the VNF stops, it reads this many times more. That is more than the buffer holds, so only
/// a flood is cut short.
const MAX_FINAL_READS: usize = 256;

pub(super) enum VnfInput {
    Udp(UdpSocket, Vec<u8>),
    Interface(Interface, ReadMode),
}

/// Only `CAP_NET_ADMIN` may pass the system's limit.
fn raise_buffer(socket: &UdpSocket) -> io::Result<()> {
    if sockopt::set_socket_recv_buffer_size_force(socket, RECEIVE_BUFFER).is_err() {
        sockopt::set_socket_recv_buffer_size(socket, RECEIVE_BUFFER)?;
    }
    let size = sockopt::socket_recv_buffer_size(socket)? / 2;
    if size < RECEIVE_BUFFER {
        Log::default().say(format!(
            "warning: the receive buffer has only {size} bytes, so a burst of samples may be lost; \
             set net.core.rmem_max to {RECEIVE_BUFFER}, or grant CAP_NET_ADMIN"
        ));
    }
    Ok(())
}

impl VnfInput {
    pub fn udp(address: SocketAddr) -> Result<Self, String> {
        let open = || {
            let socket = UdpSocket::bind(address)?;
            socket.set_nonblocking(true)?;
            raise_buffer(&socket)?;
            Ok(Self::Udp(socket, vec![0; 1 << 16]))
        };
        open().map_err(|error: io::Error| format!("cannot listen on {address}: {error}"))
    }

    pub fn interface(name: &str, read: ReadMode) -> Result<Self, String> {
        let wanted = match read {
            ReadMode::Auto => Wanted::HeadersAndSflow,
            ReadMode::Samples => Wanted::Everything,
            ReadMode::Packets => Wanted::Headers,
        };
        let interface =
            Interface::open(name, wanted).map_err(|error| format!("{name}: {error}"))?;
        Ok(Self::Interface(interface, read))
    }

    /// Waits a little for something to receive.
    pub fn wait(&mut self) -> io::Result<()> {
        match self {
            Self::Interface(interface, _) => interface.wait(),
            Self::Udp(socket, _) => wait_for_input(socket).map(drop),
        }
    }

    pub fn receive(&mut self, counter: &mut SampleCounter) -> io::Result<()> {
        match self {
            Self::Udp(socket, buffer) => {
                for _ in 0..DATAGRAMS_AT_ONCE {
                    match socket.recv_from(buffer) {
                        Ok((length, from)) => {
                            counter.datagram(from.ip().to_canonical(), &buffer[..length], now_ns())
                        }
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {
                            counter.drained_ns = now_ns();
                            break;
                        }
                        Err(error) => return Err(error),
                    }
                }
            }
            Self::Interface(interface, read) => {
                interface.receive(|received| take(&received, *read, counter));
                counter.kernel_dropped(interface.drops()?, *read, now_ns());
            }
        }
        Ok(())
    }

    /// Takes what has arrived so far.
    pub fn receive_the_rest(&mut self, counter: &mut SampleCounter) -> io::Result<()> {
        if let Self::Interface(interface, _) = self {
            interface.settle();
            return self.receive(counter);
        }
        (0..MAX_FINAL_READS).try_for_each(|_| self.receive(counter))
    }
}

fn take(received: &Received<'_>, read: ReadMode, counter: &mut SampleCounter) {
    let packet = received.packet;
    let may_be_sflow = match read {
        ReadMode::Auto => received.is_for_us,
        ReadMode::Samples => !received.is_outgoing,
        ReadMode::Packets => false,
    };
    let udp = may_be_sflow
        .then(|| udp_payload(packet.bytes, packet.link))
        .flatten();
    match udp.filter(|(key, payload)| {
        key.dport() == UDP_PORT || (read == ReadMode::Samples && has_version(payload))
    }) {
        Some((key, payload)) => {
            counter.datagram(key.src(), payload, packet.time_ns.unwrap_or_default())
        }
        None if read != ReadMode::Samples => counter.frame(packet),
        None => {}
    }
}

impl fmt::Display for VnfInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(socket, _) => socket.local_addr().map_or(Ok(()), |it| it.fmt(f)),
            Self::Interface(interface, _) => f.write_str(interface.name()),
        }
    }
}
