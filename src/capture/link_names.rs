//! The names of link types, for error messages.

pub(super) const SUPPORTED: &str = "Ethernet (1), raw IP (12, 14, 101, 228, 229), loopback (0, 108), \
    Linux cooked (113, 276), NFLOG (239), PPP (9, 50, 51, 204) and Cisco HDLC (104, 205)";

/// An unsupported link type's number, with its name if it is a common one.
pub(super) fn describe(number: u16) -> String {
    let name = match number {
        6 => "Token Ring",
        8 => "SLIP",
        10 => "FDDI",
        105 => "IEEE 802.11",
        107 => "Frame Relay",
        117 => "pflog",
        119 => "IEEE 802.11 with Prism header",
        127 => "IEEE 802.11 with radiotap header",
        147..=162 => "private use",
        187 | 201 | 251 | 254..=256 => "Bluetooth",
        189 | 220 | 249 => "USB",
        192 => "PPI",
        195 | 215 | 230 => "IEEE 802.15.4",
        197 => "ERF",
        227 => "SocketCAN",
        247 => "InfiniBand",
        252 => "Wireshark exported PDU",
        253 => "Netlink",
        258 => "PKTAP",
        _ => return number.to_string(),
    };
    format!("{number} ({name})")
}
