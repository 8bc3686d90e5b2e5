//! Snapshots' headers and stores' names, from their description alone.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

/// A snapshot, taken apart.
#[derive(Clone)]
pub struct Snapshot {
    /// Its `Head` section.
    pub header: Value,
    other_sections: Vec<u8>,
}

fn length_at(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

impl Snapshot {
    /// All that are in a file.
    pub fn read(path: &Path) -> Vec<Self> {
        let (bytes, mut all) = (fs::read(path).unwrap(), Vec::new());
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let sections = &rest[16..][..length_at(rest, 12)];
            let (header, others) = sections[8..].split_at(length_at(sections, 4));
            all.push(Self {
                header: serde_json::from_slice(header).unwrap(),
                other_sections: others.to_vec(),
            });
            rest = &rest[20 + sections.len()..];
        }
        all
    }

    /// As if a switch had counted it, on this host and in this second since 1970.
    pub fn on(&self, host: &str, second: u64) -> Self {
        let mut moved = self.clone();
        let monitor = &self.header["identity"]["monitor"];
        moved.header["identity"] =
            json!({"host": host, "monitor": monitor, "run": host, "epoch": second, "part": 0});
        moved.header["hosts"] = json!([host]);
        moved.header["start_ns"] = (second * 1_000_000_000).into();
        moved.header["end_ns"] = ((second + 1) * 1_000_000_000).into();
        moved
    }

    /// This roll-up of one-second epochs, as if its traffic had come so many seconds earlier.
    pub fn rollup_earlier_by(&self, seconds: u64) -> Self {
        fn shift(value: &mut Value, seconds: u64) {
            let members = value.as_object_mut().into_iter().flatten();
            for (name, value) in members {
                match (name.as_str(), value.as_u64()) {
                    ("epoch", Some(epoch)) => *value = (epoch - seconds).into(),
                    ("start" | "end" | "start_ns" | "end_ns", Some(ns)) => {
                        *value = (ns - seconds * 1_000_000_000).into()
                    }
                    _ => shift(value, seconds),
                }
            }
            (value.as_array_mut().into_iter().flatten()).for_each(|it| shift(it, seconds));
        }
        let mut moved = self.clone();
        shift(&mut moved.header, seconds);
        let mut sections = &mut moved.other_sections[..];
        while !sections.starts_with(b"secs") {
            let length = 8 + length_at(sections, 4);
            sections = &mut sections[length..];
        }
        // The first second is a number of five bytes, from 1979 on.
        let first = &mut sections[8..13];
        let second =
            (first.iter().rev()).fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)) - seconds;
        for (at, byte) in first.iter_mut().enumerate() {
            *byte = *byte & 0x80 | (second >> (7 * at)) as u8 & 0x7f;
        }
        moved
    }

    /// Its encoding.
    pub fn bytes(&self) -> Vec<u8> {
        let header = with_length(self.header.to_string().as_bytes());
        let sections = with_length(&[b"Head", &header[..], &self.other_sections].concat());
        let covered = [b"\x89OVSKT\r\n\x01\0\0\0", &sections[..]].concat();
        [&covered[..], &crc32fast::hash(&covered).to_le_bytes()].concat()
    }

    /// Writes it into a store's folder or a spool.
    pub fn put(&self, folder: &Path) -> PathBuf {
        let identity = &self.header["identity"];
        let [end, start] = ["end_ns", "start_ns"].map(|it| self.header[it].as_u64().unwrap());
        let [monitor, identity] = [identity["monitor"].as_str().unwrap(), &identity.to_string()]
            .map(|it| crc32fast::hash(it.as_bytes()));
        let (hidden, path) = (
            folder.join(".new"),
            folder.join(format!(
                "{end:020}-{start:020}-{monitor:08x}-{identity:08x}.sketch"
            )),
        );
        fs::create_dir_all(folder).unwrap();
        fs::write(&hidden, self.bytes()).unwrap();
        fs::rename(hidden, &path).unwrap();
        path
    }

    /// Writes it into its host's folder of a shared store.
    pub fn share(&self, store: &Path) -> PathBuf {
        self.put(
            &store
                .join("hosts")
                .join(self.header["identity"]["host"].as_str().unwrap()),
        )
    }
}
