//! Packets in a ring. A batch's tag is its epoch, and the form of its records.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use super::mapping::Mapping;
use super::ring::{self, Consumer, HEADER, Producer};
use crate::packet::{FlowKey, PacketId};
use crate::sketch::Traffic;
use crate::snapshot::kinds::Packet;

/// 4 MiB: a quarter of a million short records, or 65,000 long ones.
const WORDS: usize = 1 << 19;
/// Two words: both IPv4 addresses; and the length above the key's fifth word.
const SHORT: u64 = 0;
/// Eight words: the key; the length below the id's; and the id's identity.
const LONG: u64 = 1;
const LENGTH_SHIFT: u32 = 48;
const LOW_HALF: u64 = 0xffff_ffff;

#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub key: FlowKey,
    pub length: u32,
    pub id: PacketId,
}

/// The switch's end. One thread at a time may send.
pub(crate) struct Writer {
    mapping: Mapping,
    producer: Producer,
}

impl Writer {
    pub const BYTES: usize = 8 * WORDS;

    pub fn new() -> io::Result<Self> {
        Self::with_words(WORDS)
    }

    /// They must be a power of two.
    pub fn with_words(words: usize) -> io::Result<Self> {
        let mapping = Mapping::create(HEADER + words)?;
        ring::set_up(mapping.words());
        Ok(Self {
            mapping,
            producer: Producer::default(),
        })
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.mapping.file()
    }

    /// Sends all of the frames or none, and says which. It never waits.
    #[inline]
    pub fn send(&self, epoch: u64, keys: &[FlowKey], frames: &[Traffic]) -> bool {
        let beyond_short = |(FlowKey(key), frame): (&FlowKey, &Traffic)| {
            (key[0] | key[2]) & LOW_HALF
                | key[1]
                | key[3]
                | key[4] >> LENGTH_SHIFT
                | key[5]
                | frame.bytes >> 16
        };
        let records = keys.iter().zip(frames);
        if records
            .clone()
            .map(beyond_short)
            .fold(0, |all, it| all | it)
            != 0
        {
            let records = records.map(|(key, frame)| long(key, frame, PacketId::default()));
            return self.push(epoch, LONG, records);
        }
        let short = |(FlowKey(key), frame): (&FlowKey, &Traffic)| {
            [key[0] | key[2] >> 32, key[4] | frame.bytes << LENGTH_SHIFT]
        };
        self.push(epoch, SHORT, records.map(short))
    }

    /// As [`Self::send`], with all fields of each key, and the ids.
    pub fn send_packets(&self, epoch: u64, packets: &[Packet], frames: &[Traffic]) -> bool {
        let records = packets.iter().zip(frames);
        self.push(
            epoch,
            LONG,
            records.map(|(it, frame)| long(&it.key, frame, it.id)),
        )
    }

    #[inline(always)]
    fn push<const N: usize>(
        &self,
        epoch: u64,
        form: u64,
        records: impl ExactSizeIterator<Item = [u64; N]>,
    ) -> bool {
        (self.producer).push(self.mapping.words(), epoch << 1 | form, records)
    }
}

#[inline(always)]
fn long(&FlowKey([a, b, c, d, e, f]): &FlowKey, frame: &Traffic, id: PacketId) -> [u64; 8] {
    [
        a,
        b,
        c,
        d,
        e,
        f,
        frame.bytes | u64::from(id.length) << 32,
        id.identity,
    ]
}

/// The daemon's end.
pub(crate) struct Reader {
    mapping: Mapping,
    consumer: Consumer,
}

impl Reader {
    pub fn open(file: OwnedFd) -> io::Result<Self> {
        let mapping = Mapping::open(file)?;
        let consumer = Consumer::new(mapping.words()).map_err(io::Error::other)?;
        Ok(Self { mapping, consumer })
    }

    /// Passes on the records of `epoch`, until about `most` words are read. It skips earlier epochs
    /// and leaves later ones. Returns the words read.
    #[inline]
    pub fn receive(&mut self, epoch: u64, most: usize, mut each: impl FnMut(Record)) -> usize {
        let (memory, mut read) = (self.mapping.words(), 0);
        while read < most
            && let Some(tag) = self.consumer.peek(memory).filter(|tag| tag >> 1 <= epoch)
        {
            let body = &self.consumer.body;
            match (tag >> 1 == epoch, tag & 1) {
                (false, _) => {}
                (true, SHORT) => body.as_chunks().0.iter().for_each(|&[addresses, rest]| {
                    let transport = rest % (1 << LENGTH_SHIFT);
                    each(Record {
                        key: FlowKey([addresses & !LOW_HALF, 0, addresses << 32, 0, transport, 0]),
                        length: (rest >> LENGTH_SHIFT) as u32,
                        id: PacketId::default(),
                    });
                }),
                (true, _) => {
                    body.as_chunks()
                        .0
                        .iter()
                        .for_each(|&[a, b, c, d, e, f, lengths, identity]| {
                            let length = (lengths >> 32) as u32;
                            each(Record {
                                key: FlowKey([a, b, c, d, e, f]),
                                length: lengths as u32,
                                id: PacketId { identity, length },
                            });
                        })
                }
            }
            read += 1 + body.len();
            self.consumer.pop();
        }
        self.consumer.release(memory);
        read
    }

    /// Passes on all of `epoch` that the ring holds. No content makes this take longer.
    pub fn finish(&mut self, epoch: u64, each: impl FnMut(Record)) {
        self.receive(epoch, WORDS, each);
    }

    /// That of the oldest record, if there is one.
    pub fn next_epoch(&mut self) -> Option<u64> {
        Some(self.consumer.peek(self.mapping.words())? >> 1)
    }

    /// Whether the ring has held garbage since the last call.
    pub fn was_damaged(&mut self) -> bool {
        std::mem::take(&mut self.consumer.damaged) > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Field;

    #[test]
    fn every_key_and_length_arrives_in_its_own_epoch() {
        let writer = Writer::new().unwrap();
        let mut reader = Reader::open(writer.file().try_clone_to_owned().unwrap()).unwrap();
        let plain = FlowKey::ipv4(u32::MAX, 0x0a00_0001, 255, u32::MAX);
        let sent = [
            (plain, 65_535),
            (plain, 70_000),
            (plain.with(Field::Vlan, 1), 60),
            (plain.with(Field::Vni, 1), 60),
            (FlowKey([1, 2, 3, 4, 6 << 40, 0]), 60),
        ];
        for (epoch, (key, length)) in (0..).zip(sent) {
            assert!(writer.send(epoch, &[key], &[Traffic::frame(length)]));
        }
        for (epoch, expected) in (0..).zip(sent) {
            let mut received = Vec::new();
            reader.finish(epoch, |it| received.push((it.key, it.length)));
            assert_eq!(received, [expected]);
        }
        assert!(reader.next_epoch().is_none() && !reader.was_damaged());
    }
}
