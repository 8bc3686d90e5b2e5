//! The local time zone, as the C library knows it from `TZ` or /etc/localtime.
#![allow(unsafe_code)]

/// How many seconds local time is ahead of UTC, at a moment in seconds since 1970.
pub(crate) fn utc_offset(moment: i64) -> i64 {
    // SAFETY: zeros are a valid `tm`, and the call writes only that. Nothing here sets `TZ`.
    unsafe {
        let mut fields: libc::tm = std::mem::zeroed();
        libc::localtime_r(&raw const moment, &raw mut fields);
        fields.tm_gmtoff
    }
}
