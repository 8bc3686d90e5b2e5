//! The ingress qdiscs and their BPF filters. The numbers are those of `linux/pkt_sched.h` and
//! `linux/pkt_cls.h`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::{CREATE, DUMP, Netlink, attribute, put_attribute, text_attribute, word};

/// The size of `tcmsg`.
const TC_HEADER: usize = 20;
const QDISC_HANDLE: u32 = 0xffff_0000;
const QDISC_PARENT: u32 = 0xffff_fff1;
const TCA_ACT_KIND: u16 = 1;
const TCA_MATCHALL_ACT: u16 = 2;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
/// The program's result is the filter's verdict.
const DIRECT_ACTION: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Qdisc {
    Ingress,
    /// It has both sides.
    Clsact,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Ingress,
    Egress,
}

#[derive(PartialEq, Eq)]
pub(crate) struct Filter {
    /// Of its interface.
    pub index: u32,
    pub side: Side,
    pub priority: u16,
    pub handle: u32,
    /// Empty unless it is a BPF filter.
    pub name: String,
    /// Whether it only polices all packets, as that of OVS does.
    pub is_policer: bool,
}

fn header(index: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, index, handle, parent, info]
        .map(u32::to_ne_bytes)
        .concat()
}

impl Qdisc {
    fn message(self, index: u32) -> Vec<u8> {
        let mut message = header(index, QDISC_HANDLE, QDISC_PARENT, 0);
        let kind = match self {
            Self::Ingress => c"ingress",
            Self::Clsact => c"clsact",
        };
        put_attribute(&mut message, libc::TCA_KIND, kind.to_bytes_with_nul());
        message
    }

    /// With its interface's index.
    pub(super) fn of(message: &[u8]) -> Option<(u32, Self)> {
        let qdisc = match &*text_attribute(message.get(TC_HEADER..)?, libc::TCA_KIND) {
            "ingress" => Self::Ingress,
            "clsact" => Self::Clsact,
            _ => return None,
        };
        Some((word(message, 4)?, qdisc))
    }
}

impl Side {
    fn parent(self) -> u32 {
        match self {
            Self::Ingress => 0xffff_fff2,
            Self::Egress => 0xffff_fff3,
        }
    }
}

impl Filter {
    fn message(&self) -> Vec<u8> {
        let any_protocol = (libc::ETH_P_ALL as u16).to_be();
        let info = u32::from(self.priority) << 16 | u32::from(any_protocol);
        let mut message = header(self.index, self.handle, self.side.parent(), info);
        put_attribute(&mut message, libc::TCA_KIND, c"bpf".to_bytes_with_nul());
        message
    }

    pub(super) fn of(message: &[u8], side: Side) -> Option<Self> {
        let attributes = message.get(TC_HEADER..)?;
        let kind = text_attribute(attributes, libc::TCA_KIND);
        let options_of =
            |wanted| attribute(attributes, libc::TCA_OPTIONS).filter(|_| kind == wanted);
        let first_action = options_of("matchall")
            .and_then(|options| attribute(attribute(options, TCA_MATCHALL_ACT)?, 1));
        Some(Self {
            index: word(message, 4)?,
            side,
            priority: (word(message, 16)? >> 16) as u16,
            // Each priority is listed too, with no handle.
            handle: word(message, 8).filter(|&handle| handle != 0)?,
            name: text_attribute(options_of("bpf").unwrap_or_default(), TCA_BPF_NAME),
            is_policer: first_action.is_some_and(|it| text_attribute(it, TCA_ACT_KIND) == "police"),
        })
    }
}

impl Netlink {
    /// Of all interfaces that have one, with their indexes.
    pub fn qdiscs(&mut self) -> io::Result<Vec<(u32, Qdisc)>> {
        let all = self.request(libc::RTM_GETQDISC, DUMP, &[0; TC_HEADER])?;
        Ok(all.iter().filter_map(|it| Qdisc::of(it)).collect())
    }

    pub fn qdisc(&mut self, index: u32) -> io::Result<Option<Qdisc>> {
        let request = header(index, QDISC_HANDLE, 0, 0);
        match self.request(libc::RTM_GETQDISC, libc::NLM_F_ECHO, &request) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            replies => Ok(replies?.iter().find_map(|it| Some(Qdisc::of(it)?.1))),
        }
    }

    pub fn add_qdisc(&mut self, index: u32, qdisc: Qdisc) -> io::Result<()> {
        (self.request(libc::RTM_NEWQDISC, CREATE, &qdisc.message(index))).map(drop)
    }

    pub fn remove_qdisc(&mut self, index: u32, qdisc: Qdisc) -> io::Result<()> {
        (self.request(libc::RTM_DELQDISC, 0, &qdisc.message(index))).map(drop)
    }

    pub fn filters(&mut self, index: u32, qdisc: Qdisc) -> io::Result<Vec<Filter>> {
        let mut filters = self.filters_at(index, Side::Ingress)?;
        if qdisc == Qdisc::Clsact {
            filters.extend(self.filters_at(index, Side::Egress)?);
        }
        Ok(filters)
    }

    pub fn filters_at(&mut self, index: u32, side: Side) -> io::Result<Vec<Filter>> {
        let all = self.request(
            libc::RTM_GETTFILTER,
            DUMP,
            &header(index, 0, side.parent(), 0),
        )?;
        Ok(all.iter().filter_map(|it| Filter::of(it, side)).collect())
    }

    pub fn add_filter(&mut self, filter: &Filter, program: BorrowedFd<'_>) -> io::Result<()> {
        let (mut message, mut options) = (filter.message(), Vec::new());
        put_attribute(&mut options, TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes());
        put_attribute(
            &mut options,
            TCA_BPF_NAME,
            format!("{}\0", filter.name).as_bytes(),
        );
        put_attribute(&mut options, TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes());
        put_attribute(&mut message, libc::TCA_OPTIONS, &options);
        (self.request(libc::RTM_NEWTFILTER, CREATE, &message)).map(drop)
    }

    pub fn remove_filter(&mut self, filter: &Filter) -> io::Result<()> {
        (self.request(libc::RTM_DELTFILTER, 0, &filter.message())).map(drop)
    }
}
