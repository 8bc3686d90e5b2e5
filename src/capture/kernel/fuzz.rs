//! The fuzzer's way into the readers of the kernel's records.

use super::batch::Batch;
use super::record::{Port, Record, TunnelKind};
use crate::monitor::Shard;

/// The first byte says what kind of port the record in the others is from.
pub(crate) fn fuzz_record(bytes: &[u8], shard: &mut Shard) {
    let kinds = [
        None,
        Some(TunnelKind::Geneve),
        Some(TunnelKind::Vxlan(4789)),
        Some(TunnelKind::Gre),
    ];
    let Some((&kind, bytes)) = bytes.split_first() else {
        return;
    };
    let port = Port {
        id: 1,
        tunnel: kinds[usize::from(kind) % kinds.len()],
    };
    // More segments would only take longer.
    if let Some(record) = Record::read(bytes).filter(|it| it.traffic.packets <= 64) {
        let mut batch = Batch::default();
        batch.add_packet(&record, port, record.time_ns());
        batch.add_sum(&record, port, record.traffic);
        let before = shard.packets();
        batch.flush(&mut |batch| batch.count_into(shard));
        assert_eq!(shard.packets() - before, 2 * record.traffic.packets);
    }
}
