//! What the shim in ovs-vswitchd calls.

use std::ffi::{CString, c_char, c_int};
use std::ptr;

use super::pointers::{array, create, destroy, exclusive, output, shared, text, texts};
use super::status::{COMMAND, INVALID, boundary};
use crate::packet::Frame;
use crate::switch::{Lane, Switch, Thread, command_names, run_command};

/// A switch's monitors.  Unlike other handles, it may be used by several threads at once.
pub struct OvsSketchSwitch(pub(super) Switch);

/// One forwarding thread's way into the monitors.
pub struct OvsSketchLane(pub(super) Lane);

/// A received Ethernet frame.
#[repr(C)]
pub struct OvsSketchFrame {
    /// If this is null, the frame is counted as unkeyed.
    pub data: *const u8,
    /// The bytes that can be read at 'data'.
    pub stored: u32,
    /// The frame's whole length, without the FCS.
    pub length: u32,
}

impl Frame for OvsSketchFrame {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        if self.data.is_null() {
            return &[];
        }
        // SAFETY: the header's contract. Only `ovs_sketch_observe` has frames, for the call.
        unsafe { std::slice::from_raw_parts(self.data, self.stored as usize) }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        self.length
    }
}

fn c_string(text: &str) -> *mut c_char {
    CString::new(text.replace('\0', ""))
        .unwrap_or_default()
        .into_raw()
}

/// Makes a switch with no monitors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_switch_new(sw: *mut *mut OvsSketchSwitch) -> c_int {
    // SAFETY: the header's contract.
    unsafe { create(sw, || Ok(OvsSketchSwitch(Switch::default()))) }
}

/// Frees 'sw', which may be null.  Its lanes may be freed before or after.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_switch_free(sw: *mut OvsSketchSwitch) {
    // SAFETY: the header's contract.
    unsafe { destroy(sw) }
}

/// Lets "ovs-sketch daemon" attach through a socket in 'directory'.  Call it before
/// ovs_sketch_configure(), which makes the socket with the first monitor.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_set_rundir(
    sw: *const OvsSketchSwitch,
    directory: *const c_char,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        shared(sw)?.0.set_run_directory(text(directory)?.into());
        Ok(())
    })
}

/// Gives an attached daemon the running epochs.  Call it before the process exits.  It waits for at
/// most two seconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_hand_over(sw: *const OvsSketchSwitch) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        shared(sw)?.0.hand_over(None);
        Ok(())
    })
}

/// Applies the 'n' keys and values of the Open_vSwitch table's other_config column.
///
/// Stores in 'counting' whether any monitor now runs, and in 'warnings' a line to log for each
/// newly refused option.  Free 'warnings' with ovs_sketch_string_free().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_configure(
    sw: *const OvsSketchSwitch,
    keys: *const *const c_char,
    values: *const *const c_char,
    n: usize,
    counting: *mut bool,
    warnings: *mut *mut c_char,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (switch, counting, warnings) = (&shared(sw)?.0, output(counting)?, output(warnings)?);
        let config = texts(keys, n)?.into_iter().zip(texts(values, n)?).collect();
        let refusals = switch.configure(&config);
        counting.write(switch.is_counting());
        warnings.write(c_string(&refusals.join("\n")));
        Ok(())
    })
}

/// Stores the bytes that all monitors' tables, rings and history took when an epoch last ended or
/// the monitors last changed.  It does not wait for the monitors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_memory(sw: *const OvsSketchSwitch, bytes: *mut usize) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(bytes)?.write(shared(sw)?.0.memory());
        Ok(())
    })
}

/// Announces a port, and stores what stands for it in ovs_sketch_observe().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_port_add(
    sw: *const OvsSketchSwitch,
    name: *const c_char,
    port: *mut u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(port)?.write(shared(sw)?.0.add_port(&text(name)?));
        Ok(())
    })
}

/// Says that a port is gone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_port_remove(
    sw: *const OvsSketchSwitch,
    name: *const c_char,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        shared(sw)?.0.remove_port(&text(name)?);
        Ok(())
    })
}

/// Describes the switch's interfaces in JSON, as docs/c-abi.md specifies.  Monitors with --tenants
/// need that, so call it before they start and after each change.  It does not wait for them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_set_inventory(
    sw: *const OvsSketchSwitch,
    json: *const c_char,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let inventory = serde_json::from_str(&text(json)?).or(Err(INVALID))?;
        shared(sw)?.0.set_inventory(inventory);
        Ok(())
    })
}

/// Makes the lane of the PMD on 'core', or of the main thread if 'core' is negative.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_lane_new(
    sw: *const OvsSketchSwitch,
    core: c_int,
    lane: *mut *mut OvsSketchLane,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(lane, || {
            let thread = u32::try_from(core).map_or(Thread::Main, Thread::Pmd);
            Ok(OvsSketchLane(shared(sw)?.0.add_lane(thread)))
        })
    }
}

/// Frees 'lane', which may be null.  What it counted stays in the monitors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_lane_free(lane: *mut OvsSketchLane) {
    // SAFETY: the header's contract.
    unsafe { destroy(lane) }
}

/// Counts 'n' frames from 'port' in every monitor.  It never locks, allocates or makes a system
/// call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_observe(
    lane: *mut OvsSketchLane,
    frames: *const OvsSketchFrame,
    n: usize,
    port: u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        exclusive(lane)?.0.observe(array(frames, n)?, port);
        Ok(())
    })
}

/// Returns the static name of a command, such as "sketch/top", or null past the last one.
#[unsafe(no_mangle)]
pub extern "C" fn ovs_sketch_command_name(index: usize) -> *const c_char {
    command_names()
        .nth(index)
        .map_or(ptr::null(), |name| name.as_ptr())
}

/// Runs the command 'argv[0]'.  It may take long, so keep it off the main loop.
///
/// Stores text for the user in 'reply', on success and on OVS_SKETCH_ERROR_COMMAND.  Free it with
/// ovs_sketch_string_free().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_command(
    sw: *const OvsSketchSwitch,
    argc: usize,
    argv: *const *const c_char,
    reply: *mut *mut c_char,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let reply = output(reply)?;
        let outcome = run_command(&shared(sw)?.0, &texts(argv, argc)?);
        let (Ok(text) | Err(text)) = &outcome;
        reply.write(c_string(text));
        outcome.map(drop).or(Err(COMMAND))
    })
}

/// Frees a string that this library stored.  It may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_string_free(string: *mut c_char) {
    if !string.is_null() {
        // SAFETY: by the header's contract it came from `c_string`.
        drop(unsafe { CString::from_raw(string) });
    }
}
