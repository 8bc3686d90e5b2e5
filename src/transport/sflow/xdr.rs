//! Reads XDR, the encoding of sFlow. Every read is checked.

use super::Progress;

pub(super) struct Xdr<'a>(pub &'a [u8]);

impl<'a> Xdr<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes;
        (bytes, self.0) = self.0.split_first_chunk()?;
        Some(*bytes)
    }

    #[inline]
    pub fn word(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn hyper(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Some agents leave the last padding out.
    #[inline]
    pub fn opaque(&mut self) -> Option<&'a [u8]> {
        let length = self.word()? as usize;
        let bytes = self.0.get(..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(bytes)
    }

    /// Gives the format and the body of each record of a list. Each takes bytes, so a false count ends.
    #[inline]
    pub fn records(&mut self, mut each: impl FnMut(u32, Xdr<'a>) -> Option<()>) -> Option<()> {
        (0..self.word()?).try_for_each(|_| each(self.word()?, Xdr(self.opaque()?)))
    }

    pub fn progress(&mut self) -> Option<Progress> {
        Some(Progress::from_words([
            self.hyper()?,
            self.hyper()?,
            self.hyper()?,
            self.hyper()?,
        ]))
    }
}
