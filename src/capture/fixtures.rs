//! Writes small captures for tests.

use super::order::ByteOrder;

pub(super) const MICROSECONDS: u32 = 0xa1b2_c3d4;
pub(super) const NANOSECONDS: u32 = 0xa1b2_3c4d;
pub(super) const KUZNETZOV: u32 = 0xa1b2_cd34;

pub(super) type Options<'a> = &'a [(u16, &'a [u8])];

/// Each method gives the bytes of one part of a file, in this byte order.
#[derive(Clone, Copy)]
pub(super) struct Writer(pub(super) ByteOrder);

impl Writer {
    pub(super) fn ordered<const N: usize>(self, mut little_endian: [u8; N]) -> [u8; N] {
        if self.0 == ByteOrder::Big {
            little_endian.reverse();
        }
        little_endian
    }

    fn halves(self, values: &[u16]) -> Vec<u8> {
        values
            .iter()
            .flat_map(|value| self.ordered(value.to_le_bytes()))
            .collect()
    }

    pub(super) fn words(self, values: &[u32]) -> Vec<u8> {
        values
            .iter()
            .flat_map(|value| self.ordered(value.to_le_bytes()))
            .collect()
    }

    /// A pcap file header with a snap length of 96.
    pub(super) fn header(self, magic: u32, link: u32) -> Vec<u8> {
        [
            self.words(&[magic]),
            self.halves(&[2, 4]),
            self.words(&[0, 0, 96, link]),
        ]
        .concat()
    }

    /// A pcap record, timed at 7 seconds and 5 ticks.
    pub(super) fn record(self, data: &[u8], length: u32) -> Vec<u8> {
        [&self.words(&[7, 5, data.len() as u32, length]), data].concat()
    }

    pub(super) fn block(self, kind: u32, parts: &[Vec<u8>]) -> Vec<u8> {
        let body = padded(&parts.concat());
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    pub(super) fn options(self, options: Options) -> Vec<u8> {
        let parts = options
            .iter()
            .flat_map(|&(code, value)| [self.halves(&[code, value.len() as u16]), padded(value)]);
        parts.flatten().collect()
    }

    pub(super) fn section(self) -> Vec<u8> {
        let parts = [
            self.words(&[0x1a2b_3c4d]),
            self.halves(&[1, 0]),
            vec![0xff; 8],
        ];
        self.block(0x0a0d_0d0a, &parts)
    }

    pub(super) fn interface(self, link: u16, snap_length: u32, options: Options) -> Vec<u8> {
        self.block(
            1,
            &[
                self.halves(&[link, 0]),
                self.words(&[snap_length]),
                self.options(options),
            ],
        )
    }

    /// An enhanced packet block for a frame of 100 bytes.
    pub(super) fn enhanced(
        self,
        interface: u32,
        ticks: u64,
        data: &[u8],
        options: Options,
    ) -> Vec<u8> {
        let fields = [
            interface,
            (ticks >> 32) as u32,
            ticks as u32,
            data.len() as u32,
            100,
        ];
        self.block(
            6,
            &[self.words(&fields), padded(data), self.options(options)],
        )
    }

    /// An obsolete packet block for a frame of 100 bytes, with a count of drops.
    pub(super) fn obsolete(self, interface: u16, ticks: u32, data: &[u8]) -> Vec<u8> {
        let fields = self.words(&[0, ticks, data.len() as u32, 100]);
        self.block(2, &[self.halves(&[interface, 9]), fields, padded(data)])
    }

    pub(super) fn simple(self, data: &[u8], length: u32) -> Vec<u8> {
        self.block(3, &[self.words(&[length]), padded(data)])
    }
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut padded = bytes.to_vec();
    padded.resize(bytes.len().next_multiple_of(4), 0);
    padded
}
