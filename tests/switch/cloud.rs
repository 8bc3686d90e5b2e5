//! `--tenants` on a real OVN with two hosts, whose two tenants use the same addresses.

use std::fs;

use lab::Flow;
use lab::cloud::Cloud;
use lab::daemon::Daemon;
use lab::switch::{number_after, wait_until};
use serde_json::Value;

pub(super) const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
pub(super) const HOSTS: [&str; 2] = ["hv1", "hv2"];

pub(super) struct Measured {
    _daemons: [Daemon; 2],
    pub(super) cloud: Cloud,
}

fn says(answer: &Value, words: &str) -> bool {
    answer["notes"].to_string().contains(words)
}

/// Each row as its values in these fields and its size, which must be exact.
pub(super) fn rows(answer: &Value, fields: &str) -> Vec<String> {
    let row = |row: &Value| {
        assert_eq!(row["lower"], row["upper"], "{answer}");
        let text = |field| {
            row["key"][field]
                .as_str()
                .map_or(row["key"][field].to_string(), str::to_owned)
        };
        format!(
            "{} {}",
            Vec::from_iter(fields.split(',').map(text)).join(" "),
            row["estimate"]
        )
    };
    answer["rows"].as_array().unwrap().iter().map(row).collect()
}

pub(super) fn set_monitor(cloud: &Cloud, name: &str, options: &str) {
    for host in HOSTS {
        cloud.run(&format!(
            "on {host} ovs-vsctl set Open_vSwitch . other_config:sketch-{name}='\"{options}\"'"
        ));
    }
}

impl Measured {
    pub(super) fn start(cloud: Cloud, daemon_options: &[&str]) -> Self {
        set_monitor(
            &cloud,
            "cloud",
            "--tenants --epoch 200ms --history 2000 --memory 1MiB",
        );
        let measured = Self {
            _daemons: HOSTS.map(|host| cloud.daemon(PROGRAM, host, daemon_options)),
            cloud,
        };
        measured.await_name(&udp_to_port_9("red1", 1, 2), "red1");
        measured
    }

    /// Sends a frame for red2, until both hosts know its sender by this name.
    fn await_name(&self, sending: &str, name: &str) {
        wait_until(|| {
            self.cloud.run(sending);
            HOSTS.iter().all(|host| {
                let answer = self.on(host, "top --key vm,to_vm --filter dport=9");
                rows(&answer, "vm,to_vm")
                    .iter()
                    .any(|row| row.starts_with(&format!("{name} red2 ")))
            })
        });
    }

    fn on(&self, host: &str, query: &str) -> Value {
        self.cloud.json(&format!(
            "on {host} ovs-appctl sketch/{query} --monitor cloud --last 1h --by packets"
        ))
    }

    fn stored(&self, query: &str) -> Value {
        self.cloud.json(&format!(
            "{PROGRAM} {query} store --monitor cloud --by packets"
        ))
    }

    /// Waits until each host's store has all that its ports have received.
    fn settle(&self) {
        wait_until(|| {
            HOSTS.iter().all(|host| {
                let total = self.on(host, "top -n 0")["packets"].clone();
                std::thread::sleep(std::time::Duration::from_millis(300));
                self.stored(&format!("top -n 0 --host {host}"))["packets"] == total
                    && self.on(host, "top -n 0")["packets"] == total
            })
        });
    }

    /// Checks the rows on the first host, on the second, and over both.
    #[track_caller]
    fn assert_top(&self, key: &str, filter: &str, expected: [&[&str]; 3]) {
        let query = format!("top --key {key} --filter '{filter}'");
        for (host, expected) in HOSTS.into_iter().zip(expected) {
            assert_eq!(
                rows(&self.on(host, &query), key),
                expected,
                "{query} on {host}"
            );
            let stored = self.stored(&format!("{query} --host {host}"));
            assert_eq!(rows(&stored, key), expected, "{query} of {host}");
        }
        assert_eq!(
            rows(&self.stored(&query), key),
            expected[2],
            "{query} over both"
        );
    }
}

fn udp_to_port_9(vm: &str, number: u8, to: u8) -> String {
    format!("send {vm} 1 \"$(udp {number} {to} 10.0.0.1{number} 10.0.0.1{to} 9)\"")
}

