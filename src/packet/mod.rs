//! Frame bytes to flow keys; key masks; filters.

/// What a frame's first byte belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// An Ethernet header.
    Ethernet,
    /// An IPv4 or IPv6 header.
    RawIp,
    /// The BSD loopback header: a 4-byte address family, in either byte order.
    Loopback,
    /// The 16-byte Linux cooked header.
    LinuxCooked,
    /// The 20-byte Linux cooked header, version 2.
    LinuxCooked2,
}
