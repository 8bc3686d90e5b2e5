//! Takes events to their receivers. Each has a thread and a queue, so a slow one delays no other.

use std::collections::BTreeMap;
use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::Value;
use ureq::Proxy;
use ureq::http::Uri;
use ureq::tls::{Certificate, TlsConfig};

use super::Event;
use super::journal::{AlertStorer, RecentAlerts};
use crate::export::Loss;
use crate::query::to_json;
use crate::store::alerts::AlertName;
use crate::sys::Log;
use crate::sys::process::{TOKEN_VARIABLE, spawn, stopping};
use crate::sys::queue::{self, QueueError, QueueSender};

const QUEUE_LENGTH: usize = 1000;
const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause before each try of a webhook.
const WEBHOOK_PAUSES: [Duration; 4] = [
    Duration::ZERO,
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(4),
];
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the last events get, at exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// The kernel refuses a larger environment variable.
const MAX_VARIABLE_SIZE: usize = 100_000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Receiver {
    Stdout,
    Log(PathBuf),
    /// A URL, whose path may be a secret.
    Webhook(String),
    Command(Vec<String>),
}

/// The file is opened for each event, so that it can be rotated.
fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

impl Receiver {
    pub fn log(path: &Path) -> Result<Self, String> {
        match path.as_os_str() == "-" {
            true => Ok(Self::Stdout),
            // Opening a pipe would wait for its reader.
            false if path.exists() && !path.is_file() && !path.is_dir() => {
                Ok(Self::Log(path.to_owned()))
            }
            false => (append_to(path).map(|_| Self::Log(path.to_owned())))
                .map_err(|error| format!("--log {}: {error}", path.display())),
        }
    }

    pub fn webhook(url: &str) -> Result<Self, String> {
        let is_web = |uri: Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        (url.parse()
            .is_ok_and(is_web)
            .then(|| Self::Webhook(url.to_owned())))
        .ok_or_else(|| "--webhook takes a URL that starts with http:// or https://".to_owned())
    }

    pub fn command(text: &str) -> Result<Self, String> {
        let words = shlex::split(text)
            .filter(|it| !it.is_empty())
            .ok_or("--command takes a program and its arguments")?;
        let folders = if words[0].contains('/') {
            ".".into()
        } else {
            env::var_os("PATH").unwrap_or_default()
        };
        let runs = |path| {
            fs::metadata(path)
                .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
        };
        match env::split_paths(&folders).any(|folder| runs(folder.join(&words[0]))) {
            true => Ok(Self::Command(words)),
            false => Err(format!("--command: {:?} is not a program", words[0])),
        }
    }

    fn deliver(&self, line: &str) -> Result<(), String> {
        match self {
            Self::Stdout => io::stdout()
                .write_all(line.as_bytes())
                .map_err(|error| format!("standard output: {error}")),
            Self::Log(path) => (append_to(path).and_then(|mut it| it.write_all(line.as_bytes())))
                .map_err(|error| format!("{}: {error}", path.display())),
            Self::Webhook(url) => post(url, line).map_err(|cause| {
                let host = url
                    .parse::<Uri>()
                    .ok()
                    .and_then(|it| it.host().map(str::to_owned));
                format!(
                    "the webhook on {}: {}",
                    host.unwrap_or_default(),
                    cause.to_string().replace(url, "its URL")
                )
            }),
            Self::Command(words) => {
                run(words, line).map_err(|error| format!("{:?}: {error}", words[0]))
            }
        }
    }
}

/// The proxy that the environment names for a URL's scheme. No proxy can reach our loopback.
fn proxy_for(url: &str) -> Option<Proxy> {
    let uri: Uri = url.parse().ok()?;
    let host = uri
        .host()?
        .trim_matches(['[', ']'])
        .trim_end_matches('.')
        .to_ascii_lowercase();
    let is_loopback = host.rsplit('.').next() == Some("localhost")
        || host
            .parse()
            .is_ok_and(|it: IpAddr| it.to_canonical().is_loopback());
    if is_loopback || Proxy::try_from_env()?.is_no_proxy(&uri) {
        return None;
    }
    let names = [uri.scheme_str()?, "all"].map(|it| format!("{it}_proxy"));
    let names = names
        .into_iter()
        .flat_map(|name| [name.to_ascii_lowercase(), name.to_ascii_uppercase()]);
    names
        .filter_map(|name| std::env::var(name).ok())
        .find_map(|it| Proxy::new(&it).ok())
}

fn post(url: &str, line: &str) -> Result<(), ureq::Error> {
    let roots = url
        .starts_with("https")
        .then(|| rustls_native_certs::load_native_certs().certs);
    let roots = roots
        .iter()
        .flatten()
        .map(|it| Certificate::from_der(it).to_owned());
    #[expect(deprecated, reason = "its successor needs CMake, and minutes to build")]
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(roots.into());
    let config = ureq::Agent::config_builder()
        .timeout_global(Some(WEBHOOK_TIMEOUT))
        .proxy(proxy_for(url))
        .max_redirects(0);
    let (agent, mut outcome) = (config.tls_config(tls.build()).build().new_agent(), Ok(()));
    for pause in WEBHOOK_PAUSES {
        sleep(pause);
        outcome = match agent.post(url).content_type("application/json").send(line) {
            Ok(response) if response.status().is_success() => return Ok(()),
            Ok(response) => return Err(ureq::Error::StatusCode(response.status().as_u16())),
            Err(refusal @ ureq::Error::StatusCode(..=407 | 409..=428 | 430..=499)) => {
                return Err(refusal);
            }
            Err(error) => Err(error),
        };
    }
    outcome
}