/// Red1's own tunnel to the other host's address, with a packet of blue's inside.
fn forged_tunnel(port: u16, header: &[u8]) -> String {
    let inner = Flow::new("10.0.0.11", "10.0.0.12", 17, 1, 7777).frame(60);
    let mut frame = Flow::new("10.0.0.11", "10.0.0.12", 17, 1, port).frame(42 + header.len() + 60);
    frame[..12].copy_from_slice(&[0xfa, 0x16, 0x3e, 0, 0, 2, 0xfa, 0x16, 0x3e, 0, 0, 1]);
    frame[40..].copy_from_slice(&[&[0, 0], header, &inner].concat());
    lab::hex(&frame)
}

#[test]
fn each_question_gets_exact_counts_by_name_on_each_host_and_over_both() {
    let _turn = super::turn();
    let it = Measured::start(Cloud::start(), &[]);
    let cloud = &it.cloud;
    set_monitor(
        cloud,
        "plain",
        "--transit genev_sys_6081,eth7 --epoch 200ms",
    );
    cloud.run(
        r#"send red1 300 "$(udp 1 2 10.0.0.11 10.0.0.12 443)"
           send blue1 200 "$(udp 11 12 10.0.0.11 10.0.0.12 443)"
           send red3 70 "$(udp 3 1 10.0.0.13 10.0.0.11 443)"
           send red2 50 "$(udp 2 1 10.0.0.12 10.0.0.11 443)"
           send red4 40 "$(udp 4 102 10.0.1.14 10.0.0.11 443)"
           send red3 500 "$(arp 3 10.0.0.13 10.0.0.99)"
           send red3 9 "$(udp 1 2 10.0.0.11 10.0.0.12 666)""#,
    );
    let vxlan = forged_tunnel(4789, &[8, 0, 0, 0, 0, 0, 3, 0]);
    let geneve = forged_tunnel(
        6081,
        &[2, 0, 0x65, 0x58, 0, 0, 3, 0, 1, 2, 0x80, 1, 0, 2, 0, 3],
    );
    cloud.run(&format!("send red1 6 {vxlan}; send red1 5 {geneve}"));
    it.settle();

    let both: &[&str] = &[
        "red1 red2 300",
        "blue1 blue2 200",
        "red3 red1 70",
        "red2 red1 50",
        "red4 red1 40",
    ];
    let on_hv2 = [both[0], both[1], both[3], both[4]];
    it.assert_top("vm,to_vm", "dport=443", [both, &on_hv2, both]);
    let apart: &[&str] = &["red 10.0.0.11 300", "blue 10.0.0.11 200"];
    it.assert_top("network,src", "dport=443,src=10.0.0.11", [apart; 3]);
    assert_eq!(
        rows(
            &it.stored("top --key src --filter dport=443,src=10.0.0.11"),
            "network,src"
        ),
        apart
    );
    let projects: &[&str] = &["project-red 460", "project-blue 200"];
    it.assert_top(
        "project",
        "dport=443",
        [projects, &["project-red 390", projects[1]], projects],
    );
    // A routed packet is on its receiver's network once it is in the tunnel.
    it.assert_top(
        "network",
        "vm=red4",
        [&["red 40"], &["red-b 40"], &["red-b 40"]],
    );
    let peers: &[&str] = &["red3 70", "red2 50", "red4 40"];
    for name in ["red1", "instance-red1", "port-red1"] {
        it.assert_top(
            "vm",
            &format!("to_vm={name},dport=443"),
            [peers, &peers[1..], peers],
        );
    }
    it.assert_top(
        "vm",
        "arp,broadcast,network=red,vm!=none",
        [&["red3 500"]; 3],
    );
    let tunnels: &[&str] = &["red1 red 4789 6", "red1 red 6081 5"];
    it.assert_top("vm,network,dport", "dport=4789|6081|7777", [tunnels; 3]);
    // Port security drops the frames with red1's addresses.
    it.assert_top("vm", "dport=666", [&["red3 9"], &[], &["red3 9"]]);
    assert_eq!(
        rows(&it.stored("flow --filter vm=red3"), "vm"),
        ["red3 579"]
    );

    let (over_both, guests) = (
        it.stored("top --key vm"),
        "ovs-vsctl --bare --columns=name find Interface external_ids:ovn-installed=true",
    );
    let sent = |host| {
        let counters = cloud.run(&format!("for port in $(on {host} {guests}); do on {host} ovs-ofctl dump-ports br-int $port; done"));
        counters
            .split("port ")
            .skip(1)
            .map(|port| number_after(port, "rx pkts="))
            .sum::<u64>()
    };
    assert_eq!(
        over_both["packets"],
        sent("hv1") + sent("hv2"),
        "{over_both}"
    );
    assert_eq!(
        (&over_both["estimated"][0], &over_both["unkeyed_packets"]),
        (&Value::Null, &0.into())
    );
    let bytes = HOSTS.map(|host| {
        cloud.json(&format!(
            "on {host} ovs-appctl sketch/flow vm=blue1 --monitor cloud --last 1h"
        ))["rows"]
            .clone()
    });
    assert_eq!(bytes[0], bytes[1]);

    let plain = cloud.json(&format!("{PROGRAM} top store --monitor plain"));
    for trap in [
        "has no --tenants",
        "genev_sys_6081",
        "never receives",
        "eth7",
        "counts for each that saw it",
    ] {
        assert!(says(&plain, trap), "{trap}: {plain}");
    }
}

