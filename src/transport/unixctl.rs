//! Runs the commands of `ovs-appctl`, through a program's JSON-RPC control socket.

use std::fs;
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

pub(crate) const SWITCH: &str = "ovs-vswitchd";
pub(crate) const DAEMON: &str = "ovs-sketch";
/// Asks the daemon's store for the switch. Its words are a query, a monitor, and the query's options.
pub(crate) const ASK_STORE: &str = "sketch/ask-store";
/// OVS's reply to a command that it does not have. The protocol has no error codes.
pub(crate) const UNKNOWN_COMMAND: &str = "is not a valid command";
/// Longer than a query of a store may take.
const TIMEOUT: Duration = Duration::from_secs(35);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Reply {
    result: Option<String>,
    error: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    UnknownCommand(String),
    #[error("{0}")]
    Failed(String),
}

impl CallError {
    /// The cause, for a `sketch/` command that every patched switch has.
    pub fn explain(self) -> String {
        match self {
            Self::UnknownCommand(_) => "this switch was built without ovs-sketch; for the kernel \
                datapath, run \"ovs-sketch daemon --kernel\""
                .to_owned(),
            error => error.to_string(),
        }
    }
}

pub(crate) fn pid_file(directory: &Path, program: &str) -> PathBuf {
    directory.join(format!("{program}.pid"))
}

pub(crate) fn socket_of(directory: &Path, program: &str, pid: &str) -> PathBuf {
    directory.join(format!("{program}.{pid}.ctl"))
}

/// The program is looked for each time, since it may have restarted.
pub(crate) fn call(
    directory: &Path,
    program: &str,
    command: &str,
    words: &[String],
) -> Result<String, CallError> {
    // A stopped daemon must not hold up the switch's other queries for long.
    if program == DAEMON {
        call_within(PING_TIMEOUT, directory, program, "version", &[])?;
    }
    call_within(TIMEOUT, directory, program, command, words)
}

fn call_within(
    timeout: Duration,
    directory: &Path,
    program: &str,
    command: &str,
    words: &[String],
) -> Result<String, CallError> {
    let exchange = || -> io::Result<Reply> {
        let pid = fs::read_to_string(pid_file(directory, program))?;
        let mut stream = UnixStream::connect(socket_of(directory, program, pid.trim()))?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        let request = json!({ "id": 0, "method": command, "params": words });
        stream.write_all(request.to_string().as_bytes())?;
        let mut reader = serde_json::Deserializer::from_reader(BufReader::new(stream));
        Ok(Reply::deserialize(&mut reader)?)
    };
    let reply = exchange().map_err(|error| {
        let name = if program == SWITCH {
            "switch"
        } else {
            "daemon"
        };
        CallError::Unreachable(format!(
            "cannot reach the {name} in {}: {error}",
            directory.display()
        ))
    })?;
    reply.result.ok_or_else(|| {
        let text = reply.error.unwrap_or_default().trim().to_owned();
        match text.contains(UNKNOWN_COMMAND) {
            true => CallError::UnknownCommand(text),
            false => CallError::Failed(text),
        }
    })
}
