//! Puts a program on an interface: by tcx, or on kernels before 6.6 as a filter.
//!
//! A tcx link ends with its process, but a filter stays. So a filter's handle names a socket that
//! its process holds, and the next process removes the filters whose sockets are gone.
//!
//! A filter needs a qdisc. OVS removes a plain ingress qdisc whenever the interface changes, but it
//! leaves clsact alone. It then cannot police the port, which needs the same handle. So clsact is
//! for the ports that are not policed.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType};

use super::netlink::{Filter, Link, Netlink, Qdisc, Side};

const NAME_PREFIX: &str = "ovs_sketch_";
/// Set in a handle if the interface had no qdisc before ours.
const MADE_THE_QDISC: u32 = 1;
/// Filters run in this order. One priority holds only one kind of filter, so ours comes after
/// OVS's policer.
const FIRST_PRIORITY: u16 = 1;

/// OVS fails to police a port if another qdisc is made while it makes its own. That takes far less.
pub(crate) const POLICING_TIME: Duration = Duration::from_millis(200);

pub(super) struct Attacher {
    /// Known after the first attempt.
    has_tcx: Option<bool>,
    handle: u32,
    _claim: UnixDatagram,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub side: Side,
    /// The one to make, if a filter finds none.
    pub qdisc: Qdisc,
}

/// The program stays attached until this is dropped.
pub(crate) struct Attachment(Way);

enum Way {
    Tcx { _link: SchedClassifierLink },
    Filter(Filter),
}

/// It fails while another process in this network namespace has the handle.
fn claim(handle: u32) -> io::Result<UnixDatagram> {
    let name = format!("ovs-sketch-filter-{:08x}", handle & !MADE_THE_QDISC);
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

fn is_ours(filter: &Filter) -> bool {
    filter.name.starts_with(NAME_PREFIX)
}

fn remove(netlink: &mut Netlink, filter: &Filter) -> io::Result<()> {
    netlink.remove_filter(filter)?;
    remove_unused_qdisc(netlink, filter)
}

/// The last of our filters takes along a qdisc that was made for them.
fn remove_unused_qdisc(netlink: &mut Netlink, filter: &Filter) -> io::Result<()> {
    if filter.handle & MADE_THE_QDISC != 0
        && let Some(qdisc) = netlink.qdisc(filter.index)?
        && netlink.filters(filter.index, qdisc)?.is_empty()
    {
        netlink.remove_qdisc(filter.index, qdisc)?;
        if qdisc == Qdisc::Clsact {
            // This makes OVS try again, in case it has failed to police the port.
            netlink.announce(filter.index)?;
        }
    }
    Ok(())
}

fn remove_abandoned() -> io::Result<()> {
    let (mut netlink, mut found_any) = (Netlink::open()?, false);
    for (index, qdisc) in netlink.qdiscs()? {
        for filter in netlink.filters(index, qdisc)? {
            if is_ours(&filter) && claim(filter.handle).is_ok() {
                // The interface may just have gone.
                found_any |= remove(&mut netlink, &filter).is_ok();
            }
        }
    }
    if found_any {
        std::thread::sleep(POLICING_TIME);
    }
    Ok(())
}

impl Attacher {
    pub fn new() -> io::Result<Self> {
        remove_abandoned()?;
        let handle = (RandomState::new().hash_one(0) as u32 | 1 << 30) & !MADE_THE_QDISC;
        Ok(Self {
            has_tcx: None,
            handle,
            _claim: claim(handle)?,
        })
    }

    pub fn method(&self) -> &'static str {
        match self.has_tcx {
            Some(false) => "filter",
            _ => "tcx",
        }
    }

    pub fn attach(
        &mut self,
        program: &mut SchedClassifier,
        name: &str,
        link: &Link,
        place: Place,
    ) -> Result<Attachment, String> {
        if self.has_tcx != Some(false) {
            let kind = match place.side {
                Side::Ingress => TcAttachType::Ingress,
                Side::Egress => TcAttachType::Egress,
            };
            let first = TcAttachOptions::TcxOrder(LinkOrder::first());
            let attached = program.attach_with_options(&link.name, kind, first);
            match attached.and_then(|id| program.take_link(id)) {
                Ok(_link) => {
                    self.has_tcx = Some(true);
                    return Ok(Attachment(Way::Tcx { _link }));
                }
                Err(ProgramError::SyscallError(error))
                    if self.has_tcx.is_none()
                        && error.io_error.kind() == ErrorKind::InvalidInput =>
                {
                    self.has_tcx = Some(false);
                }
                Err(ProgramError::SyscallError(error)) => return Err(error.io_error.to_string()),
                Err(error) => return Err(error.to_string()),
            }
        }
        let filter = self.add_filter(program, name, link.index, place);
        filter
            .map(|it| Attachment(Way::Filter(it)))
            .map_err(|error| match error.kind() {
                ErrorKind::NotFound => {
                    "this kernel has no tcx, and lacks the modules sch_ingress and cls_bpf"
                        .to_owned()
                }
                ErrorKind::InvalidInput => {
                    "this kernel has no tcx, and another filter there has the first priority"
                        .to_owned()
                }
                _ => error.to_string(),
            })
    }

    fn add_filter(
        &self,
        program: &SchedClassifier,
        name: &str,
        index: u32,
        place: Place,
    ) -> io::Result<Filter> {
        let (mut netlink, Place { side, qdisc }) = (Netlink::open()?, place);
        let found = netlink.qdisc(index)?;
        if side == Side::Egress && found.unwrap_or(qdisc) == Qdisc::Ingress {
            return Err(io::Error::other(
                "this kernel has no tcx, and its policer or ingress qdisc leaves no room for clsact",
            ));
        }
        let made_the_qdisc = match found {
            Some(qdisc) => (netlink.filters(index, qdisc)?.iter())
                .any(|it| is_ours(it) && it.handle & MADE_THE_QDISC != 0),
            None => netlink.add_qdisc(index, qdisc).map(|()| true)?,
        };
        let is_policed = (netlink.filters_at(index, side)?.iter())
            .any(|it| it.is_policer && it.priority == FIRST_PRIORITY);
        let filter = Filter {
            is_policer: false,
            index,
            side,
            priority: FIRST_PRIORITY + u16::from(is_policed),
            handle: self.handle | u32::from(made_the_qdisc),
            name: format!("ovs_{name}"),
        };
        let added = (program.fd().map_err(io::Error::other))
            .and_then(|program| netlink.add_filter(&filter, program.as_fd()));
        if added.is_err() {
            let _ = remove_unused_qdisc(&mut netlink, &filter);
        }
        added.map(|()| filter)
    }
}

impl Attachment {
    pub fn is_a_filter(&self) -> bool {
        matches!(self.0, Way::Filter(_))
    }

    /// Whoever replaces an interface's qdisc removes its filters too.
    pub fn is_in_place(&self, netlink: &mut Netlink) -> io::Result<bool> {
        match &self.0 {
            Way::Tcx { .. } => Ok(true),
            Way::Filter(filter) => Ok(netlink
                .filters_at(filter.index, filter.side)?
                .contains(filter)),
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Way::Filter(filter) = &self.0 {
            // If the filter has gone there is nothing to do, and the qdisc is somebody else's.
            let _ = Netlink::open().and_then(|mut netlink| remove(&mut netlink, filter));
        }
    }
}
