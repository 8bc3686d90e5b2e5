//! What a switch calls for monitors in forward mode.

use std::ffi::{CString, c_char, c_int, c_void};

use super::pointers::{output, shared};
use super::status::boundary;
use super::switch::{OvsSketchFrame, OvsSketchSwitch};
use crate::switch::Egress;

/// How the library reaches the switch's ports, by name.  Neither function may be null.
#[repr(C)]
pub struct OvsSketchEgress {
    /// Sends copies of 'n' frames, which may be none.  Returns the port's MTU, or a negative number
    /// if there is no such port.  With no frames, it returns 0 while the link is down.
    pub send: Option<
        unsafe extern "C" fn(
            aux: *mut c_void,
            port: *const c_char,
            frames: *const OvsSketchFrame,
            n: usize,
        ) -> c_int,
    >,
    /// Returns how many frames the port has failed to send, or UINT64_MAX if that is not known.  It
    /// is called about once a second.
    pub dropped: Option<unsafe extern "C" fn(aux: *mut c_void, port: *const c_char) -> u64>,
    pub aux: *mut c_void,
}

impl Egress for &OvsSketchEgress {
    fn send(&mut self, port: &str, frames: &[Vec<u8>]) -> Option<usize> {
        let port = CString::new(port).ok()?;
        let frames = Vec::from_iter(frames.iter().map(|frame| OvsSketchFrame {
            data: frame.as_ptr(),
            stored: frame.len() as u32,
            length: frame.len() as u32,
        }));
        // SAFETY: the header's contract. The name and the frames outlive the call.
        let mtu = unsafe { self.send?(self.aux, port.as_ptr(), frames.as_ptr(), frames.len()) };
        mtu.try_into().ok()
    }

    fn dropped(&mut self, port: &str) -> Option<u64> {
        let port = CString::new(port).ok()?;
        // SAFETY: the header's contract. The name outlives the call.
        Some(unsafe { self.dropped?(self.aux, port.as_ptr()) }).filter(|&it| it != u64::MAX)
    }
}

/// Gives a port the ifIndex by which sFlow collectors know it, from 1 to 2^24 - 1.  Otherwise one
/// is made up from its name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_port_set_ifindex(
    sw: *const OvsSketchSwitch,
    port: u32,
    ifindex: u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        shared(sw)?.0.set_ifindex(port, ifindex);
        Ok(())
    })
}

/// Stores whether any monitor is in forward mode, and so needs ovs_sketch_forward().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_is_forwarding(
    sw: *const OvsSketchSwitch,
    forwarding: *mut bool,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(forwarding)?.write(shared(sw)?.0.is_forwarding());
        Ok(())
    })
}

/// Sends the datagrams that are due.  Call it from a thread that forwards no packets.
///
/// Stores in 'rest_ms' how soon to call it again, or -1 if there is nothing to send until monitors
/// are configured or a lane is made.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_forward(
    sw: *const OvsSketchSwitch,
    egress: *const OvsSketchEgress,
    rest_ms: *mut c_int,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (switch, mut egress, rest_ms) = (&shared(sw)?.0, shared(egress)?, output(rest_ms)?);
        if egress.send.is_none() || egress.dropped.is_none() {
            return Err(super::status::NULL);
        }
        rest_ms.write(
            switch
                .forward(&mut egress)
                .map_or(-1, |it| it.as_millis() as c_int),
        );
        Ok(())
    })
}
