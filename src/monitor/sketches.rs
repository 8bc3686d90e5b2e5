//! A shard's sketches, which all take the same keys.

use super::Options;
use super::options::HeavyOnly;
use crate::packet::FlowKey;
use crate::sketch::{Error, Skipper, Traffic};
use crate::snapshot::kinds::{Kind, Recorder, Setup};
use crate::snapshot::{Counts, Sketch};

/// OVS takes at most this many packets from a queue at once, so such a batch left more behind.
const FULL_BATCH: usize = 32;
/// A thread is overloaded while full batches lead the others by this many, of at most twice that.
const BACKLOG: u32 = 16;

type Named = (&'static Kind, Box<dyn Recorder>);

pub(super) struct Sketches {
    /// Those that are given every key, and sample for themselves.
    self_sampling: Vec<Named>,
    others: Vec<Named>,
    /// Samples for the others, where frames could not be skipped before they were parsed.
    skipper: Option<Skipper>,
    heavy_only: HeavyOnly,
    backlog: u32,
}

impl Sketches {
    /// Takes the `skipper` if some sketch needs every key.
    pub fn new(options: &Options, skipper: &mut Option<Skipper>) -> Result<Self, Error> {
        let (mut self_sampling, mut others) = (Vec::new(), Vec::new());
        for &kind in &options.sketches {
            let samples_itself = options.samples_itself(kind);
            let mut recorder = (kind.record)(&Setup {
                memory: options.memory_for(kind),
                seed: options.seed.value(),
                key: options.scope.key,
                skipper: (skipper.as_mut().filter(|_| samples_itself)).map(Skipper::fork),
                may_shed: options.heavy_only != HeavyOnly::Never,
            })?;
            if options.adaptive_heavy_part {
                recorder.resize(0)?;
            }
            let group = if samples_itself {
                &mut self_sampling
            } else {
                &mut others
            };
            group.push((kind, recorder));
        }
        let skipper = skipper.take_if(|_| !self_sampling.is_empty());
        Ok(Self {
            skipper: skipper.filter(|_| !others.is_empty()),
            self_sampling,
            others,
            heavy_only: options.heavy_only,
            backlog: 0,
        })
    }

    pub fn skipper(&mut self) -> Option<&mut Skipper> {
        self.skipper.as_mut()
    }

    /// Judges the thread's load by the size of a batch that it received.
    #[inline(always)]
    pub fn note_batch(&mut self, frames: usize) {
        if self.heavy_only == HeavyOnly::Overload {
            self.backlog = match frames {
                FULL_BATCH.. => (self.backlog + 1).min(2 * BACKLOG),
                _ => self.backlog.saturating_sub(1),
            };
        }
    }

    /// Counts the keys, and may overwrite them.
    #[inline(always)]
    pub fn insert(&mut self, keys: &mut [FlowKey], weights: &mut [Traffic], counts: &mut Counts) {
        for (_, recorder) in &mut self.self_sampling {
            recorder.insert(keys, weights);
        }
        let mut kept = keys.len();
        if let Some(skipper) = &mut self.skipper {
            kept = 0;
            skipper.add_batch(keys.len(), |at, packets| {
                (keys[kept], weights[kept]) = (keys[at], weights[at].times(packets));
                kept += 1;
            });
            counts.note_sampling((keys.len() - kept) as u64, skipper.rate());
        }
        let (keys, weights) = (&keys[..kept], &weights[..kept]);
        let overloaded = self.heavy_only == HeavyOnly::Always || self.backlog >= BACKLOG;
        for (_, recorder) in &mut self.others {
            match overloaded {
                true => recorder.insert_overloaded(keys, weights),
                false => recorder.insert(keys, weights),
            }
        }
    }

    pub fn drain(&mut self, counts: &mut Counts) -> Vec<Sketch> {
        self.backlog = 0;
        let drain = |(kind, recorder): &mut Named| Sketch {
            kind,
            contents: recorder.drain(counts),
        };
        let all = self.self_sampling.iter_mut().chain(&mut self.others);
        let mut sketches: Vec<Sketch> = all.map(drain).collect();
        sketches.sort_by_key(|sketch| sketch.kind.rank());
        sketches
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        let all = self.self_sampling.iter().chain(&self.others);
        all.map(|(_, recorder)| recorder.memory()).sum()
    }

    /// The slots of the heavy part, and as many as would suit its contents.
    pub fn heavy_slots(&self) -> Option<[usize; 2]> {
        self.others
            .iter()
            .find_map(|(_, recorder)| recorder.heavy_slots())
    }

    /// Gives the heavy part about this many slots. It allocates, so no forwarding thread may.
    pub fn resize(&mut self, slots: usize) -> Result<(), Error> {
        (self.others.iter_mut()).try_for_each(|(_, recorder)| recorder.resize(slots))
    }
}
