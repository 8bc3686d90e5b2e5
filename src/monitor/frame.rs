//! A received frame, however its source holds it.

pub(crate) trait Frame {
    /// The bytes that can be read, which may be fewer than `length`.
    fn bytes(&self) -> &[u8];

    /// The frame's length on the wire, without the FCS.
    fn length(&self) -> u32;
}

impl Frame for (&[u8], u32) {
    fn bytes(&self) -> &[u8] {
        self.0
    }

    fn length(&self) -> u32 {
        self.1
    }
}
