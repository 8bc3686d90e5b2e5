//! Runs the commands of `ovs-appctl`, through the switch's own JSON-RPC socket.

use std::fs;
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use crate::service::daemon::run_directory;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct Reply {
    result: Option<String>,
    error: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum CallError {
    /// The switch's reply to a command that it does not have.
    #[error("{0}")]
    UnknownCommand(String),
    #[error("{0}")]
    Failed(String),
}

/// The switch is looked for each time, since it may have restarted.
pub(super) fn call(command: &str, words: &[String]) -> Result<String, CallError> {
    let directory = run_directory();
    let exchange = || -> io::Result<Reply> {
        let pid = fs::read_to_string(directory.join("ovs-vswitchd.pid"))?;
        let mut stream =
            UnixStream::connect(directory.join(format!("ovs-vswitchd.{}.ctl", pid.trim())))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(
            json!({ "id": 0, "method": command, "params": words })
                .to_string()
                .as_bytes(),
        )?;
        Ok(Reply::deserialize(
            &mut serde_json::Deserializer::from_reader(BufReader::new(stream)),
        )?)
    };
    let reply = exchange().map_err(|error| {
        CallError::Failed(format!(
            "cannot reach the switch in {}: {error}",
            directory.display()
        ))
    })?;
    reply.result.ok_or_else(|| {
        let text = reply.error.unwrap_or_default().trim().to_owned();
        // The protocol has no error codes, so only OVS's wording tells these apart.
        match text.contains("not a valid command") {
            true => CallError::UnknownCommand(text),
            false => CallError::Failed(text),
        }
    })
}
