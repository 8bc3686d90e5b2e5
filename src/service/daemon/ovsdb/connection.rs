//! A connection to an OVSDB server: JSON-RPC as in RFC 7047, over a Unix socket, TCP or TLS.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::tls;
use crate::transport::SouthboundAccess;

const DEFAULT_PORT: u16 = 6642;
/// A server that is silent for this long is asked whether it is there. After as long again it is not.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_MESSAGE: u64 = 1 << 30;

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

/// A reply, a notification or a request.
#[derive(Deserialize)]
pub(super) struct Message {
    #[serde(default)]
    pub method: Option<String>,
    #[serde(default)]
    pub params: Option<Box<serde_json::value::RawValue>>,
    #[serde(default)]
    pub result: Option<Box<serde_json::value::RawValue>>,
    #[serde(default)]
    error: Value,
    #[serde(default)]
    id: Value,
}

pub(super) struct Connection(BufReader<Box<dyn Stream>>);

/// Refuses a list of remotes that has one of a form that is not known.
pub(crate) fn check_remotes(remotes: &str) -> Result<String, String> {
    let is_known = |remote: &&str| matches!(remote.trim().split_once(':'), Some(("unix" | "tcp" | "ssl", rest)) if !rest.is_empty());
    match remotes.split(',').find(|remote| !is_known(remote)) {
        Some(remote) => Err(format!(
            "{remote:?} is none of unix:FILE, tcp:HOST:PORT and ssl:HOST:PORT"
        )),
        None => Ok(remotes.to_owned()),
    }
}

fn connect_by_tcp(address: &str) -> io::Result<TcpStream> {
    let host = address.trim_matches(['[', ']']);
    let found = address
        .to_socket_addrs()
        .or_else(|_| (host, DEFAULT_PORT).to_socket_addrs());
    let mut outcome = Err(ErrorKind::NotFound.into());
    for address in found? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE / 6));
    }
    let stream = outcome?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

impl Connection {
    pub fn open(remote: &str, access: &SouthboundAccess) -> io::Result<Self> {
        check_remotes(remote).map_err(io::Error::other)?;
        let stream: Box<dyn Stream> = match remote.split_once(':').unwrap_or_default() {
            ("unix", path) => {
                let stream = UnixStream::connect(path)?;
                stream.set_read_timeout(Some(PATIENCE))?;
                stream.set_write_timeout(Some(PATIENCE))?;
                Box::new(stream)
            }
            ("ssl", address) => Box::new(tls::secure(connect_by_tcp(address)?, access)?),
            (_, address) => Box::new(connect_by_tcp(address)?),
        };
        Ok(Self(BufReader::new(stream)))
    }

    fn send(&mut self, message: &Value) -> io::Result<()> {
        self.0.get_mut().write_all(message.to_string().as_bytes())?;
        self.0.get_mut().flush()
    }

    /// Returns the result as JSON.
    pub fn call(&mut self, method: &str, params: &Value) -> io::Result<String> {
        self.send(&json!({"method": method, "params": params, "id": method}))?;
        loop {
            match self.receive()? {
                Some(Message {
                    id,
                    result: Some(result),
                    ..
                }) if id == method => return Ok(result.get().to_owned()),
                Some(Message { id, error, .. }) if id == method => {
                    return Err(io::Error::other(format!("it answers {error}")));
                }
                _ => {}
            }
        }
    }

    /// The next message, or `None` if it was only about the connection itself.
    pub fn receive(&mut self) -> io::Result<Option<Message>> {
        match self.0.fill_buf() {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                self.send(&json!({"method": "echo", "params": [], "id": "echo"}))?;
            }
            outcome => drop(outcome?),
        }
        let mut reader = serde_json::Deserializer::from_reader((&mut self.0).take(MAX_MESSAGE));
        let message = Message::deserialize(&mut reader)?;
        if message.method.as_deref() == Some("echo") {
            self.send(&json!({"result": message.params, "error": null, "id": message.id}))?;
            return Ok(None);
        }
        Ok(Some(message).filter(|message| message.id != "echo"))
    }
}
