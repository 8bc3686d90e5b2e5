use std::cell::Cell;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use lab::Flow;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::*;

const MACS: [u8; 12] = [2; 12];

fn flow4() -> Flow {
    Flow::new("10.0.0.1", "10.0.0.2", 6, 443, 1687)
}

fn flow6() -> Flow {
    Flow::new("2001:db8::1", "2001:db8::2", 17, 53, 999)
}

fn ip_packet(flow: Flow) -> Vec<u8> {
    flow.frame(100).split_off(14)
}

fn five_tuple(key: FlowKey) -> Flow {
    Flow {
        src: key.src(),
        dst: key.dst(),
        proto: key.proto(),
        sport: key.sport(),
        dport: key.dport(),
    }
}

fn parsed(link: Link, parts: &[&[u8]]) -> Option<Flow> {
    FlowKey::parse(&parts.concat(), link).map(five_tuple)
}

fn portless(flow: Flow) -> Option<Flow> {
    Some(Flow {
        sport: 0,
        dport: 0,
        ..flow
    })
}

/// An Ethernet frame whose IPv4 header is followed by `parts`, with IP length 0.
fn carrying(proto: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut frame = Flow::new("192.0.2.1", "192.0.2.2", proto, 0, 0).frame(60);
    frame.truncate(34);
    frame[16..18].fill(0);
    [frame, parts.concat()].concat()
}

fn udp_to(port: u16) -> Vec<u8> {
    [[0x12, 0x34], port.to_be_bytes(), [0, 0], [0, 0]].concat()
}

/// One frame for each kind of tunnel, all carrying `flow4`, with the VNI that each should give.
fn tunnels() -> Vec<(Vec<u8>, u128)> {
    let (frame, ip) = (flow4().frame(80), ip_packet(flow4()));
    let udp = |port, header: &[u8], inner: &[u8]| carrying(17, &[&udp_to(port), header, inner]);
    let gre = |header: &[u8], inner: &[u8]| carrying(47, &[header, inner]);
    let geneve = [1, 0, 0x65, 0x58, 0, 0, 9, 0, 1, 2, 3, 0];
    let erspan2 = [0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 5, 0, 0, 0, 0];
    let erspan3 = [0, 0, 0x22, 0xeb, 0x20, 0, 0, 6, 0, 0, 0, 0, 0, 0, 0, 1];
    let gtp_5g = [0x34, 0xff, 0, 0, 0, 0, 0, 8, 0, 0, 0, 0x85, 1, 0x10, 1, 0];
    vec![
        (udp(4789, &[8, 0, 0, 0, 0, 1, 2, 0], &frame), 258),
        (udp(6081, &geneve, &frame), 9),
        (
            udp(2152, &[0x30, 0xff, 0, 0, 0xff, 0, 0, 7], &ip),
            0xff00_0007,
        ),
        (udp(2152, &gtp_5g, &ip), 8),
        (gre(&[0, 0, 8, 0], &ip), 0),
        (
            gre(&[0xa0, 0, 0x65, 0x58, 1, 1, 0, 0, 0, 0, 0, 42], &frame),
            42,
        ),
        (gre(&[0, 0, 0x88, 0xbe], &frame), 0),
        (gre(&erspan2, &frame), 5),
        (gre(&[&erspan3[..], &[0; 8]].concat(), &frame), 6),
        (carrying(4, &[&ip]), 0),
        (udp(4790, &[0x0c, 0, 0, 1, 0, 0, 42, 0], &ip), 42),
        (
            udp(
                4790,
                &[0x0c, 0, 0, 4, 0, 0, 42, 0, 0, 2, 2, 3, 0, 0, 1, 9],
                &frame,
            ),
            42,
        ),
        (udp(6635, &[0, 1, 1, 64], &ip), 0),
        (udp(4754, &[0x20, 0, 8, 0, 0, 0, 0, 3], &ip), 3),
        (gre(&[0, 0, 0x88, 0x47, 0, 1, 1, 64], &frame), 0),
        (carrying(137, &[&[0, 1, 1, 64], &ip]), 0),
        (carrying(143, &[&frame]), 0),
    ]
}

