//! Sentences about what did not reach the sketches as it should, for answers and logs.

use super::units;
use crate::sketch::Measures;
use crate::snapshot::{Header, Measure, Reception, Remark, Remarks};

/// All that an answer about this header must say.
pub(super) fn notes(header: &Header) -> Vec<String> {
    let (counts, reception) = (&header.counts, header.counts.reception.unwrap_or_default());
    let packets = |count| units::amount(count, Measure::Packets);
    let mut notes = troubles(&reception);
    notes.extend(remarks_on_senders(&header.remarks));
    if reception.datagrams > 0 && header.hosts.len().max(header.fleet.agents.len()) > 1 {
        notes.push("a packet counts for each of the hosts that saw it".to_owned());
    }
    if reception.datagrams > 0 && reception.frames > 0 {
        notes.push(format!(
            "besides the samples, {} of the interface's own traffic counted; --read chooses one or the other",
            packets(reception.frames)
        ));
    }
    if !reception.lost.is_zero() {
        notes.push(format!(
            "what was lost stands for {} ({}). That is in the totals and the upper bounds, and in no estimate",
            packets(reception.lost.packets),
            units::share(reception.lost.packets, counts.total.packets)
        ));
    }
    if !reception.doubtful.is_zero() {
        notes.push(format!(
            "up to {} more may have been dropped before they could be counted. That is in the upper bounds, and in no total or estimate",
            packets(reception.doubtful.packets)
        ));
    }
    if header.missing_ns > 0 {
        let missing = units::duration(header.missing_ns as f64 / 1e9);
        notes.push(format!(
            "{missing} without snapshots are left out of the time and the rates"
        ));
    }
    if !counts.unopened.is_zero() {
        notes.push(format!(
            "{} ({} of the bytes) are later fragments, or in tunnels that cannot be opened. They count under their outer addresses, and may belong to any row",
            packets(counts.unopened.packets),
            units::share(counts.unopened.bytes, counts.total.bytes)
        ));
    }
    notes
}

pub(crate) fn remarks_on_senders(remarks: &Remarks) -> impl Iterator<Item = String> {
    const ONLY_5: &str = "which was left out; only sFlow version 5 is read";
    remarks.each().map(|(remark, senders)| match remark {
        Remark::OlderSflow(version) => format!("{senders} sent sFlow version {version}, {ONLY_5}"),
        Remark::Netflow => format!("{senders} sent NetFlow, {ONLY_5}"),
        Remark::Ipfix => format!("{senders} sent IPFIX, {ONLY_5}"),
        Remark::NoFlowSamples => format!(
            "{senders} sent counters but no flow samples of packets; either sampling is off there, or there was little traffic"
        ),
        Remark::BothDirections => format!(
            "{senders} sampled packets in both directions; they count once, on ingress"
        ),
        Remark::Egress => format!(
            "{senders} sampled packets on egress that no port samples on ingress; they count as they leave"
        ),
        Remark::ShortLengths => format!(
            "{senders} gave frame lengths below the packets' IP lengths, so the IP lengths count"
        ),
        Remark::DoubtfulDrops => format!(
            "{senders} reported drops that the sample pool does not confirm"
        ),
    })
}

/// What went wrong, in sentences.
pub(crate) fn troubles(it: &Reception) -> Vec<String> {
    let sent = it.datagrams.plus(it.lost_datagrams);
    let lost = format!(
        "datagrams lost ({} of all)",
        units::share(it.lost_datagrams, sent)
    );
    let troubles = [
        (it.lost_datagrams, &*lost),
        (
            it.uncounted,
            "packets held back by a counting thread that was stopped or starved of processor time",
        ),
        (
            it.overflowed,
            "packets counted without their flows, because the kernel's ring was full",
        ),
        (it.kernel_drops, "frames dropped by the kernel"),
        (
            it.duplicates,
            "datagrams left out as duplicates or too late",
        ),
        (it.malformed, "datagrams left out as malformed"),
        (it.refused, "datagrams refused by --allow or --max-senders"),
        (
            it.untimely,
            "datagrams or frames counted outside their epoch, because they were held up or the clocks differ",
        ),
        (it.restarts, "restarts of a sender"),
        (
            it.silences,
            "epochs in which a sender fell silent, and some of its traffic may be in no total or bound",
        ),
    ];
    let sentence = |(count, what)| (count > 0).then(|| format!("{what}: {}", units::count(count)));
    troubles.into_iter().filter_map(sentence).collect()
}
