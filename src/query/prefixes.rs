//! `prefixes`: the networks that are large, beyond what their listed parts explain.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ahash::HashMap;

use super::answer::{Body, Counted, Findings, Prefix};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing, allow_for_sampling};
use super::named_key::NamedKey;
use super::options::Threshold;
use super::recovery::FastPart;
use super::view::narrow;
use super::{QueryArgs, Question, units};
use crate::monitor::Selection;
use crate::packet::{Field, FlowKey, KeyMask};
use crate::sketch::{Estimate, Measures};
use crate::snapshot::kinds::{PREFIXES, PrefixCounts, prefix_lengths};

const DEFAULT_THRESHOLD: Threshold = Threshold::Share(0.01);

/// A prefix, and its length.
type Network = (FlowKey, u32);

/// The sizes of the networks of one address field.
struct Tree {
    field: Field,
    mask: KeyMask,
    sizes: HashMap<Network, Estimate>,
    /// Whether a network's lower bound includes those of its parts, as sums of flows do.
    nested: bool,
    whole: Estimate,
}

pub(super) fn prefixes(question: &Question<'_>) -> Result<Body, QueryError> {
    let Question {
        snapshot,
        selection,
        args,
        ..
    } = *question;
    let (header, by) = (&snapshot.header, args.by);
    let asked = selection.key.unwrap_or(header.scope.key);
    let field = (asked.fields().find(|field| field.is_address()))
        .filter(|_| selection.key.is_none() || asked.fields().count() == 1)
        .ok_or_else(|| {
            QueryError::bad_question(
                "prefixes needs one address as its key: --key src or --key dst",
            )
        })?;
    let selection = &Selection {
        key: Some(asked.only(field)),
        ..selection.clone()
    };
    let (mask, filter) = (asked.only(field), narrow(&header.scope, selection)?.1);
    let counts_once = snapshot
        .best_first()
        .next()
        .is_some_and(|it| it.kind.counts_once());
    let counts = snapshot.section::<PrefixCounts>(PREFIXES);
    let kept = &header.scope.key;
    let suits = |counts: &&PrefixCounts| {
        let has_length = |key: FlowKey| {
            prefix_lengths(&key, kept, field).any(|it| it == mask.length(field, &key))
        };
        filter == header.scope.filter
            && kept.has(field)
            && counts.named(field, by).all(|it| has_length(it.0))
    };
    let Some(counts) = counts.filter(|_| !counts_once).filter(suits) else {
        let flows =
            Flows::new(snapshot, selection, Sizing::of(args), Rows::Sums).map_err(|error| {
                match counts {
                    _ if matches!(error, QueryError::NeedsSeed(_)) => error,
                    Some(_) if filter == header.scope.filter => QueryError::no_suitable_sketch(
                        format!("this question needs a monitor with --key {mask}"),
                    ),
                    Some(_) => QueryError::no_suitable_sketch(format!(
                        "this question needs a monitor with --filter {filter}"
                    )),
                    None => QueryError::no_suitable_sketch("this question needs --sketch prefixes"),
                }
            })?;
        let least = args
            .threshold
            .unwrap_or(DEFAULT_THRESHOLD)
            .out_of(flows.whole().estimate);
        let on_fast_path = flows
            .fast
            .as_ref()
            .and_then(|_| flows.note_on_unnamed(least.max(1)));
        let note = flows.leaves_out_small_flows().then(|| {
            let unnamed = units::amount(flows.unnamed(), by);
            format!(
                "the estimates leave out up to {unnamed} in small flows; a monitor with \
                 --sketch elastic,priority or elastic,prefixes would count them"
            )
        });
        let networks = |key: FlowKey| {
            prefix_lengths(&key, &mask, field)
                .map(move |length| (key.prefix(field, length), length))
        };
        let tree = Tree {
            field,
            mask,
            sizes: flows.groups(networks, args.max_rows()),
            nested: flows.is_certain() || flows.leaves_out_small_flows(),
            whole: flows.whole(),
        };
        let (findings, _, raised) = tree.findings(args, flows.outline.step);
        let mut body = flows.body(findings, note.or(on_fast_path));
        body.notes.extend(raised);
        return Ok(body);
    };

    let (step, total) = (header.counts.step(by), header.counts.whole(by));
    let named = counts
        .named(field, by)
        .map(|(key, length, size)| ((key, length), size));
    let (mut sizes, mut unnamed): (HashMap<_, _>, _) =
        (named.collect(), counts.unnamed_at_most(by));
    let fast = FastPart::new(snapshot, counts, counts.total(by), by, args.recovery);
    let mut given = counts.total(by);
    if let Some(fast) = &fast {
        add_fast_path(&mut sizes, unnamed, fast, |key| {
            Vec::from_iter(prefix_lengths(key, kept, field).map(|it| (key.prefix(field, it), it)))
        });
        (unnamed, given) = (
            unnamed.plus(fast.unnamed()),
            given.plus(fast.total()).plus(fast.lost),
        );
    }
    sizes.retain(|(key, length), _| *length <= mask.length(field, key));
    let tree = Tree {
        field,
        mask: header.scope.key,
        sizes,
        nested: false,
        whole: match filter.matches_all() {
            true => total,
            false => allow_for_sampling(Estimate::exact(given), step, 1.0, total.upper),
        },
    };
    let (findings, threshold, raised) = tree.findings(args, step);
    let note = (unnamed >= threshold).then(|| {
        let most = units::amount(unnamed, by);
        let remedy = fast.map_or("more --memory", |_| "more --memory or a larger --fast-path");
        format!("networks of up to {most} may be missing; {remedy} would name more")
    });
    Ok(Body {
        is_from_totals: false,
        sketch: PREFIXES.name,
        counted: Counted::new(step > 1, false),
        bounds: (step == 1).into(),
        filter: filter.to_string(),
        findings,
        notes: note.into_iter().chain(raised).collect(),
    })
}

