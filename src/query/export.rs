//! The largest flows with both their measures, for exports.

use std::cmp::Reverse;

use ahash::HashMap;

use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing};
use super::named_key::NamedKey;
use crate::packet::Fields;
use crate::sketch::Traffic;
use crate::snapshot::{Measure, Snapshot};

pub(crate) struct ExportedFlow {
    /// With those that the monitor's filter fixes.
    pub fields: Fields,
    pub named: NamedKey,
    pub traffic: Traffic,
}

/// The estimates of the largest by bytes.
pub(crate) fn largest_flows(
    snapshot: &Snapshot,
    count: usize,
) -> Result<Vec<ExportedFlow>, QueryError> {
    let by = |measure| {
        Flows::new(
            snapshot,
            &Default::default(),
            Sizing::by(measure),
            Rows::Keys,
        )
    };
    let (by_packets, mut largest) = (by(Measure::Packets)?, by(Measure::Bytes)?.known(count));
    largest.sort_unstable_by_key(|&(key, size)| (Reverse(size.estimate), key));
    let named: HashMap<_, _> = by_packets.known(count).into_iter().collect();
    let unnamed = by_packets.unknown_sizer();
    let flows = largest.into_iter().take(count).map(|(key, bytes)| {
        let packets = named.get(&key).copied().unwrap_or_else(|| unnamed(&key));
        let traffic = Traffic {
            packets: packets.estimate.max(1),
            bytes: bytes.estimate,
        };
        let mut fields = by_packets.view.fields(key);
        fields.key = snapshot.header.scope.filter.restore(fields.key);
        ExportedFlow {
            fields,
            named: by_packets.name(&key),
            traffic,
        }
    });
    Ok(flows.collect())
}