#[test]
fn history_keeps_a_vm_that_moves_and_one_whose_address_is_reused() {
    let _turn = super::turn();
    let it = Measured::start(Cloud::start(), &[]);
    let cloud = &it.cloud;
    let send = |vm, count| {
        cloud.run(&format!("send {vm} {count} \"$(udp 3 2 10.0.0.13 10.0.0.12 80)\"; send red2 {count} \"$(udp 2 3 10.0.0.12 10.0.0.13 81)\""))
    };
    send("red3", 30);
    cloud.run("unplug red3; plug red3 hv2 3");
    send("red3", 12);
    it.settle();
    let odd = r#"<b>"né,|\ 服务器"#;
    fs::write(
        cloud.folder().join("name"),
        serde_json::to_string(odd).unwrap(),
    )
    .unwrap();
    cloud.run(
        r#"unplug red3; nb lsp-del port-red3; add_vm heir hv1 3 red project-new 10.0.0.13
           nb --wait=hv set Logical_Switch_Port port-heir "external_ids:\"neutron:port_name\"=$(<name)""#,
    );
    it.await_name(&udp_to_port_9("heir", 3, 2), odd);
    send("heir", 7);
    it.settle();

    let heir = format!("{odd} 7");
    let expected: [&[&str]; 3] = [
        &["red3 30", &heir],
        &["red3 42", &heir],
        &["red3 42", &heir],
    ];
    it.assert_top("vm", "dport=80", expected);
    it.assert_top("to_vm", "dport=81", expected);
    let five_tuples = it.stored("top --filter dport=80");
    assert_eq!(
        rows(&five_tuples, "vm,src"),
        ["red3 10.0.0.13 42".to_owned(), format!("{odd} 10.0.0.13 7")]
    );
    it.assert_top(
        "project",
        r#"vm="<b>\"né,|\\ 服务器",dport=80"#,
        [&["project-new 7"]; 3],
    );
    let csv = cloud.run(&format!(
        "{PROGRAM} top store --key vm --filter dport=80 --csv"
    ));
    assert!(
        csv.contains(&format!("\"{}\"", odd.replace('"', "\"\""))),
        "{csv}"
    );
}

