//! Whether a snapshot can answer a question about flows, and which of its sketches should.

use crate::monitor::Selection;
use crate::packet::{Field, Filter, KeyMask};
use crate::query::error::QueryError;
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY, Sampled};
use crate::snapshot::{Measure, Scope, Sketch, Snapshot};

pub(crate) fn both_filters(scope: &Scope, selection: &Selection) -> Result<Filter, QueryError> {
    let both = scope
        .filter
        .and(&selection.filter.clone().unwrap_or_default());
    both.map_err(|error| {
        QueryError::bad_question(format!(
            "{error}, as the monitor counts only --filter {}",
            scope.filter
        ))
    })
}

/// The key and filter of a question, if a monitor of this scope has kept the fields for them.
pub(crate) fn narrow(
    scope: &Scope,
    selection: &Selection,
) -> Result<(KeyMask, Filter), QueryError> {
    let (key, filter) = (
        selection.key.unwrap_or(scope.key),
        both_filters(scope, selection)?,
    );
    let Some(field) = filter.lost_field(&key, &scope.filter, &scope.key) else {
        return Ok((key, filter));
    };
    let (name, kept) = (field.name(), scope.key);
    let remedy = match field {
        Field::Version => "src or dst in its --key".to_owned(),
        Field::Vni if !scope.inner => "--inner".to_owned(),
        _ if kept.has(field) => format!("a longer prefix of {name} in its --key"),
        _ => format!("{name} in its --key"),
    };
    Err(QueryError::bad_question(format!(
        "the monitor keeps only {kept}; this question needs {remedy}"
    )))
}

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
