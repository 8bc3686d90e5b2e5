//! Frames to records. This is all that a PMD does for a packet.
//!
//! The generic parameters say what the form has: the outer key, the inner key, ids, and how many
//! words at a record's end for each key.

use std::sync::atomic::AtomicU64;

use super::run::Run;
use super::writer::{IPV4_RUN, IPV6_RUN, TAGGED_RUN, TUNNEL_RUN, Writer, write_any};
use super::{DETAILED, Form, IPV4_WITH_ID, IPV4_WORDS, MAX_RECORD};
use crate::packet::{Frame, Frames, be16, ethertype};
use crate::sketch::prefetch;

const IPV6_WORDS: usize = 5;
/// Long records fill cache lines fast, so the writer asks for a line this many words early.
const WRITE_AHEAD: usize = 256;

/// Writes a record for each frame, and returns how many words that took. `out` must have
/// [`MAX_RECORD`] for each.
#[inline(always)]
pub(crate) fn write_records(frames: impl Frames, form: Form, out: &[AtomicU64]) -> usize {
    let (ids, inner) = (form.covers(Form::IDS), form.covers(Form::INNER));
    let write = match form.link_words() {
        0 if !inner => write_all::<true, false, false, 0>,
        0 if ids => write_all::<true, true, true, 0>,
        0 if form.covers(Form::OUTER) => write_all::<true, true, false, 0>,
        0 => write_all::<false, true, false, 0>,
        1 if ids => write_all::<true, true, true, 1>,
        1 => write_all::<true, true, false, 1>,
        _ if ids => write_all::<true, true, true, DETAILED>,
        _ if inner => write_all::<true, true, false, DETAILED>,
        _ => write_all::<true, false, false, DETAILED>,
    };
    write(frames, form, out)
}

#[inline(never)]
fn write_all<const OUTER: bool, const INNER: bool, const IDS: bool, const LINK: usize>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let first_type = || be16(frames.each().next()?.short_bytes()?, 12);
    let (written, used) = match first_type() {
        Some(ethertype::IPV4) => write_run::<IPV4_RUN, OUTER, INNER, IDS, LINK>(frames, form, out),
        _ => (0, 0),
    };
    match written == frames.count() {
        true => used,
        false => {
            let rest = frames.part(written..frames.count());
            used + write_rest::<OUTER, INNER, IDS, LINK>(rest, form, &out[used..])
        }
    }
}

#[inline(never)]
fn write_rest<const OUTER: bool, const INNER: bool, const IDS: bool, const LINK: usize>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let (written, used) = match be16(frames.at(0).short_bytes().unwrap_or_default(), 12) {
        Some(ethertype::IPV6) => {
            write_run_apart::<IPV6_RUN, OUTER, INNER, IDS, LINK>(frames, form, out)
        }
        Some(ethertype::VLAN) if !form.covers(Form::VLAN) => {
            write_run_apart::<TAGGED_RUN, OUTER, INNER, IDS, LINK>(frames, form, out)
        }
        Some(ethertype::IPV4) if INNER => {
            write_run_apart::<TUNNEL_RUN, OUTER, INNER, IDS, LINK>(frames, form, out)
        }
        _ => (0, 0),
    };
    if written == frames.count() {
        return used;
    }
    let rest = frames.part(written..frames.count());
    used + write_mixed::<OUTER, INNER, IDS, LINK>(rest, form, &out[used..])
}

/// [`write_run`] in a function of its own, so that its loop has all the registers.
#[inline(never)]
fn write_run_apart<
    const SHAPE: u8,
    const OUTER: bool,
    const INNER: bool,
    const IDS: bool,
    const LINK: usize,
>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> (usize, usize) {
    write_run::<SHAPE, OUTER, INNER, IDS, LINK>(frames, form, out)
}

/// Writes records for as long as the frames have one shape, and returns how many frames and words
/// that were. With one shape and no call, the loop needs no stack.
#[inline(always)]
fn write_run<
    const SHAPE: u8,
    const OUTER: bool,
    const INNER: bool,
    const IDS: bool,
    const LINK: usize,
>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> (usize, usize) {
    let keys = match SHAPE {
        IPV6_RUN => IPV6_WORDS + LINK,
        TUNNEL_RUN => (1 + usize::from(OUTER)) * (IPV4_WORDS + LINK) + 1,
        _ => IPV4_WORDS + LINK,
    };
    let each = keys + usize::from(IDS) * (IPV4_WITH_ID - IPV4_WORDS);
    let run = match SHAPE {
        TUNNEL_RUN => frames.at(0).short_bytes().and_then(Run::of_tunnels),
        _ => Some(Run::new()),
    };
    let (Some(mut run), mut written) = (run, 0) else {
        return (0, 0);
    };
    for (frame, words) in frames.each().zip(out.chunks_exact(each)) {
        let mut record = Writer::new(words, frame.length(), form);
        let Some(bytes) = frame.short_bytes() else {
            break;
        };
        if each > IPV4_WORDS {
            prefetch(words.as_ptr().wrapping_add(WRITE_AHEAD));
        }
        if record
            .of_shape::<SHAPE, OUTER, INNER, IDS, LINK>(bytes, &mut run)
            .is_none()
        {
            break;
        }
        written += 1;
    }
    match run.is_sound() {
        true => (written, written * each),
        false => (0, 0),
    }
}

#[inline(never)]
fn write_mixed<const OUTER: bool, const INNER: bool, const IDS: bool, const LINK: usize>(
    frames: impl Frames,
    form: Form,
    out: &[AtomicU64],
) -> usize {
    let mut rest = out;
    for frame in frames.each() {
        let Some(words) = rest.first_chunk::<MAX_RECORD>() else {
            break;
        };
        let mut record = Writer::new(words, frame.length(), form);
        let written = match frame.short_bytes() {
            Some(bytes) => record.plain::<OUTER, INNER, IDS, LINK>(bytes),
            None => None,
        };
        let used = match written {
            Some(()) => record.used,
            None => write_any(frame.bytes(), frame.length(), form, words),
        };
        rest = &rest[used.min(MAX_RECORD)..];
    }
    out.len() - rest.len()
}
