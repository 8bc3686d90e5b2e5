//! The options at the end of a pcapng block.

use pcap_parser::{OptionCode, PcapError, parse_option_be, parse_option_le};

use super::Fault;
use super::order::ByteOrder;

/// Calls `each` with every option's code and unpadded value.
#[inline]
pub(super) fn visit(
    mut bytes: &[u8],
    order: ByteOrder,
    mut each: impl FnMut(u16, &[u8]),
) -> Result<(), Fault> {
    const MALFORMED: Fault = Fault::Malformed("an option");
    while !bytes.is_empty() {
        let parsed = match order {
            ByteOrder::Little => parse_option_le::<PcapError<_>>(bytes),
            ByteOrder::Big => parse_option_be(bytes),
        };
        let (rest, option) = parsed.map_err(|_| MALFORMED)?;
        if option.code == OptionCode::EndOfOpt {
            break;
        }
        each(option.code.0, option.as_bytes().map_err(|_| MALFORMED)?);
        bytes = rest;
    }
    Ok(())
}

/// An option's 64-bit count. All ones means that it is not known.
pub(super) fn count(value: &[u8], order: ByteOrder) -> u64 {
    match value.len() {
        8 => order.i64(value, 0).try_into().unwrap_or(0),
        _ => 0,
    }
}
