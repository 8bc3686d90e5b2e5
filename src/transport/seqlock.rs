//! A sequence lock: one thread publishes a few words without ever waiting, and others read them
//! all as of one moment, or not at all.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU64, fence};

pub(crate) struct SeqLock<const N: usize> {
    /// Odd while `words` are being written.
    version: AtomicU64,
    words: [AtomicU64; N],
}

impl<const N: usize> SeqLock<N> {
    pub fn new(words: [u64; N]) -> Self {
        Self {
            version: AtomicU64::new(0),
            words: words.map(AtomicU64::new),
        }
    }

    /// One thread at a time may write.
    #[inline(always)]
    pub fn write(&self, words: [u64; N]) {
        let version = self.version.load(Relaxed);
        self.version.store(version + 1, Relaxed);
        fence(Release);
        (self.words.iter().zip(words)).for_each(|(word, value)| word.store(value, Relaxed));
        self.version.store(version + 2, Release);
    }

    /// As [`Self::write`], but only adds to the words from `first` on.
    #[inline(always)]
    pub fn add<const M: usize>(&self, first: usize, amounts: [u64; M]) {
        let version = self.version.load(Relaxed);
        self.version.store(version + 1, Relaxed);
        fence(Release);
        for (word, amount) in self.words[first..].iter().zip(amounts) {
            word.store(word.load(Relaxed).saturating_add(amount), Relaxed);
        }
        self.version.store(version + 2, Release);
    }

    /// For the thread that writes.
    #[inline(always)]
    pub fn last_written(&self) -> [u64; N] {
        self.words.each_ref().map(|word| word.load(Relaxed))
    }

    /// For any other thread. `None` if a write is under way, or came in between.
    pub fn read(&self) -> Option<[u64; N]> {
        let (version, words) = (self.version.load(Acquire), self.last_written());
        fence(Acquire);
        (version.is_multiple_of(2) && self.version.load(Relaxed) == version).then_some(words)
    }
}
