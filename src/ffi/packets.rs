//! A switch's own packet buffers, read through offsets that the shim gives.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use super::pointers::{array, exclusive, shared};
use super::status::{Failure, NULL, boundary};
use super::switch::OvsSketchLane;
use crate::packet::{Frame, Frames};

/// Where the fields of a packet lie in the caller's structure, in bytes from its start.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct OvsSketchLayout {
    /// A pointer to the packet's buffer.
    pub buffer: usize,
    /// A uint16_t: where in the buffer the Ethernet frame starts.  That address is not null.
    pub start: usize,
    /// A uint32_t: the frame's whole length, without the FCS.
    pub length: usize,
    /// A uint16_t that equals the length only if all of the frame lies at its start.
    pub contiguous: usize,
    /// Returns how many bytes lie there, for a packet in which those two differ.
    pub stored: Option<unsafe extern "C" fn(packet: *const c_void) -> u32>,
}

#[derive(Clone, Copy)]
pub(super) struct Packets<'a> {
    packets: &'a [*const c_void],
    layout: &'a OvsSketchLayout,
}

impl Packets<'_> {
    /// # Safety
    ///
    /// The header's contract, for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn new(
        layout: *const OvsSketchLayout,
        packets: *const *const c_void,
        n: usize,
    ) -> Result<Self, Failure> {
        // SAFETY: the caller's promise.
        let (layout, packets) = unsafe { (shared(layout)?, array(packets, n)?) };
        layout.stored.ok_or(NULL)?;
        Ok(Self { packets, layout })
    }
}

struct Packet {
    packet: *const c_void,
    layout: OvsSketchLayout,
    length: u32,
}

impl Packet {
    #[inline(always)]
    fn new(packet: *const c_void, layout: OvsSketchLayout) -> Self {
        // SAFETY: the header's contract. Packets exist only during the call that gave them.
        let length = unsafe {
            packet
                .byte_add(layout.length)
                .cast::<u32>()
                .read_unaligned()
        };
        Self {
            packet,
            layout,
            length,
        }
    }

    /// # Safety
    ///
    /// The layout must put a `T` at `offset`.
    #[inline(always)]
    unsafe fn field<T>(&self, offset: usize) -> T {
        // SAFETY: the caller's promise, and the header's contract.
        unsafe { self.packet.byte_add(offset).cast::<T>().read_unaligned() }
    }

    /// # Safety
    ///
    /// `stored` bytes must lie at the frame's start.
    #[inline(always)]
    unsafe fn first_bytes(&self, stored: u32) -> &[u8] {
        // SAFETY: the caller's promise, and the header's contract.
        unsafe {
            let buffer: *const u8 = self.field(self.layout.buffer);
            let start = buffer.wrapping_add(self.field::<u16>(self.layout.start).into());
            std::slice::from_raw_parts(start, stored as usize)
        }
    }
}

impl Frame for Packet {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.short_bytes().unwrap_or_else(|| {
            // SAFETY: the header's contract.
            unsafe { self.first_bytes(self.layout.stored.map_or(0, |stored| stored(self.packet))) }
        })
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        self.length
    }

    #[inline(always)]
    fn short_bytes(&self) -> Option<&[u8]> {
        // SAFETY: the header's contract.
        unsafe {
            let is_whole = u32::from(self.field::<u16>(self.layout.contiguous)) == self.length;
            is_whole.then(|| self.first_bytes(self.length))
        }
    }
}

impl Frames for Packets<'_> {
    #[inline(always)]
    fn count(self) -> usize {
        self.packets.len()
    }

    #[inline(always)]
    fn at(self, index: usize) -> impl Frame {
        Packet::new(self.packets[index], *self.layout)
    }

    #[inline(always)]
    fn part(self, range: Range<usize>) -> Self {
        Self {
            packets: &self.packets[range],
            ..self
        }
    }

    #[inline(always)]
    fn each(self) -> impl Iterator<Item = impl Frame> {
        // A copy stays in registers, whatever the loop stores.
        let layout = *self.layout;
        (self.packets.iter()).map(move |&packet| Packet::new(packet, layout))
    }
}

/// As ovs_sketch_observe(), but reads the caller's own structures, so that no frames need to be
/// made of them.  None of the 'n' pointers may be null, and this is not checked.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_observe_packets(
    lane: *mut OvsSketchLane,
    layout: *const OvsSketchLayout,
    packets: *const *const c_void,
    n: usize,
    port: u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let packets = Packets::new(layout, packets, n)?;
        exclusive(lane)?.0.observe_frames(packets, port);
        Ok(())
    })
}
