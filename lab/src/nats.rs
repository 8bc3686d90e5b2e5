//! Debian's nats-server, alone or in a cluster, and a link to it that can be cut.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::daemon::Daemon;
use crate::switch::ROOT;

/// A server with JetStream. It is killed when dropped.
pub struct Server {
    /// It has this loopback address to itself, so its ports are free and stay the same.
    pub address: Ipv4Addr,
    /// Absent while it is down.
    pub process: Option<Daemon>,
    folder: TempDir,
}

/// A loopback address that nothing else uses.
pub fn private_address() -> Ipv4Addr {
    static TAKEN: AtomicU32 = AtomicU32::new(1);
    Ipv4Addr::from_bits(
        127 << 24 | (1 + std::process::id() % 0xfffe) << 8 | TAKEN.fetch_add(1, Relaxed),
    )
}

impl Server {
    /// Starts one with these further lines of configuration.
    pub fn start(settings: &str) -> Self {
        Self::start_at(private_address(), settings)
    }

    /// The same, at an address from [`private_address`].
    pub fn start_at(address: Ipv4Addr, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let usual = format!(
            "server_name: \"n{}\"\nlisten: \"{address}:4222\"\nhttp: \"{address}:8222\"\njetstream {{ store_dir: {:?}, max_file: 16G }}",
            address.to_bits(),
            folder.path()
        );
        fs::write(folder.path().join("conf"), format!("{usual}\n{settings}\n")).unwrap();
        let mut server = Self {
            address,
            process: None,
            folder,
        };
        server.restart();
        server
    }

    /// Several that do not tell clients of each other.
    pub fn cluster<const N: usize>(settings: &str) -> [Self; N] {
        let addresses = [(); N].map(|()| private_address());
        let routes = addresses.map(|it| format!("nats://{it}:6222"));
        addresses.map(|it| {
            let cluster = format!("cluster {{ name: lab, listen: \"{it}:6222\", routes: {routes:?}, no_advertise: true }}");
            Self::start_at(it, &format!("{cluster}\n{settings}"))
        })
    }

    /// Starts it again, with what it had stored.
    pub fn restart(&mut self) {
        self.process = None;
        let (program, conf) = (
            format!("{ROOT}/target/nats/usr/sbin/nats-server"),
            self.folder.path().join("conf"),
        );
        let process = Daemon::start(
            None,
            &[&program, "-c", conf.to_str().unwrap()],
            &conf.with_extension("log"),
        );
        process.wait_for("Server is ready");
        self.process = Some(process);
    }

    /// Starts it again, without what it had stored.
    pub fn lose_its_files(&mut self) {
        self.process = None;
        fs::remove_dir_all(self.folder.path().join("jetstream")).unwrap();
        self.restart();
    }

    /// Makes a request of JetStream's API, such as `STREAM.INFO.NAME`.
    pub fn request(&self, subject: &str, body: &Value) -> Value {
        let (mut stream, body) = (
            TcpStream::connect((self.address, 4222)).unwrap(),
            body.to_string(),
        );
        let start = "CONNECT {\"verbose\":false}\r\nSUB reply 1";
        write!(
            stream,
            "{start}\r\nPUB $JS.API.{subject} reply {}\r\n{body}\r\n",
            body.len()
        )
        .unwrap();
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
        serde_json::from_str(&lines.find(|line| line.starts_with('{')).unwrap()).unwrap()
    }

    /// As `--store` takes it.
    pub fn url(&self) -> String {
        format!("nats://{}:4222", self.address)
    }

    /// What its monitoring page says of a stream and its consumers, or null.
    pub fn stream(&self, name: &str) -> Value {
        let page = crate::http::get(&format!("{}:8222", self.address), "/jsz?consumers=1", "");
        let page: Value = serde_json::from_str(&page.body).unwrap();
        let mut streams = page["account_details"][0]["stream_detail"]
            .as_array()
            .into_iter()
            .flatten();
        streams
            .find(|it| it["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Whether it leads a stream.
    pub fn leads(&self, stream: &str) -> bool {
        self.stream(stream)["cluster"]["leader"] == format!("n{}", self.address.to_bits())
    }
}

/// A way to a server. While it is cut, connections stay open and nothing passes.
pub struct Link {
    /// As `--store` takes it.
    pub url: String,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    is_cut: AtomicBool,
    miscounts: AtomicBool,
    breaks_at: Mutex<Option<&'static str>>,
}

impl Link {
    /// It lasts until the process ends.
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let (url, faults) = (
            format!("nats://{}", listener.local_addr().unwrap()),
            Arc::<Faults>::default(),
        );
        let (address, shared) = (server.address, Arc::clone(&faults));
        spawn(move || {
            for near in listener.incoming().flatten() {
                if let Ok(far) = TcpStream::connect((address, 4222)) {
                    for (from, to) in [(&near, &far), (&far, &near)] {
                        let (from, to, faults) = (
                            from.try_clone().unwrap(),
                            to.try_clone().unwrap(),
                            Arc::clone(&shared),
                        );
                        spawn(move || pass(from, to, &faults));
                    }
                }
            }
        });
        Self { url, faults }
    }

    /// Cuts or mends it.
    pub fn cut(&self, is_cut: bool) {
        self.faults.is_cut.store(is_cut, Relaxed);
    }

    /// Closes the next connection that carries this text, which is lost.
    pub fn break_once_at(&self, text: &'static str) {
        *self.faults.breaks_at.lock().unwrap() = Some(text);
    }

    /// From now on, a consumer's last message says that one more is to come.
    pub fn miscount(&self) {
        self.faults.miscounts.store(true, Relaxed);
    }

    /// Whether it still waits for that text.
    pub fn will_break(&self) -> bool {
        self.faults.breaks_at.lock().unwrap().is_some()
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, faults: &Faults) {
    let mut buffer = [0; 16_384];
    to.set_nodelay(true).unwrap();
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        while faults.is_cut.load(Relaxed) {
            sleep(Duration::from_millis(10));
        }
        // That count ends the subject for a message's acknowledgement.
        for at in (2..count).filter(|_| faults.miscounts.load(Relaxed)) {
            if buffer[at - 2..=at] == *b".0 " {
                buffer[at - 1] = b'1';
            }
        }
        let has = |text: &mut &str| String::from_utf8_lossy(&buffer[..count]).contains(*text);
        let breaks = faults.breaks_at.lock().unwrap().take_if(has).is_some();
        if breaks || to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
