//! A batch in a lane's ring: a word that describes it, perhaps the time, perhaps a drop or an upcall,
//! and its records.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::packet::record::{
    Form, MAX_EVENT, MAX_RECORD, RecordBatch, event_words, write_event, write_records,
};
use crate::packet::{Event, Frames};
use crate::sketch::prefetch;
use crate::sys::cycles;

// The first word has the port in its low half, and then these.
const FORM_SHIFT: u32 = 32;
const FRAMES_SHIFT: u32 = 40;
const WORDS_SHIFT: u32 = 48;

const LINE_WORDS: usize = 8;
/// The cache lines that a batch of 32 plain IPv4 packets takes.
const LINES_AHEAD: usize = 9;

/// The most words that a batch of this many frames takes.
#[inline(always)]
pub(super) const fn max_words(frames: usize) -> usize {
    2 + MAX_EVENT + frames * MAX_RECORD
}

#[inline(always)]
fn header_words(form: Form) -> usize {
    1 + usize::from(form.covers(Form::TIME))
}

/// Returns the words that the batch took. There must be an `event` just if the form says so.
#[inline(always)]
pub(super) fn write(
    frames: impl Frames,
    port: u32,
    event: Option<&Event>,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    if form.covers(Form::TIME) {
        out[1].store(cycles::now().unwrap_or(0), Relaxed);
    }
    let mut words = header_words(form);
    words += event.map_or(0, |event| write_event(event, &out[words..]));
    words += write_records(frames, form, &out[words..]);
    // Stores leave a processor in order, so one that waits for its line holds up forwarding's own.
    for line in 1..=LINES_AHEAD {
        prefetch(out.as_ptr().wrapping_add(words + line * LINE_WORDS));
    }
    let description = u64::from(form.0) << FORM_SHIFT
        | (frames.count() as u64) << FRAMES_SHIFT
        | (words as u64) << WORDS_SHIFT;
    out[0].store(description | u64::from(port), Relaxed);
    words
}

/// The batch that `words` start with, and how many of them it takes.
#[inline(always)]
pub(super) fn read(words: &[AtomicU64]) -> Option<(RecordBatch<'_>, usize)> {
    let first = words.first()?.load(Relaxed);
    let (form, length) = (
        Form((first >> FORM_SHIFT) as u8),
        (first >> WORDS_SHIFT) as usize,
    );
    let (header, records) = words.get(..length)?.split_at_checked(header_words(form))?;
    let (event, records) = match form.covers(Form::EVENT) {
        true => records.split_at_checked(event_words(records.first()?))?,
        false => (&[][..], records),
    };
    let batch = RecordBatch {
        port: first as u32,
        form,
        frames: usize::from((first >> FRAMES_SHIFT) as u8),
        cycles: header.get(1).map(|word| word.load(Relaxed)),
        event,
        words: records,
    };
    Some((batch, length))
}