/// Adds the fast path's named flows to their networks. Its other flows may be in any.
fn add_fast_path(
    sizes: &mut HashMap<Network, Estimate>,
    unnamed_at_most: u64,
    fast: &FastPart<'_>,
    networks: impl Fn(&FlowKey) -> Vec<Network>,
) {
    let at_most = |upper| Estimate {
        upper,
        ..Estimate::default()
    };
    for (key, bounds) in fast.rows() {
        for network in networks(&key) {
            let size = sizes.entry(network).or_insert(at_most(unnamed_at_most));
            *size = size.plus(Estimate::exact(fast.certain(bounds)));
        }
    }
    let rest = at_most(fast.unnamed());
    sizes.values_mut().for_each(|size| *size = size.plus(rest));
}

impl Tree {
    /// Raises the threshold until the rows fit, since a row that was cut off would still be taken
    /// out of its parent. Returns that threshold too, and a note if it rose.
    fn findings(mut self, args: &QueryArgs, step: u64) -> (Findings, u64, Option<String>) {
        let threshold = args.threshold.unwrap_or(DEFAULT_THRESHOLD);
        let (mut threshold, mut ties) = (threshold.out_of(self.whole.estimate).max(1), None);
        let (rows, listed) = loop {
            self.sizes.retain(|_, size| size.estimate >= threshold);
            let (rows, listed) = self.heavy(threshold, ties.unwrap_or(usize::MAX));
            let Some((_, first_too_many)) = rows.get(args.max_rows()) else {
                break (rows, listed);
            };
            threshold = first_too_many.estimate;
            ties = Some(
                rows[..args.max_rows()]
                    .iter()
                    .filter(|row| row.1.estimate == threshold)
                    .count(),
            );
        };
        let raised = ties.map(|_| {
            let threshold = units::amount(threshold, args.by);
            format!("networks of up to {threshold} have no row, so that the rows fit; a larger -n lists more")
        });
        let widen = |size, rivals| allow_for_sampling(size, step, rivals, self.whole.upper);
        let row = |(network, size): &(Network, Estimate)| {
            // As many networks as could be this large competed for the rows.
            let rivals = self.whole.estimate as f64 / size.estimate as f64 / rows.len() as f64;
            Prefix {
                key: NamedKey::prefix(self.field, &network.0, network.1),
                size: widen(*size, rivals),
                total: widen(self.sizes[network], rivals),
            }
        };
        let findings = Findings::Prefixes {
            by: args.by,
            threshold,
            rows: rows.iter().map(row).collect(),
            other: self.whole.minus(widen(listed, 1.0)),
        };
        (findings, threshold, raised)
    }

    /// The networks that reach `threshold` without their listed parts, largest first, and the sum
    /// of all that is listed. At most `ties` of them have exactly that much.
    fn heavy(&self, threshold: u64, mut ties: usize) -> (Vec<(Network, Estimate)>, Estimate) {
        // What listed parts explain of each network, longest prefixes last.
        let mut explained: BTreeMap<(u32, FlowKey), Estimate> = (self.sizes.keys())
            .map(|&(key, length)| ((length, key), Estimate::default()))
            .collect();
        let (mut rows, mut listed) = (Vec::new(), Estimate::default());
        while let Some(((length, key), mut parts)) = explained.pop_last() {
            if let Some(&total) = self.sizes.get(&(key, length)) {
                let rest = self.without(total, parts);
                if rest.estimate > threshold || (rest.estimate == threshold && ties > 0) {
                    ties -= usize::from(rest.estimate == threshold);
                    rows.push(((key, length), rest));
                    parts = total;
                }
            }
            let shorter = prefix_lengths(&key, &self.mask, self.field).filter(|&it| it < length);
            let parent = match shorter.last() {
                Some(length) => explained
                    .entry((length, key.prefix(self.field, length)))
                    .or_default(),
                None => &mut listed,
            };
            *parent = parent.plus(parts);
        }
        rows.sort_by_key(|&(network, size)| (Reverse(size.estimate), network));
        (rows, listed)
    }

    fn without(&self, total: Estimate, parts: Estimate) -> Estimate {
        let upper = if self.nested {
            parts.lower
        } else {
            parts.upper
        };
        let mut rest = total.minus(Estimate { upper, ..parts });
        rest.estimate = rest.estimate.max(rest.lower);
        rest
    }
}
