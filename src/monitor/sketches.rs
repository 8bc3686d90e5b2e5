//! A shard's sketches, which all take the same keys.

use super::Options;
use super::options::HeavyOnly;
use crate::packet::FlowKey;
use crate::sketch::{Error, KeyHasher, Skipper, Traffic};
use crate::snapshot::kinds::{ELASTIC, Kind, PRIORITY, Packet, Recorder, Setup};
use crate::snapshot::{Counts, Sketch};

/// OVS takes at most this many packets from a queue at once, so such a batch left more behind.
const FULL_BATCH: usize = 32;
/// A thread is overloaded while full batches lead the others by this many, of at most twice that.
const BACKLOG: u32 = 16;

type Named = (&'static Kind, Box<dyn Recorder>);

pub(super) struct Sketches {
    /// Those that are given every packet, in any mode.
    unsampled: Vec<Named>,
    others: Vec<Named>,
    /// Samples for the others, where frames could not be skipped before they were parsed.
    skipper: Option<Skipper>,
    heavy_only: HeavyOnly,
    backlog: u32,
}

impl Sketches {
    /// Takes the `skipper` if some sketch needs every key.
    pub fn new(
        options: &Options,
        skipper: &mut Option<Skipper>,
        randomness: u64,
    ) -> Result<Self, Error> {
        let (mut unsampled, mut others) = (Vec::new(), Vec::new());
        let has = |kind| options.sketches.contains(&kind);
        for (place, &kind) in (0..).zip(&options.sketches) {
            if kind == PRIORITY && has(ELASTIC) {
                continue;
            }
            let reads_all = options.reads_every_packet(kind);
            let mut recorder = (kind.record)(&Setup {
                memory: options.memory_for(kind),
                seed: options.seed.value(),
                randomness: KeyHasher::new(!randomness).words(&[place]),
                key: options.scope.stored_key(),
                distinct: options.distinct,
                sample_memory: has(PRIORITY).then(|| options.memory_for(PRIORITY)),
                skipper: (skipper.as_mut().filter(|_| reads_all)).map(Skipper::fork),
                may_shed: options.heavy_only != HeavyOnly::Never,
            })?;
            if options.adaptive_heavy_part {
                recorder.resize(0)?;
            }
            let group = if reads_all {
                &mut unsampled
            } else {
                &mut others
            };
            group.push((kind, recorder));
        }
        let skipper = skipper.take_if(|_| !unsampled.is_empty());
        Ok(Self {
            skipper: skipper.filter(|_| !others.is_empty()),
            unsampled,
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

    pub fn insert_packets(&mut self, packets: &[Packet]) {
        for (_, recorder) in self.unsampled.iter_mut().filter(|it| it.0.takes_packets()) {
            recorder.insert_packets(packets);
        }
    }

    pub fn insert_at(&mut self, time_ns: u64, traffic: Traffic) {
        let all = self.unsampled.iter_mut().chain(&mut self.others);
        all.for_each(|(_, recorder)| recorder.insert_at(time_ns, traffic));
    }

    /// Counts the keys, and may overwrite them.
    #[inline(always)]
    pub fn insert(&mut self, keys: &mut [FlowKey], weights: &mut [Traffic], counts: &mut Counts) {
        for (_, recorder) in self.unsampled.iter_mut().filter(|it| !it.0.takes_packets()) {
            recorder.insert(keys, weights);
        }
        let mut kept = keys.len();
        if let Some(skipper) = &mut self.skipper {
            kept = 0;
            let mean = counts.mean_length();
            for at in 0..keys.len() {
                let length = weights[at].bytes.try_into().unwrap_or(u32::MAX);
                if let packets @ 1.. = skipper.add_frame(length, mean) {
                    (keys[kept], weights[kept]) = (keys[at], weights[at].times(packets));
                    kept += 1;
                }
            }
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
        let mut sketches = Vec::new();
        for (kind, recorder) in self.unsampled.iter_mut().chain(&mut self.others) {
            sketches.push(Sketch {
                kind,
                contents: recorder.drain(counts),
            });
            let sample = recorder.sample().map(|sample| sample.drain(counts));
            sketches.extend(sample.map(|contents| Sketch {
                kind: PRIORITY,
                contents,
            }));
        }
        sketches.sort_by_key(|sketch| sketch.kind.rank());
        sketches
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        let all = self.unsampled.iter().chain(&self.others);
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
