//! Which of a snapshot's sketches should answer a question about flows.

use crate::query::error::QueryError;
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY, Sampled};
use crate::snapshot::{Measure, Sketch, Snapshot};

/// The first sketch that knows the sizes of flows, with its sample. For groups of flows, a sample
/// comes before a sketch that has none and leaves out small flows. One that failed to decode
/// comes last.
pub(super) fn best_sketch(
    snapshot: &Snapshot,
    allowed: impl Fn(&Kind) -> bool,
    by: Measure,
    of_groups: bool,
) -> Result<(&Sketch, Option<Sampled>), QueryError> {
    let (counts, mut without_sample) = (&snapshot.header.counts, None);
    let behind_elastic = snapshot.sketch(PRIORITY).filter(|_| allowed(PRIORITY));
    for sketch in snapshot.best_first() {
        let sample = match behind_elastic {
            Some(sample) if sketch.kind == ELASTIC => sample,
            _ if allowed(sketch.kind) => sketch,
            _ => continue,
        };
        match (sample.contents.sampled(by, counts), sketch.contents.flows()) {
            (Some(sampled), _) => return Ok((sketch, Some(sampled))),
            (None, Some(sizes)) => {
                let outline = sizes.outline(by, counts);
                if without_sample.is_none_or(|(_, undecoded)| outline.undecoded < undecoded) {
                    without_sample = Some((sketch, outline.undecoded));
                    if outline.undecoded == 0 && (!of_groups || outline.unnamed_at_most == 0) {
                        break;
                    }
                }
            }
            _ => {}
        }
    }
    Ok((
        without_sample
            .ok_or_else(|| QueryError::no_suitable_sketch("this question needs --sketch elastic"))?
            .0,
        None,
    ))
}