#[test]
fn without_the_southbound_database_ids_take_the_place_of_names() {
    let _turn = super::turn();
    let cloud = Cloud::start();
    set_monitor(
        &cloud,
        "cloud",
        "--tenants --epoch 200ms --history 2000 --memory 1MiB",
    );
    // It takes the connection, and never answers.
    let _silent = std::os::unix::net::UnixListener::bind(cloud.folder().join("silent")).unwrap();
    let remote = format!("unix:{}/silent", cloud.folder().display());
    let it = Measured {
        _daemons: HOSTS.map(|host| cloud.daemon(PROGRAM, host, &["--ovn-sb", &remote])),
        cloud,
    };
    it.cloud.run(r#"send red1 30 "$(udp 1 2 10.0.0.11 10.0.0.12 443)"; send blue1 20 "$(udp 11 12 10.0.0.11 10.0.0.12 443)""#);
    it.settle();
    it.assert_top(
        "vm,to_vm",
        "udp",
        [
            &["instance-red1 null 30", "instance-blue1 null 20"],
            &["null instance-red2 30", "null instance-blue2 20"],
            &[
                "instance-red1 instance-red2 30",
                "instance-blue1 instance-blue2 20",
            ],
        ],
    );
    let vni = |network| {
        it.cloud.run(&format!("ovn-sbctl --db=unix:$CLOUD/central/sb.sock --bare --columns=tunnel_key find Datapath_Binding external_ids:name2={network}"))
    };
    let networks = [
        format!("{} 30", vni("red").trim()),
        format!("{} 20", vni("blue").trim()),
    ];
    it.assert_top(
        "network",
        "udp",
        [&networks.each_ref().map(String::as_str); 3],
    );
    assert!(says(
        &it.stored("top"),
        "no daemon read OVN's southbound database"
    ));
}

#[test]
fn over_tls_ten_thousand_idle_ports_add_nothing_to_a_snapshot() {
    let _turn = super::turn();
    let cloud = Cloud::start();
    // A copy of the database takes the ports, so that OVN need not make flows for them.
    cloud.run(
        r#"on central ovsdb-client backup unix:$CLOUD/central/sb.sock >many.db
           key="-newkey rsa:2048 -nodes -days 2"
           openssl req -x509 $key -subj /CN=authority -keyout ca.key -out ca.pem
           for end in server client; do
               openssl req -x509 $key -subj /CN=$end -CA ca.pem -CAkey ca.key -keyout $end.key -out $end.pem \
                   -addext basicConstraints=CA:FALSE
           done
           for host in hv1 hv2; do on $host ovs-vsctl set-ssl $PWD/client.key $PWD/client.pem $PWD/ca.pem; done"#,
    );
    let network = cloud.run("ovn-sbctl --db=unix:$CLOUD/central/sb.sock --bare --columns=_uuid find Datapath_Binding external_ids:name2=red");
    let port = |number: u32| {
        let [.., high, low] = number.to_be_bytes();
        let ids = [
            ["neutron:port_name", &format!("idle-{number}")],
            ["neutron:device_id", &format!("{number:036}")],
        ];
        let row = serde_json::json!({
            "logical_port": format!("{number:036x}"), "tunnel_key": 100 + number, "datapath": ["uuid", network.trim()],
            "mac": format!("fa:16:3e:01:{high:02x}:{low:02x} 10.9.{high}.{low}"), "external_ids": ["map", ids],
        });
        serde_json::json!({"op": "insert", "table": "Port_Binding", "row": row}).to_string()
    };
    let transactions = Vec::from_iter(0..10_000)
        .chunks(250)
        .fold(String::new(), |all, numbers| {
            all + "[\"OVN_Southbound\","
                + &Vec::from_iter(numbers.iter().copied().map(port)).join(",")
                + "]\n"
        });
    fs::write(cloud.folder().join("ports"), transactions).unwrap();
    let [database, key, certificate, authority, socket] =
        ["many.db", "server.key", "server.pem", "ca.pem", "many.sock"]
            .map(|name| cloud.folder().join(name).display().to_string());
    let server = concat!(env!("CARGO_MANIFEST_DIR"), "/target/ovs/ovsdb/ovsdb-server");
    let (remote, control) = (
        format!("--remote=punix:{socket}"),
        format!("--unixctl={socket}.ctl"),
    );
    let words = [
        server,
        &database,
        &remote,
        &control,
        "--remote=pssl:0:127.0.0.1",
        "-p",
        &key,
        "-c",
        &certificate,
        "-C",
        &authority,
    ];
    let server = Daemon::start(None, &words, &cloud.folder().join("many.log"));
    let remote = format!("ssl:127.0.0.1:{}", server.wait_for("listening on port "));
    cloud.run("while read -r ports; do ovsdb-client transact unix:$CLOUD/many.sock \"$ports\"; done <ports | { ! grep error; }");

    let it = Measured::start(cloud, &["--ovn-sb", &remote]);
    it.cloud.run("send red1 3 \"$(udp 1 2 10.0.0.11 10.9.39.15 80 | sed s/dst=fa:16:3e:00:00:02/dst=fa:16:3e:01:27:0f/)\"");
    it.settle();
    assert_eq!(
        rows(&it.stored("top --key to_vm --filter dport=80"), "to_vm"),
        ["idle-9999 3"]
    );
    let sizes = it.cloud.run("find store -type f -printf '%s\\n'");
    let largest = sizes.lines().map(|size| size.parse::<u64>().unwrap()).max();
    assert!(largest < Some(30_000), "{largest:?}");
    println!(
        "{}",
        it.cloud
            .run("grep VmRSS /proc/$(<hv1/ovs-vswitchd.pid)/status")
    );
}