#[test]
fn ip_is_found_behind_tags_labels_and_pppoe() {
    let three_tags = [0x88, 0xa8, 0xe0, 7, 0x91, 0, 0, 8, 0x81, 0, 0, 9, 8, 0];
    let pseudowire = [&[0x88, 0x47, 0, 1, 1, 64, 0, 0, 0, 0], &MACS[..], &[8, 0]].concat();
    let headers: [(&[u8], Flow); 7] = [
        (&three_tags, flow4()),
        (&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64], flow4()),
        (&[0x81, 0, 0, 7, 0x88, 0x48, 0, 2, 1, 64], flow6()),
        (&pseudowire, flow4()),
        (&[0x88, 0x64, 0x11, 0, 0, 1, 0, 88, 0, 0x21], flow4()),
        (&[0x88, 0x64, 0x11, 0, 0, 1, 0, 87, 0x57], flow6()),
        (&[0, 94, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0], flow4()),
    ];
    for (header, flow) in headers {
        let found = parsed(Link::Ethernet, &[&MACS, header, &ip_packet(flow)]);
        assert_eq!(found, Some(flow), "{header:x?}");
    }
    let tagged = [&MACS[..], &three_tags, &ip_packet(flow4())].concat();
    let key = FlowKey::parse(&tagged, Link::Ethernet).unwrap();
    assert_eq!(key.get(Field::Vlan), 7);
}

#[test]
fn every_link_type_leads_to_ip() {
    let headers: [(Link, &[u8], Flow); 5] = [
        (Link::RawIp, &[], flow6()),
        (Link::Loopback, &[2, 0, 0, 0], flow4()),
        (Link::Loopback, &[0, 0, 0, 30], flow6()),
        (
            Link::LinuxCooked,
            &[&[0; 14][..], &[8, 0]].concat(),
            flow4(),
        ),
        (
            Link::LinuxCooked2,
            &[&[0x86, 0xdd][..], &[0; 18]].concat(),
            flow6(),
        ),
    ];
    for (link, header, flow) in headers {
        assert_eq!(parsed(link, &[header, &ip_packet(flow)]), Some(flow));
    }
}

#[test]
fn spanning_tree_lldp_arp_and_broken_ip_have_no_key() {
    let ip = ip_packet(flow4());
    let headers: [&[u8]; 4] = [
        &[0, 38, 0x42, 0x42, 3],
        &[0x88, 0xcc],
        &[8, 6],
        &[0x86, 0xdd],
    ];
    for header in headers {
        assert_eq!(parsed(Link::Ethernet, &[&MACS, header, &ip]), None);
    }
    assert_eq!(parsed(Link::RawIp, &[&[0x44], &ip[1..]]), None);
    assert_eq!(parsed(Link::RawIp, &[&ip[..2], &[0, 19], &ip[4..]]), None);
    assert_eq!(parsed(Link::RawIp, &[&ip[..19]]), None);
}

#[test]
fn payload_and_padding_are_never_read_as_ports() {
    let frame = flow4().frame(80);
    let changed = |at: usize, bytes: &[u8]| {
        parsed(
            Link::Ethernet,
            &[&frame[..at], bytes, &frame[at + bytes.len()..]],
        )
    };
    assert_eq!(changed(20, &[0x20, 0]), Some(flow4()), "first fragment");
    assert_eq!(changed(20, &[0, 185]), portless(flow4()), "later fragment");
    assert_eq!(changed(16, &[0, 20]), portless(flow4()), "padding");
    assert_eq!(changed(16, &[0, 0]), Some(flow4()), "segmentation offload");
    assert_eq!(parsed(Link::Ethernet, &[&frame[..37]]), portless(flow4()));
}

#[test]
fn ipv6_extension_headers_are_passed() {
    let ip = ip_packet(flow6());
    let behind = |offset: u8| {
        let hop_by_hop = [&[60, 1][..], &[0; 14]].concat();
        let rest = [
            [43, 0, 0, 0],
            [0; 4],
            [44, 0, 0, 0],
            [0; 4],
            [17, 0, offset, 1],
            [0; 4],
        ];
        let parts = [
            &ip[..4],
            &[0, 86, 0],
            &ip[7..40],
            &hop_by_hop,
            &rest.concat(),
            &ip[40..],
        ];
        parsed(Link::RawIp, &parts)
    };
    assert_eq!(behind(0), Some(flow6()));
    assert_eq!(behind(5), portless(flow6()));
}

#[test]
fn inner_gives_the_tenants_flow_and_vni() {
    for (frame, vni) in tunnels() {
        let inner = parse_any(&frame, Link::Ethernet, true).unwrap();
        assert_eq!((five_tuple(inner), inner.get(Field::Vni)), (flow4(), vni));
        let outer = parse_any(&frame, Link::Ethernet, false).unwrap();
        assert_eq!(outer.src().to_string(), "192.0.2.1");
    }
}

#[test]
fn inner_keeps_the_key_of_what_is_no_tunnel() {
    let gtp_echo = carrying(
        17,
        &[&udp_to(2152), &[0x32, 1, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0]],
    );
    let not_vxlan = carrying(17, &[&udp_to(4789), &[0; 8], &flow4().frame(60)]);
    let mut later_fragment = carrying(4, &[&ip_packet(flow4())]);
    later_fragment[21] = 1;
    for frame in [flow6().frame(90), gtp_echo, not_vxlan, later_fragment] {
        let own = FlowKey::parse(&frame, Link::Ethernet).unwrap();
        assert_eq!(parse_any(&frame, Link::Ethernet, true), Some(own));
    }
    let arp = carrying(17, &[&udp_to(4789), &[8; 8], &MACS, &[8, 6], &[0; 28]]);
    assert_eq!(parse_any(&arp, Link::Ethernet, true), None);
}

