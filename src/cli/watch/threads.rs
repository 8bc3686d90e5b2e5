//! The load of the local switch's polling threads, from OVS's own commands.

use std::collections::BTreeMap;

use crate::service::daemon::call_monitors;

/// A polling thread's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct ThreadCounters {
    pub packets: u64,
    pub busy_cycles: u64,
    pub idle_cycles: u64,
    /// Over the last seconds. From OVS 4.0 on, this takes the place of the cycles.
    pub busy_percent: Option<u64>,
}

/// By the PMD's core, or `main`.
pub(super) fn fetch() -> BTreeMap<String, ThreadCounters> {
    let show = |command: &str, words: &[String]| {
        call_monitors(&format!("dpif-netdev/pmd-{command}-show"), words)
    };
    let mut text = (show("stats", &[]).or_else(|_| show("perf", &[]))).unwrap_or_default();
    if text.contains("Rx packets:") {
        text += &show("rxq", &["-secs", "5"].map(str::to_owned)).unwrap_or_default();
    }
    parse(&text)
}

fn first_number(text: &str) -> Option<u64> {
    text.split_whitespace().next()?.parse().ok()
}

fn parse(text: &str) -> BTreeMap<String, ThreadCounters> {
    let (mut threads, mut name) = (BTreeMap::<_, ThreadCounters>::new(), None);
    for (label, rest) in text.lines().filter_map(|it| it.split_once(':')) {
        name = match label.split_once("core_id ") {
            Some((_, core)) => Some(core),
            None if label == "main thread" => Some("main"),
            None => name,
        };
        let value = rest.rsplit_once("pmd usage:").map_or(rest, |it| it.1);
        let (Some(name), Some(number)) = (name, first_number(value)) else {
            continue;
        };
        let thread = threads.entry(name.to_owned()).or_default();
        match label.trim() {
            "packets received" | "Rx packets" => thread.packets = number,
            "processing cycles" => thread.busy_cycles = number,
            "idle cycles" => thread.idle_cycles = number,
            "port" | "overhead" => *thread.busy_percent.get_or_insert(0) += number,
            _ => {}
        }
    }
    threads
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forms_of_ovs_4_are_read() {
        let threads = parse(
            "Time: 05:06:19.896\n\
             pmd thread numa_id 0 core_id 3:\n\
             \x20 - busy iterations:     4687  ( 18.7 % of used cycles)\n\
             \x20 Rx packets:          150000  (94 Kpps, 2085 cycles/pkt)\n\
             Time: 05:06:19.897\n\
             main thread:\n\
             \x20 Rx packets:               7\n\
             pmd thread numa_id 0 core_id 3:\n\
             \x20 port: 5     queue-id:  0 (enabled)   pmd usage: 40 %\n\
             \x20 port: nic   queue-id:  1 (enabled)   pmd usage:  9 %\n\
             \x20 port: 77    queue-id:  0 (enabled)   pmd usage: NOT AVAIL\n\
             \x20 overhead:  2 %\n",
        );
        let read = threads
            .iter()
            .map(|(name, it)| (&**name, it.packets, it.busy_percent));
        assert_eq!(
            Vec::from_iter(read),
            [("3", 150_000, Some(51)), ("main", 7, None)]
        );
    }
}
