//! The switch's own keys in the database, beside the monitors'.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use crate::sys::cores::{self, Cores};

pub(super) const THREADS: &str = "ovs-sketch-threads";
pub(super) const CPU_MASK: &str = "ovs-sketch-cpu-mask";
pub(super) const MAX_MEMORY: &str = "ovs-sketch-max-memory";
const PREFIX: &str = "ovs-sketch-";

const DEFAULT_MAX_MEMORY: usize = 2 << 30;
const PMDS_PER_THREAD: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Settings {
    /// By default it follows the PMDs.
    pub threads: Option<usize>,
    /// By default those of the main thread.
    pub cores: Option<Cores>,
    pub max_memory: usize,
    /// A sentence for each key that is not in force.
    pub refusals: Vec<String>,
}

/// Until the database has been read, there are no counting threads.
impl Default for Settings {
    fn default() -> Self {
        Self {
            threads: Some(0),
            cores: None,
            max_memory: DEFAULT_MAX_MEMORY,
            refusals: Vec::new(),
        }
    }
}

/// How many counting threads to run, and where.
#[derive(Debug, PartialEq)]
pub(super) struct Placement {
    pub threads: usize,
    pub cores: Cores,
    /// Whether PMDs have all of those cores.
    pub shares_pmd_cores: bool,
}

impl Settings {
    /// Reads `other_config`. A value that makes no sense leaves the `earlier` one in force.
    pub fn read(other_config: &BTreeMap<String, String>, earlier: Option<&Self>) -> Self {
        let mut settings = Self {
            threads: None,
            ..Self::default()
        };
        let earlier = earlier.cloned().unwrap_or_else(|| settings.clone());
        for (key, text) in other_config
            .iter()
            .filter(|(key, _)| key.starts_with(PREFIX))
        {
            let mut refuse = |expected: &str| {
                let refusal = format!("{key}={text:?} is ignored: {expected}");
                settings.refusals.push(refusal);
            };
            match (key.as_str(), text.trim()) {
                (THREADS, text) => {
                    settings.threads = text.parse().ok().or_else(|| {
                        refuse("expected a whole number, such as 2");
                        earlier.threads
                    });
                }
                (CPU_MASK, text) => {
                    settings.cores = parse_cores(text).map(Some).unwrap_or_else(|cause| {
                        refuse(cause);
                        earlier.cores.clone()
                    });
                }
                (MAX_MEMORY, text) => {
                    let bytes = text
                        .parse::<ByteSize>()
                        .ok()
                        .and_then(|size| size.as_u64().try_into().ok());
                    settings.max_memory =
                        bytes.filter(|&bytes| bytes >= 1 << 20).unwrap_or_else(|| {
                            refuse("expected a size of at least 1MiB, such as 512MiB or 4GiB");
                            earlier.max_memory
                        });
                }
                _ => refuse(&format!(
                    "the settings are {THREADS}, {CPU_MASK} and {MAX_MEMORY}"
                )),
            }
        }
        settings
    }

    /// Where counting goes, beside PMDs on `pmd_cores`. A ring has one reader, so there are never
    /// more threads than PMDs.
    pub fn placement(&self, pmd_cores: &[u32]) -> Placement {
        let allowed = self.cores.clone().unwrap_or_else(cores::of_main_thread);
        let free = Cores::from_iter(
            allowed
                .iter()
                .copied()
                .filter(|core| !pmd_cores.contains(core)),
        );
        let by_default = pmd_cores.len().div_ceil(PMDS_PER_THREAD).min(free.len());
        Placement {
            threads: self.threads.unwrap_or(by_default).min(pmd_cores.len()),
            shares_pmd_cores: free.is_empty(),
            cores: if free.is_empty() { allowed } else { free },
        }
    }
}

/// Reads a mask as OVS writes its own.
fn parse_mask(text: &str) -> Option<Cores> {
    let digits = (text.strip_prefix("0x").or(text.strip_prefix("0X"))).unwrap_or(text);
    let mut cores = Cores::new();
    for (digit, first) in digits.chars().rev().zip((0..).step_by(4)) {
        let bits = digit.to_digit(16)?;
        cores.extend(
            (0..4)
                .filter(|bit| bits >> bit & 1 != 0)
                .map(|bit| first + bit),
        );
    }
    Some(cores).filter(|cores| !cores.is_empty())
}

fn parse_cores(text: &str) -> Result<Cores, &'static str> {
    let named = parse_mask(text)
        .ok_or("expected a hexadecimal mask with at least one core, such as 0x30")?;
    Some(cores::usable(&named))
        .filter(|cores| !cores.is_empty())
        .ok_or("the switch may run on none of these cores")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(pairs: &[(&str, &str)], earlier: Option<&Settings>) -> Settings {
        let config = pairs.iter().map(|&(key, text)| (key.into(), text.into()));
        Settings::read(&config.collect(), earlier)
    }

    #[test]
    fn there_is_a_thread_for_every_four_pmds_within_the_free_cores() {
        let place = |threads, cores: std::ops::Range<u32>, pmds: std::ops::Range<u32>| {
            let settings = Settings {
                threads,
                cores: Some(cores.collect()),
                ..Settings::default()
            };
            let placement = settings.placement(&Vec::from_iter(pmds));
            (
                placement.threads,
                Vec::from_iter(placement.cores),
                placement.shares_pmd_cores,
            )
        };
        assert_eq!(place(None, 0..3, 2..6), (1, vec![0, 1], false));
        assert_eq!(place(None, 0..3, 3..8), (2, vec![0, 1, 2], false));
        assert_eq!(place(None, 0..2, 2..18), (2, vec![0, 1], false));
        assert_eq!(place(None, 0..2, 0..2), (0, vec![0, 1], true));
        assert_eq!(place(Some(1), 0..2, 0..2), (1, vec![0, 1], true));
        assert_eq!(place(Some(9), 0..1, 1..3), (2, vec![0], false));
    }

    #[test]
    fn masks_are_of_any_length() {
        assert_eq!(parse_mask("0x30"), Some([4, 5].into()));
        assert_eq!(parse_mask("10000000000000000A"), Some([1, 3, 68].into()));
        assert_eq!(
            ["", "0x", "0", "1,2"].map(parse_mask),
            [None, None, None, None]
        );
    }

    #[test]
    fn a_bad_value_is_named_and_leaves_the_earlier_in_force() {
        let good = read(&[(THREADS, "3"), (MAX_MEMORY, "512MiB")], None);
        assert_eq!((good.threads, good.max_memory), (Some(3), 512 << 20));
        let far = format!("0x1{}", "0".repeat(300));
        let bad = [
            (THREADS, "-1"),
            (MAX_MEMORY, "512"),
            (CPU_MASK, &far),
            ("ovs-sketch-thread", "1"),
        ];
        let mut kept = read(&bad, Some(&good));
        let refusals = std::mem::take(&mut kept.refusals);
        assert_eq!(kept, good);
        for (key, text) in bad {
            assert!(
                refusals
                    .iter()
                    .any(|it| it.starts_with(&format!("{key}={text:?}")))
            );
        }
        assert_eq!(read(&[], Some(&good)).threads, None);
    }
}
