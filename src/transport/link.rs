//! The socket between a switch and its daemon.
//!
//! A message is two 32-bit lengths, that much JSON, and that much of a snapshot. A ring's file
//! descriptor travels beside its message.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::southbound::SouthboundAccess;

/// In OVS's run directory.
pub(crate) const SOCKET: &str = "sketch.sock";
/// Of the messages and the rings together.
pub(crate) const VERSION: u32 = 1;
/// A sender that is held up asks this often whether to give up.
const MAX_WAIT: Duration = Duration::from_millis(200);

/// A monitor under one set of options.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub id: u64,
    pub name: String,
    /// As the database has them, with the seed.
    pub options: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FromSwitch {
    Hello {
        version: u32,
    },
    /// `epoch` is the monitor's first that is still to be reported. Its epochs count from 0.
    Ring {
        id: u64,
        origin: Origin,
        epoch: u64,
    },
    /// An epoch has ended, and no more of it will enter a ring. Its snapshot follows.
    Epoch {
        serial: u64,
        origin: Origin,
        epoch: u64,
    },
    /// The ids of all monitors and rings that still exist.
    Alive(Vec<u64>),
    /// How to reach OVN's southbound database, while a monitor needs it. Only a daemon that
    /// `reads_southbound` is told.
    Southbound(Option<SouthboundAccess>),
    /// All that a goodbye asked for has been sent.
    Done,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FromDaemon {
    Hello {
        version: u32,
        store: String,
        /// The switch's name there, if the store is shared.
        #[serde(default)]
        host: Option<String>,
        #[serde(default)]
        reads_southbound: bool,
    },
    /// What the switch asked for has changed. It comes as a file.
    Southbound,
    /// The epochs up to this serial number need not be sent to another daemon.
    Stored(u64),
    /// Asks for the running epochs.
    Goodbye,
}

/// What travels beside a message.
#[derive(Clone, Copy)]
pub(crate) enum Attachment<'a> {
    None,
    Snapshot(&'a [u8]),
    File(BorrowedFd<'a>),
}

pub(crate) struct Link {
    stream: UnixStream,
    received: Vec<u8>,
    files: VecDeque<OwnedFd>,
    /// The longest message that is accepted.
    limit: usize,
}

impl Link {
    pub fn new(stream: UnixStream, limit: usize) -> io::Result<Self> {
        stream.set_write_timeout(Some(MAX_WAIT))?;
        Ok(Self {
            stream,
            received: Vec::new(),
            files: VecDeque::new(),
            limit,
        })
    }

    /// Waits until all is sent, unless it is told to `give_up`.
    pub fn send(
        &self,
        message: &impl Serialize,
        attachment: Attachment<'_>,
        give_up: impl Fn() -> bool,
    ) -> io::Result<()> {
        let (snapshot, file) = match attachment {
            Attachment::None => (&[][..], None),
            Attachment::Snapshot(bytes) => (bytes, None),
            Attachment::File(file) => (&[][..], Some(file)),
        };
        let json = serde_json::to_vec(message)?;
        let lengths = [json.len(), snapshot.len()].map(|it| (it as u32).to_le_bytes());
        let mut parts = [lengths.as_flattened(), &json, snapshot].map(IoSlice::new);
        let (mut parts, mut files) = (&mut parts[..], file.as_slice());
        while !parts.is_empty() {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !files.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(files));
            }
            match sendmsg(&self.stream, parts, &mut control, SendFlags::NOSIGNAL)
                .map_err(io::Error::from)
            {
                Ok(sent) => {
                    IoSlice::advance_slices(&mut parts, sent);
                    files = &[];
                }
                Err(error) if is_transient(&error) && !give_up() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The next message and its snapshot, if all of it has arrived. It never waits.
    pub fn receive<M: DeserializeOwned>(&mut self) -> io::Result<Option<(M, Vec<u8>)>> {
        loop {
            let length = |at: usize| {
                Some(u32::from_le_bytes(*self.received.get(at..)?.first_chunk()?) as usize)
            };
            let lengths = length(0).zip(length(4));
            let whole = 8 + lengths.map_or(0, |(json, snapshot)| json + snapshot);
            if whole > self.limit || self.files.len() > 1 {
                return Err(io::Error::new(
                    ErrorKind::InvalidData,
                    "a message is too large",
                ));
            }
            if let Some((json, _)) = lengths.filter(|_| self.received.len() == whole) {
                let snapshot = self.received.split_off(8 + json);
                let message = serde_json::from_slice(&std::mem::take(&mut self.received)[8..]);
                return Ok(Some((message?, snapshot)));
            }
            match self.read((whole - self.received.len()).min(1 << 18)) {
                Err(error) if is_transient(&error) => return Ok(None),
                outcome => outcome?,
            }
        }
    }

    fn read(&mut self, most: usize) -> io::Result<()> {
        let (mut space, had) = (
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
            self.received.len(),
        );
        let mut control = RecvAncillaryBuffer::new(&mut space);
        self.received.resize(had + most, 0);
        let into = &mut [IoSliceMut::new(&mut self.received[had..])];
        let read = recvmsg(
            &self.stream,
            into,
            &mut control,
            RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC,
        );
        let read = read.map(|it| it.bytes);
        self.received.truncate(had + read.unwrap_or(0));
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.files.extend(files);
            }
        }
        (read? > 0)
            .then_some(())
            .ok_or(ErrorKind::UnexpectedEof.into())
    }

    /// The file that came with the last message.
    pub fn take_file(&mut self) -> Option<OwnedFd> {
        self.files.pop_front()
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
