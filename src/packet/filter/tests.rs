use proptest::prelude::*;

use super::*;

fn filter(text: &str) -> Filter {
    text.parse().unwrap()
}

fn mask(text: &str) -> KeyMask {
    text.parse().unwrap()
}

#[test]
fn matches_as_written() {
    let dns = FlowKey::ipv4(0x0808_0808, 0x0a01_0203, 17, 53 << 16 | 1025);
    let dns6 = FlowKey::ipv6(0x2001_0db8 << 96 | 1, 2, 17, 53 << 16 | 1025);
    for (text, expected) in [
        ("", [true, true]),
        ("udp,sport=53", [true, true]),
        ("udp,sport=53,dst=10.0.0.0/8", [true, false]),
        ("ip nw_proto=17 tp_src=53", [true, false]),
        ("udp6", [false, true]),
        ("ipv6_src=2001:db8::/32", [false, true]),
        ("nw_dst=10.0.2.0/255.0.255.0", [true, false]),
        ("dst=0.0.0.0/0", [true, false]),
        ("dport=0x400/0xfc00", [true, true]),
        ("tcp_src=53", [false, false]),
        ("host=10.1.2.3", [true, false]),
        ("net=8.0.0.0/8|2001:db8::/32", [true, true]),
        ("!net=10.0.0.0/8", [false, true]),
        ("l4port=53,l4port=1000-2000", [true, true]),
        ("dport=1026-2000", [false, false]),
        ("dport!=1025", [false, false]),
        ("tcp|udp6", [false, true]),
        ("dport=53|sport=53", [true, true]),
        ("dport=53|icmp", [false, false]),
        ("dst=10.1.2.3-10.1.2.9", [true, false]),
        ("dst=10.1.2.4-10.1.2.9", [false, false]),
        ("!arp,!broadcast,eth_type=0x86dd", [false, true]),
        ("tcp_flags=-ack", [false, false]),
        ("vm=none", [true, true]),
        (r#"vm="a,b|\"c"|none"#, [true, true]),
        (r#"vm="none""#, [false, false]),
        ("vlan=7", [false, false]),
        ("vlan_vid=0x1007", [false, false]),
    ] {
        let matched = [dns, dns6].map(|key| filter(text).matches(&key.into(), &NoNames));
        assert_eq!(matched, expected, "{text}");
        assert_eq!(filter(&filter(text).to_string()), filter(text));
    }
}

#[test]
fn bad_filters_name_the_cause() {
    for (text, cause) in [
        ("rarp", "\"rarp\""),
        ("mac=1", "unknown field"),
        ("dl_src=1", "not an Ethernet address"),
        ("dport=9-1", "ends before it starts"),
        ("tcp_flags=+syn+sin", "the flags are"),
        ("udp and dst port 53", "'udp,dport=53'"),
        (
            "host 10.0.0.1 and not port 22",
            "'!l4port=22,host=10.0.0.1'",
        ),
        ("tcp port 80", "'tcp,l4port=80'"),
        ("port 80 or 443", "'l4port=80|l4port=443'"),
        ("udp and port 53 or icmp", "a comma means and"),
        ("sport=65536", "0 to 65535"),
        ("src=10.0.0.0/33", "not an address"),
        ("src=10.0.0.1,dst=::1", "IP version"),
        ("tcp,udp", "proto has two values"),
        ("port=", "needs a name"),
    ] {
        let error = text.parse::<Filter>().unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn a_protocol_without_ports_names_one_five_tuple() {
    let five_tuple = KeyMask::default_for(false);
    let ping = filter("icmp,src=0.0.0.1,dst=0.0.0.2").only_key(&five_tuple);
    assert_eq!(ping, Some(FlowKey::ipv4(1, 2, 1, 0)));
    assert_eq!(
        filter("tcp,src=0.0.0.1,dst=0.0.0.2").only_key(&five_tuple),
        None
    );
}

#[test]
fn a_question_may_use_only_what_was_kept() {
    let lost = |text, key, earlier, kept| {
        filter(text).lost_field(&mask(key), &filter(earlier), &mask(kept))
    };
    assert_eq!(lost("udp", "src/16", "", "src/24,proto"), None);
    assert_eq!(lost("udp", "src", "", "src"), Some(Field::Proto));
    assert_eq!(lost("udp", "src", "udp", "src"), None);
    assert_eq!(lost("", "src", "", "src/32/64"), Some(Field::Src));
    assert_eq!(lost("ip", "src", "", "src/32/64"), None);
    assert_eq!(lost("host=10.0.0.1", "src", "", "src"), Some(Field::Dst));
    assert_eq!(lost("!src=10.0.0.0/8", "src/8", "", "src/8"), None);
    assert_eq!(
        lost("src=10.0.0.1|10.0.0.2", "src/8", "", "src/8"),
        Some(Field::Src)
    );
    assert_eq!(lost("dport=80|443", "src", "dport=80|443", "src"), None);
    assert_eq!(lost("arp", "port", "", "port"), Some(Field::EthType));
    assert_eq!(lost("broadcast", "project", "", "vm,to_vm"), None);
    assert_eq!(lost("ip", "proto", "", "proto"), Some(Field::Version));
}

proptest! {
    #![proptest_config(lab::seeded_cases(2000))]

    #[test]
    fn any_text_is_refused_or_round_trips(
        text in "(!?(src|host|sport|proto|vlan|port|vm|tcp_flags|tcp|ip|ipv6|arp)(!?=[-0-9a-fx:./\" |\\\\é]{0,9})?[, |]){0,3}"
    ) {
        if let Ok(parsed) = text.parse::<Filter>() {
            prop_assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }
}
