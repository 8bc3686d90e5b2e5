//! Fixed tables in one mapping, on huge pages where the kernel gives them.
//!
//! A sketch touches its tables at random, beside a switch that already fills the TLB. On small
//! pages most of those touches would also walk the page tables.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut, Range};
use std::ptr;

use super::{Error, prefault};
use crate::sys::pages::{CACHE_LINE, HUGE_PAGE, Mapping};

/// Four arrays, each starting on a cache line. Every page is written at construction, so using
/// them never faults.
pub(super) struct Tables<A, B, C, D> {
    memory: Mapping,
    spans: [Range<usize>; 4],
    types: PhantomData<(A, B, C, D)>,
}

impl<A: Copy + Default, B: Copy + Default, C: Copy + Default, D: Copy + Default>
    Tables<A, B, C, D>
{
    pub fn new(lengths: [usize; 4]) -> Result<Self, Error> {
        let sizes = [
            size_of_array::<A>(lengths[0])?,
            size_of_array::<B>(lengths[1])?,
            size_of_array::<C>(lengths[2])?,
            size_of_array::<D>(lengths[3])?,
        ];
        let size: usize = sizes
            .iter()
            .map(|size| size.next_multiple_of(CACHE_LINE))
            .sum();
        let mut memory = Mapping::of_whole_pages(size).ok_or(Error::OutOfMemory)?;
        let mut next = 0;
        let spans = sizes.map(|size| {
            let start = next;
            next += size.next_multiple_of(CACHE_LINE);
            start..start + size
        });
        initialise::<A>(&mut memory.bytes()[spans[0].clone()]);
        initialise::<B>(&mut memory.bytes()[spans[1].clone()]);
        initialise::<C>(&mut memory.bytes()[spans[2].clone()]);
        initialise::<D>(&mut memory.bytes()[spans[3].clone()]);
        Ok(Self {
            memory,
            spans,
            types: PhantomData,
        })
    }

    /// The bytes that the arrays hold.
    pub fn size(&self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }

    #[inline(always)]
    pub fn get(&self) -> (&[A], &[B], &[C], &[D]) {
        let base = self.memory.start();
        // SAFETY: `new` aligned and initialised each span, and `&self` keeps writers away.
        unsafe {
            (
                &*self.array(base, 0),
                &*self.array(base, 1),
                &*self.array(base, 2),
                &*self.array(base, 3),
            )
        }
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> (&mut [A], &mut [B], &mut [C], &mut [D]) {
        let base = self.memory.start();
        let (a, b, c, d) = (
            self.array(base, 0),
            self.array(base, 1),
            self.array(base, 2),
            self.array(base, 3),
        );
        // SAFETY: as in `get`; the spans do not overlap, and `&mut self` is exclusive.
        unsafe { (&mut *a, &mut *b, &mut *c, &mut *d) }
    }

    #[inline(always)]
    fn array<T>(&self, base: *mut u8, index: usize) -> *mut [T] {
        let span = &self.spans[index];
        let length = (span.end - span.start) / size_of::<T>();
        ptr::slice_from_raw_parts_mut(base.wrapping_add(span.start).cast(), length)
    }
}

/// One array, on huge pages if it is large. Every page is written at construction.
pub(super) struct Table<T>(Storage<T>);

enum Storage<T> {
    Heap(Box<[T]>),
    /// The mapping starts with this many items, which are never dropped.
    Mapped(Mapping, usize),
}

impl<T: Copy> Table<T> {
    pub fn new(length: usize, value: T) -> Result<Self, Error> {
        if length.saturating_mul(size_of::<T>()) < HUGE_PAGE || align_of::<T>() > CACHE_LINE {
            return Ok(Self(Storage::Heap(prefault::table(length, value)?)));
        }
        Self::mapped(length, |_| value)
    }
}

impl<T> Table<T> {
    /// `T` must be aligned to no more than a cache line.
    fn mapped(length: usize, item: impl Fn(usize) -> T) -> Result<Self, Error> {
        let layout = Layout::array::<T>(length).map_err(|_| Error::OutOfMemory)?;
        let memory = Mapping::new(layout.size()).ok_or(Error::OutOfMemory)?;
        for at in 0..length {
            // SAFETY: the mapping starts on a cache line, and has room for `length` items.
            unsafe { memory.start().cast::<T>().add(at).write(item(at)) };
        }
        Ok(Self(Storage::Mapped(memory, length)))
    }
}

impl<T> Deref for Table<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        match &self.0 {
            Storage::Heap(items) => items,
            // SAFETY: `mapped` wrote these items, and `&self` keeps writers away.
            Storage::Mapped(memory, length) => unsafe {
                std::slice::from_raw_parts(memory.start().cast(), *length)
            },
        }
    }
}

impl<T> DerefMut for Table<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        match &mut self.0 {
            Storage::Heap(items) => items,
            // SAFETY: `mapped` wrote these items, and `&mut self` is exclusive.
            Storage::Mapped(memory, length) => unsafe {
                std::slice::from_raw_parts_mut(memory.start().cast(), *length)
            },
        }
    }
}

/// A large copy is on huge pages too, since page faults would take most of its time.
impl<T: Clone> Clone for Table<T> {
    fn clone(&self) -> Self {
        let items = &**self;
        let mapped = match self.0 {
            Storage::Heap(_) => None,
            Storage::Mapped(..) => Self::mapped(items.len(), |at| items[at].clone()).ok(),
        };
        mapped.unwrap_or_else(|| items.to_vec().into())
    }
}

impl<T> From<Vec<T>> for Table<T> {
    fn from(items: Vec<T>) -> Self {
        Self(Storage::Heap(items.into()))
    }
}

impl<T: PartialEq> PartialEq for Table<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

fn size_of_array<T>(length: usize) -> Result<usize, Error> {
    const { assert!(size_of::<T>() > 0 && align_of::<T>() <= CACHE_LINE) };
    let layout = Layout::array::<T>(length).map_err(|_| Error::OutOfMemory)?;
    Ok(layout.size())
}

fn initialise<T: Copy + Default>(bytes: &mut [MaybeUninit<u8>]) {
    let length = bytes.len() / size_of::<T>();
    let start = bytes.as_mut_ptr().cast::<MaybeUninit<T>>();
    // SAFETY: `bytes` starts on a cache line, which aligns `T`, and holds `length` of them.
    let array = unsafe { std::slice::from_raw_parts_mut(start, length) };
    array.fill(MaybeUninit::new(T::default()));
}

/// Asks the processor to start loading the cache line at `address`.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing, so any address will do. Every x86-64 has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Starts loading both ends of a value, which is all of it up to the size of a cache line.
#[inline(always)]
pub(super) fn prefetch_all<T>(value: *const T) {
    prefetch(value);
    prefetch(value.wrapping_add(1).wrapping_byte_sub(1));
}
