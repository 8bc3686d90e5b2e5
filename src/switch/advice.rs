//! What `sketch/show` warns of about the counting threads, and what to change.

use super::registry::{MonitorReport, SwitchReport};
use super::settings::{CPU_MASK, MAX_MEMORY, THREADS};

/// PMDs may count this share of an epoch for themselves without a warning.
const TOLERATED_SHARE: f64 = 0.01;
/// A thread with more of a core than this is as fast as it can be.
const SATURATED: f64 = 0.8;

pub(super) fn warnings(switch: &SwitchReport, monitors: &[MonitorReport]) -> Vec<String> {
    let mut warnings = switch.settings.refusals.clone();
    let threads = &switch.counting_threads;
    let statuses = || {
        monitors
            .iter()
            .filter_map(|it| Some((&it.name, it.status.as_ref()?)))
    };
    // Drops and upcalls are sampled when a PMD counts them, which hardly slows it.
    let of_received = statuses().filter(|(_, status)| status.at.is_receive());
    let shares = of_received.filter_map(|(_, status)| status.counted_by_pmds.share);
    let share = shares.fold(0.0, f64::max);
    let has_pmds = switch.polling_threads.iter().any(|it| it.core().is_some());
    let free_cores = format!("name cores that nothing else keeps busy in other_config:{CPU_MASK}");

    if let Some(kernel) = &switch.kernel {
        let uncounted = kernel.uncounted_ports.iter();
        warnings.extend(
            uncounted.map(|(port, cause)| format!("the port {port:?} is not counted: {cause}")),
        );
        warnings.extend_from_slice(&kernel.warnings);
        if switch.settings.threads.is_some_and(|it| it > 0) || switch.settings.cores.is_some() {
            warnings.push(format!(
                "{THREADS} and {CPU_MASK} change nothing for the kernel datapath, which one thread of the daemon counts"
            ));
        }
    } else if let Some(cause) = &switch.counting_failure {
        warnings.push(format!("PMDs count for themselves: {cause}"));
    } else if switch.is_stalled || threads.iter().any(|thread| thread.stalled) {
        warnings.push(format!(
            "a counting thread is stopped or gets no processor time, so its PMDs count for themselves; {free_cores}"
        ));
    } else if threads.is_empty() {
        if has_pmds && share > 0.0 && switch.settings.threads.is_none() {
            warnings.push(format!(
                "PMDs count for themselves, which slows forwarding, because no core is free for a counting thread; {free_cores}"
            ));
        }
    } else if switch.placement.shares_pmd_cores {
        warnings.push(format!(
            "the counting threads run on PMDs' cores, which slows forwarding; {free_cores}"
        ));
    } else if share > TOLERATED_SHARE {
        let remedy = match threads.iter().find(|thread| thread.load > SATURATED) {
            None => free_cores,
            Some(thread) if thread.pmds.len() > 1 => {
                format!("raise other_config:{THREADS}, with a core for each in {CPU_MASK}")
            }
            Some(_) => "run fewer or cheaper monitors, or give them a --budget".to_owned(),
        };
        warnings.push(format!(
            "the counting threads fell behind, so PMDs counted {:.1}% of the last epoch for themselves, which slows forwarding; {remedy}",
            100.0 * share
        ));
    }
    for (name, status) in statuses().filter(|(_, status)| status.history_shortened) {
        warnings.push(format!(
            "monitor {name:?} keeps only {} epochs, to stay within other_config:{MAX_MEMORY}",
            status.epochs
        ));
    }
    warnings
}