/// Valid frames with some bytes changed and the end cut off, which reach deeper than noise does.
fn damaged_frame() -> impl Strategy<Value = Vec<u8>> {
    let tagged = [&MACS[..], &[0x81, 0, 0x20, 7, 8, 0], &ip_packet(flow4())].concat();
    let mut frames = vec![flow4().frame(60), flow6().frame(80), tagged];
    frames.extend(tunnels().into_iter().map(|tunnel| tunnel.0));
    let byte = prop_oneof![any::<u8>(), 0..8u8];
    let changes = prop::collection::vec((12..60usize, byte), 0..4);
    (prop::sample::select(frames), changes, 0..200usize).prop_map(|(mut frame, changes, cut)| {
        changes.into_iter().for_each(|(at, byte)| frame[at] = byte);
        frame.truncate(cut);
        frame
    })
}

proptest! {
    #![proptest_config(lab::seeded_cases(20_000))]

    #[test]
    fn no_bytes_panic_and_both_paths_agree(
        frame in prop_oneof![3 => damaged_frame(), 1 => prop::collection::vec(any::<u8>(), 0..90)]
    ) {
        use Link::*;
        for link in [Ethernet, RawIp, Loopback, LinuxCooked, LinuxCooked2] {
            let outer = parse_any(&frame, link, false);
            prop_assert_eq!(FlowKey::parse(&frame, link), outer);
            prop_assert!(outer.is_some() || parse_any(&frame, link, true).is_none());
        }
    }
}

/// The five-tuple of a frame that etherparse takes for valid TCP or UDP.
fn by_etherparse(frame: &[u8]) -> Option<Flow> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let (proto, sport, dport) = match packet.transport? {
        TransportSlice::Tcp(tcp) => (6, tcp.source_port(), tcp.destination_port()),
        TransportSlice::Udp(udp) => (17, udp.source_port(), udp.destination_port()),
        _ => return None,
    };
    let (src, dst) = match packet.net? {
        NetSlice::Ipv4(ip) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
        ),
        NetSlice::Ipv6(ip) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
        ),
        _ => return None,
    };
    Some(Flow {
        src,
        dst,
        proto,
        sport,
        dport,
    })
}

#[test]
fn agrees_with_etherparse() {
    let compared = Cell::new(0);
    let outcome = TestRunner::new(lab::seeded_cases(20_000)).run(&damaged_frame(), |frame| {
        if let Some(expected) = by_etherparse(&frame) {
            compared.set(compared.get() + 1);
            prop_assert_eq!(parsed(Link::Ethernet, &[&frame]), Some(expected));
        }
        Ok(())
    });
    outcome.unwrap();
    let compared = compared.get();
    assert!(compared >= 1000, "only {compared} frames were compared");
}

fn id(frame: &[u8], inner: bool) -> PacketId {
    let hasher = crate::sketch::KeyHasher::new(0);
    PacketId::of(frame, frame.len() as u32, Link::Ethernet, inner, &hasher).unwrap()
}

#[test]
fn a_packet_id_changes_with_just_the_bytes_that_no_hop_changes() {
    // MAC addresses; DSCP and ECN, or those and the flow label; TTL; checksums; later payload.
    for (flow, changing) in [
        (
            flow4(),
            vec![0..12, 15..16, 22..23, 24..26, 50..52, 74..120],
        ),
        (flow6(), vec![0..12, 15..18, 21..22, 60..62, 94..120]),
    ] {
        let frame = flow.frame(120);
        for at in (0..12).chain(15..120) {
            let mut changed = frame.clone();
            changed[at] ^= 1;
            assert_eq!(
                id(&changed, false) == id(&frame, false),
                changing.iter().any(|it| it.contains(&at)),
                "{at}"
            );
        }
        let tagged = [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat();
        assert_eq!(id(&tagged, false), id(&frame, false));
    }
    assert_eq!(
        id(&flow4().frame(120), false),
        PacketId {
            identity: 15_161_444_641_247_495_339,
            length: 120
        }
    );
}

#[test]
fn a_packet_id_survives_every_tunnel() {
    let plain = [80, 100].map(|length| id(&flow4().frame(length), false));
    for (frame, _) in tunnels() {
        assert!(plain.contains(&id(&frame, true)));
        assert_eq!(id(&frame, false).identity, id(&frame, true).identity);
    }
}
