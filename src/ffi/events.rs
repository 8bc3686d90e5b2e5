//! What the shim calls for drops and upcalls.

use std::ffi::{c_char, c_int, c_void};

use super::packets::{OvsSketchLayout, Packets};
use super::pointers::{array, exclusive, output, shared, text};
use super::status::{Failure, INVALID, boundary};
use super::switch::{OvsSketchFrame, OvsSketchLane, OvsSketchSwitch};
use crate::packet::{Event, Point, Reason, RemovedTunnel, Site};
use crate::switch::PortLosses;

/// The bits of ovs_sketch_points().
pub const OVS_SKETCH_AT_RECEIVE: u32 = 1;
pub const OVS_SKETCH_AT_DROP: u32 = 2;
pub const OVS_SKETCH_AT_UPCALL: u32 = 4;

const _: () = assert!(
    OVS_SKETCH_AT_RECEIVE == 1 << Point::Receive as u32
        && OVS_SKETCH_AT_DROP == 1 << Point::Drop as u32
        && OVS_SKETCH_AT_UPCALL == 1 << Point::Upcall as u32
);

/// The headers of a tunnel that the switch has taken frames out of.
#[repr(C)]
pub struct OvsSketchTunnel {
    /// IPv6 addresses, or IPv4 addresses that are mapped to IPv6.
    pub src: [u8; 16],
    pub dst: [u8; 16],
    /// The first bytes of Geneve's options, or zeros.
    pub option: [u8; 8],
    /// The VNI, or GRE's key.
    pub key: u32,
    /// The destination port, or 0 for GRE.
    pub udp_port: u16,
}

impl From<&OvsSketchTunnel> for RemovedTunnel {
    #[inline(always)]
    fn from(tunnel: &OvsSketchTunnel) -> Self {
        Self {
            src: u128::from_be_bytes(tunnel.src),
            dst: u128::from_be_bytes(tunnel.dst),
            udp_port: tunnel.udp_port,
            vni: tunnel.key,
            option: tunnel.option,
        }
    }
}

/// A port's own counters of lost packets.
#[repr(C)]
pub struct OvsSketchPortLosses {
    pub name: *const c_char,
    pub rx_missed: u64,
    pub rx_dropped: u64,
    pub rx_errors: u64,
    pub tx_dropped: u64,
    pub tx_errors: u64,
}

/// Says that the switch reports drops and upcalls.  Without this, monitors of those are refused.
/// Call it before ovs_sketch_configure().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_enable_events(sw: *const OvsSketchSwitch) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        shared(sw)?.0.enable_events();
        Ok(())
    })
}

/// Stores an OVS_SKETCH_AT_ bit for each point at which a monitor runs.  It never waits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_points(sw: *const OvsSketchSwitch, points: *mut u32) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(points)?.write(shared(sw)?.0.points());
        Ok(())
    })
}

/// Stores what stands for a reason, such as "meter", in ovs_sketch_observe_drops().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_reason_code(name: *const c_char, code: *mut u8) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(code)?.write(Reason::named(&text(name)?).or(Err(INVALID))?.0);
        Ok(())
    })
}

/// Counts 'n' dropped frames that first came in by 'port'.  'tunnel' is null unless the switch took
/// them out of one, and 'out_port' is 0 unless a port failed to send them.  It never locks,
/// allocates or makes a system call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_observe_drops(
    lane: *mut OvsSketchLane,
    frames: *const OvsSketchFrame,
    n: usize,
    port: u32,
    tunnel: *const OvsSketchTunnel,
    reason: u8,
    out_port: u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let event = Event {
            tunnel: tunnel.as_ref().map(Into::into),
            ..drop_event(port, reason, out_port)?
        };
        exclusive(lane)?.0.observe_event(array(frames, n)?, &event);
        Ok(())
    })
}

/// The same for frames that were in no tunnel, read as ovs_sketch_observe_packets() reads them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_observe_dropped_packets(
    lane: *mut OvsSketchLane,
    layout: *const OvsSketchLayout,
    packets: *const *const c_void,
    n: usize,
    port: u32,
    reason: u8,
    out_port: u32,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (packets, event) = (
            Packets::new(layout, packets, n)?,
            drop_event(port, reason, out_port)?,
        );
        exclusive(lane)?.0.observe_event(packets, &event);
        Ok(())
    })
}

#[inline(always)]
fn drop_event(port: u32, reason: u8, out_port: u32) -> Result<Event, Failure> {
    let reason = (1..=Reason::LAST)
        .contains(&reason.into())
        .then_some(Reason(reason));
    Ok(Event {
        at: Point::Drop,
        site: Site {
            port,
            reason: reason.ok_or(INVALID)?,
            out_port,
        },
        tunnel: None,
    })
}

/// As ovs_sketch_observe_drops(), for frames that missed the datapath's flow table.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_observe_upcalls(
    lane: *mut OvsSketchLane,
    frames: *const OvsSketchFrame,
    n: usize,
    port: u32,
    tunnel: *const OvsSketchTunnel,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let event = Event {
            at: Point::Upcall,
            site: Site {
                port,
                ..Site::default()
            },
            tunnel: tunnel.as_ref().map(Into::into),
        };
        exclusive(lane)?.0.observe_event(array(frames, n)?, &event);
        Ok(())
    })
}

/// Gives sketch/show the counters of all 'n' ports, in place of those that it had.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ovs_sketch_set_port_losses(
    sw: *const OvsSketchSwitch,
    ports: *const OvsSketchPortLosses,
    n: usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let mut losses = Vec::new();
        for port in array(ports, n)? {
            losses.push(PortLosses {
                port: text(port.name)?,
                rx_missed: port.rx_missed,
                rx_dropped: port.rx_dropped,
                rx_errors: port.rx_errors,
                tx_dropped: port.tx_dropped,
                tx_errors: port.tx_errors,
            });
        }
        shared(sw)?.0.set_port_losses(losses);
        Ok(())
    })
}