fn run(words: &[String], line: &str) -> io::Result<()> {
    let event: Value = serde_json::from_str(line)?;
    let members = [&event, &event["key"]]
        .into_iter()
        .filter_map(Value::as_object)
        .flatten();
    let plain = members.filter(|(_, value)| value.is_string() || value.is_number());
    let plain = plain.map(|(name, value)| {
        (
            name.to_uppercase(),
            value
                .as_str()
                .map_or_else(|| value.to_string(), |text| text.replace('\0', "")),
        )
    });
    let whole =
        (line.len() < MAX_VARIABLE_SIZE).then(|| ("EVENT".to_owned(), line.trim_end().to_owned()));
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .process_group(0);
    command.env_remove("NATS_TOKEN").env_remove(TOKEN_VARIABLE);
    command.envs(
        plain
            .chain(whole)
            .map(|(name, value)| (format!("ALERT_{name}"), value)),
    );
    let (mut child, start) = (command.spawn()?, Instant::now());
    while child.try_wait()?.is_none() {
        if start.elapsed() > COMMAND_TIMEOUT {
            kill_process_group(Pid::from_child(&child), Signal::KILL)?;
            child.wait()?;
            return Err(io::ErrorKind::TimedOut.into());
        }
        sleep(POLL_INTERVAL);
    }
    let status = child.wait()?;
    status
        .success()
        .then_some(())
        .ok_or_else(|| io::Error::other(status.to_string()))
}

pub(super) struct Deliveries {
    /// Until this is set, `send` waits for room in a queue, and `drop` waits for the last events.
    must_not_wait: Arc<AtomicBool>,
    queues: BTreeMap<Receiver, QueueSender<String>>,
    recent: Arc<RecentAlerts>,
    to_store: Option<QueueSender<(AlertName, String)>>,
    threads: Vec<JoinHandle<()>>,
}

impl Deliveries {
    /// Without a `storer` the source is not live, so it waits for slow receivers.
    pub fn new(storer: Option<AlertStorer>, recent: Arc<RecentAlerts>) -> Result<Self, String> {
        let mut deliveries = Self {
            must_not_wait: match storer {
                Some(_) => Arc::new(true.into()),
                None => stopping()?,
            },
            queues: BTreeMap::new(),
            recent,
            to_store: None,
            threads: Vec::new(),
        };
        if let Some(storer) = storer {
            let (queue, events) = queue::bounded(QUEUE_LENGTH);
            deliveries.to_store = Some(queue);
            (deliveries.threads).push(spawn("alerts", move || storer.store_all(events))?);
        }
        Ok(deliveries)
    }

    pub fn send(&mut self, receivers: &[Receiver], event: &Event<'_>) {
        let line = to_json(event);
        self.recent.add(line.clone());
        let stored = (AlertName::new(event.time_ns, &line), line.clone());
        if (self.to_store.as_ref()).is_some_and(|queue| queue.try_send(stored).is_err()) {
            Loss::Events.add(1);
        }
        for receiver in receivers {
            let queue = self.queues.entry(receiver.clone()).or_insert_with(|| {
                let ((queue, lines), receiver) =
                    (queue::bounded::<String>(QUEUE_LENGTH), receiver.clone());
                let work = move || {
                    let mut log = Log::default();
                    for cause in lines.filter_map(|line| receiver.deliver(&line).err()) {
                        log.say(format!("warning: cannot deliver an alert: {cause}"));
                        Loss::Events.add(1);
                    }
                };
                // Without a thread the queue is closed, and each event counts as lost.
                self.threads.extend(spawn("alerts", work).ok());
                queue
            });
            let mut outcome = queue.try_send(line.clone());
            // A signal sets the flag, and cannot wake this thread.
            while outcome == Err(QueueError::TimedOut) && !self.must_not_wait.load(Relaxed) {
                outcome = queue.send_within(line.clone(), SIGNAL_CHECK_INTERVAL);
            }
            if outcome.is_err() {
                Loss::Events.add(1);
            }
        }
    }

    /// Closes the queues of unused receivers, which still get what is queued for them.
    pub fn keep_only(&mut self, is_used: impl Fn(&Receiver) -> bool) {
        self.queues.retain(|receiver, _| is_used(receiver));
        self.threads.retain(|thread| !thread.is_finished());
    }
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        let start = Instant::now();
        self.to_store = None;
        while !self.threads.is_empty()
            && (start.elapsed() < EXIT_TIMEOUT || !self.must_not_wait.load(Relaxed))
        {
            self.keep_only(|_| false);
            sleep(POLL_INTERVAL);
        }
        if !self.threads.is_empty() {
            Log::default().say("warning: a receiver did not take the last alerts".to_owned());
        }
    }
}
