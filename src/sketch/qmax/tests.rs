//! What both forms must do, checked against a sort.

use proptest::prelude::*;

use super::*;

/// Streams that are full of ties, infinities and signed zeros, or free of them, or rising.
fn streams() -> impl Strategy<Value = Vec<f64>> {
    let awkward = vec![f64::NEG_INFINITY, f64::MIN, -0.0, 0.0, 1.0, f64::INFINITY];
    let stream = |value: BoxedStrategy<f64>| prop::collection::vec(value, 0..600);
    prop_oneof![
        stream(prop::sample::select(awkward).boxed()),
        stream((-1e9..1e9).boxed()),
        stream((0.0..40.0).boxed()).prop_map(|noise| {
            let rising = noise.iter().zip(0..);
            rising
                .map(|(noise, at)| (noise + f64::from(at)).floor())
                .collect()
        }),
    ]
}

/// Checks an answer about `offered`, whose positions are the ids.
fn assert_largest(answer: &[(usize, f64)], threshold: f64, offered: &[f64], q: usize) {
    let mut sorted = offered.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    assert!(answer.iter().map(|item| &item.1).eq(sorted.iter().take(q)));
    assert!(answer.iter().all(|&(id, value)| offered[id] == value));
    let ids: std::collections::BTreeSet<_> = answer.iter().map(|item| item.0).collect();
    assert_eq!(ids.len(), answer.len(), "an item is reported twice");
    assert!(threshold <= *sorted.get(q - 1).unwrap_or(&f64::NEG_INFINITY));
}

macro_rules! test_form {
    ($module:ident, $form:ident) => {
        mod $module {
            use super::*;

            proptest! {
                #![proptest_config(lab::seeded_cases(300))]

                #[test]
                fn agrees_with_a_sort_at_every_moment(
                    q in prop_oneof![1..5usize, 5..120usize],
                    gamma in prop::sample::select(vec![0.001, 0.1, 0.5, 1.0, 10.0]),
                    forgotten in streams(),
                    values in streams(),
                    batch in 1..30usize,
                ) {
                    let mut sketch = $form::new(q, gamma).unwrap();
                    for value in forgotten {
                        sketch.add(usize::MAX, value).unwrap();
                    }
                    sketch.clear();
                    let mut offered = 0;
                    for chunk in values.chunks(batch) {
                        let before = sketch.threshold();
                        let ids: Vec<usize> = (offered..offered + chunk.len()).collect();
                        sketch.add(ids[0], chunk[0]).unwrap();
                        sketch.add_batch(&ids[1..], &chunk[1..]).unwrap();
                        offered += chunk.len();
                        prop_assert!(sketch.threshold() >= before);
                        let answer = sketch.largest();
                        assert_largest(&answer, sketch.threshold(), &values[..offered], q);
                    }
                }
            }

            #[test]
            fn the_threshold_follows_the_stream() {
                let mut sketch = $form::new(100, 1.0).unwrap();
                assert_eq!(sketch.threshold(), f64::NEG_INFINITY);
                for value in 0..1000 {
                    sketch.add((), f64::from(value)).unwrap();
                }
                assert!(sketch.threshold() >= 800.0);
            }

            #[test]
            fn repeated_ids_and_negative_infinity_are_items() {
                let mut sketch = $form::new(3, 1.0).unwrap();
                sketch
                    .add_batch(&[7; 20], &[f64::NEG_INFINITY; 20])
                    .unwrap();
                assert_eq!(sketch.largest(), [(7, f64::NEG_INFINITY); 3]);
            }

            #[test]
            fn a_refusal_changes_nothing() {
                let mut sketch = $form::new(1, 1.0).unwrap();
                for value in [1.0, 2.0, 3.0, 4.0] {
                    sketch.add(1, value).unwrap();
                    assert_eq!(sketch.add(2, f64::NAN), Err(Error::NotANumber));
                    let with_nan = sketch.add_batch(&[3, 4], &[9.0, f64::NAN]);
                    assert_eq!(with_nan, Err(Error::NotANumber));
                    let uneven = sketch.add_batch(&[5, 6], &[9.0]);
                    assert!(matches!(uneven, Err(Error::Parameter { .. })));
                    assert_eq!(sketch.largest(), [(1, value)]);
                }
            }

            #[test]
            fn parameters_out_of_range_are_named() {
                let refused = |q, gamma| match $form::<u8>::new(q, gamma) {
                    Err(Error::Parameter { name, .. }) => name,
                    _ => "nothing",
                };
                for q in [0, (1 << 28) + 1, usize::MAX] {
                    assert_eq!(refused(q, 1.0), "q");
                }
                for gamma in [-1.0, 0.0, 10.5, f64::INFINITY, f64::NAN] {
                    assert_eq!(refused(1, gamma), "gamma");
                }
            }
        }
    };
}

test_form!(worst_case_form, QMax);
test_form!(amortized_form, AmortizedQMax);
