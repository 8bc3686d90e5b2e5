//! The links, tags and labels that only some networks have.

use lab::Flow;
use rand::RngExt;

use super::*;

const MACS: [u8; 12] = [2; 12];

fn flows() -> [Flow; 2] {
    [
        Flow::new("10.0.0.1", "10.0.0.2", 6, 443, 1687),
        Flow::new("2001:db8:800:4500::1", "2001:db8::2", 17, 53, 999),
    ]
}

fn key_of(link: Link, parts: &[&[u8]]) -> Option<FlowKey> {
    FlowKey::parse(&parts.concat(), link)
}

#[test]
fn ip_is_found_behind_each_link_and_tag() {
    for (flow, ppp, next) in [(flows()[0], 0x21, 1), (flows()[1], 0x57, 2)] {
        let frame = flow.frame(100);
        let (typed, ip) = (&frame[12..], &frame[14..]);
        let frames: [(Link, &[&[u8]]); 11] = [
            (Link::Ppp, &[&[0xff, 3, 0, ppp], ip]),
            (Link::Ppp, &[&[0, ppp], ip]),
            (Link::Ppp, &[&[ppp], ip]),
            (Link::Ppp, &[&[0x0f, 0], typed]),
            (Link::Pppoe, &[&[0x11, 0, 0, 1, 0, 88, 0, ppp], ip]),
            (Link::CiscoHdlc, &[&[0x0f, 0], typed]),
            (Link::Ethernet, &[&MACS, &[0x89, 0x26, 0, 1, 0, 2], typed]),
            (
                Link::Ethernet,
                &[&MACS, &[0x89, 0x3f, 0, 1, 0, 2, 0, 0], typed],
            ),
            (Link::Ethernet, &[&MACS, &[0x88, 0xe7, 0, 0, 0, 5], &frame]),
            (
                Link::Ethernet,
                &[&MACS, &[0x89, 0x4f, 0x0f, 0xc2, 2, next, 0, 0, 1, 9], ip],
            ),
            (
                Link::Ethernet,
                &[&MACS, &[0x89, 0x4f, 0x0f, 0xc6, 1, 3], &[0; 20], &frame],
            ),
        ];
        let expected = key_of(Link::RawIp, &[ip]);
        assert!(expected.is_some());
        for (link, parts) in frames {
            assert_eq!(key_of(link, parts), expected, "{parts:02x?}");
        }
    }
}

#[test]
fn a_pseudowire_gives_its_own_flow_or_none_whatever_its_mac_addresses() {
    let (mut rng, labelled) = (
        lab::rng(1),
        [&MACS[..], &[0x88, 0x47, 0, 1, 1, 64]].concat(),
    );
    let arp = [&MACS[..], &[8, 6, 0, 1, 8, 0, 6, 4], &[0; 40]].concat();
    let lldp = [&MACS[..], &[0x88, 0xcc], &[0; 46]].concat();
    for mut frame in flows()
        .map(|flow| flow.frame(100))
        .into_iter()
        .chain([arp, lldp])
    {
        let expected = key_of(Link::Ethernet, &[&frame]);
        for first in 0..=255 {
            frame[..12].fill_with(|| rng.random());
            frame[0] = first;
            for control_word in [&[][..], &[0; 4]] {
                let found = key_of(Link::Ethernet, &[&labelled, control_word, &frame]);
                assert_eq!(found, expected, "{frame:02x?}");
            }
        }
    }
    for flow in flows() {
        let frame = flow.frame(1000);
        let cut_short = key_of(Link::Ethernet, &[&labelled, &frame[14..70]]);
        assert_eq!(cut_short, key_of(Link::Ethernet, &[&frame]));
    }
}

#[test]
fn the_ports_of_tunnels_are_just_those_that_open() {
    let ports = Vec::from_iter((0..=u16::MAX).filter(|&port| tunnel::is_tunnel_port(port)));
    assert_eq!(ports, [2152, 4754, 4789, 4790, 6081, 6635, 8472]);
}
