//! Servers and streams that are not as a daemon would have set them up.

use lab::Workload;
use lab::http::get;
use lab::nats::{Link, Server, private_address};
use lab::switch::wait_until;
use serde_json::json;

use super::publish;
use crate::fleet::lately;
use crate::{Scratch, small};

fn merged(server: &Server) -> Option<u64> {
    server.stream("ovs-sketch-merged")["state"]["messages"].as_u64()
}

#[test]
fn a_collector_goes_on_after_the_server_has_lost_its_files() {
    let (scratch, now, mut server) = (small(), lately(), Server::start(""));
    let (snapshot, url) = (scratch.recorded("small.pcap"), server.url());
    let _collector = scratch.start(&format!("ovs-sketch collector --store {url}"));
    for second in [now, now + 1] {
        publish(&scratch, &url, [snapshot.on("a", second)]);
        wait_until(|| merged(&server) == Some(1));
        server.lose_its_files();
    }
}

#[test]
fn a_stream_that_was_made_beforehand_keeps_its_settings_and_its_limit_on_messages() {
    let (scratch, server) = (Scratch::new(), Server::start("max_payload: 30000"));
    let settings = json!({
        "name": "ovs-sketch-hosts",
        "subjects": ["ovs-sketch.hosts.>"],
        "max_msg_size": 4000,
        "placement": {"cluster": "", "tags": ["fast"]},
        "republish": {"src": ">", "dest": "copy.>", "headers_only": true},
    });
    let before = server.request("STREAM.CREATE.ovs-sketch-hosts", &settings)["config"].take();
    assert_eq!(before["max_msg_size"], 4000);
    scratch.workload("it", &Workload::zipf(20_000, 4000, 1));
    let (snapshot, url) = (scratch.recorded("it"), server.url());
    publish(
        &scratch,
        &format!("{url} --keep-for 2h"),
        [snapshot.on("a", lately())],
    );
    let mut after = server.request("STREAM.INFO.ovs-sketch-hosts", &json!({}))["config"].take();
    assert_eq!(
        std::mem::replace(&mut after["max_age"], 0.into()),
        7200 * 1_000_000_000u64
    );
    assert_eq!(after, before);

    let _collector = scratch.start(&format!("ovs-sketch collector --store {url}"));
    wait_until(|| {
        server.request("STREAM.INFO.ovs-sketch-merged", &json!({}))["state"]["messages"].as_u64()
            > Some(2)
    });
    let piece = server.request("STREAM.MSG.GET.ovs-sketch-merged", &json!({"seq": 1}));
    assert!((25_000..30_000).contains(&piece.to_string().len()));
    assert_eq!(scratch.json(&format!("top {url}"))["packets"], 20_000);
}

#[test]
fn a_leaf_node_and_a_cluster_of_two_get_their_streams() {
    let (scratch, address) = (small(), private_address());
    let _hub = Server::start_at(
        address,
        &format!("leafnodes {{ listen: \"{address}:7422\" }}"),
    );
    let leaf = Server::start(&format!(
        "leafnodes {{ remotes: [{{ url: \"nats://{address}:7422\" }}] }}"
    ));
    let (pair, snapshot) = (Server::cluster::<2>(""), scratch.recorded("small.pcap"));
    for (server, replicas) in [(&leaf, 1), (&pair[0], 2)] {
        let log = publish(&scratch, &server.url(), [snapshot.on("a", lately())]);
        assert_eq!(log.contains("only 2 of 3 replicas"), replicas == 2, "{log}");
        scratch.eventually(&format!("top {}", server.url()), |it| it["packets"] == 6);
        let info = server.request("STREAM.INFO.ovs-sketch-hosts", &json!({}));
        assert_eq!(info["config"]["num_replicas"], replicas);
    }
}

#[test]
fn an_outage_is_not_a_bad_request() {
    let (scratch, mut server) = (small(), Server::start(""));
    publish(
        &scratch,
        &server.url(),
        [scratch.recorded("small.pcap").on("a", lately())],
    );
    let (_page, address) = scratch.listen(&format!("serve {}", server.url()));
    let status = |target| get(&address, target, "").status;
    assert_eq!(["/api/top", "/api/top?key=x"].map(status), [200, 400]);
    server.process = None;
    assert_eq!(
        ["/api/top", "/api/monitors", "/api/top?key=x"].map(status),
        [503, 503, 400]
    );
}

#[test]
fn a_listing_that_gets_no_answer_is_made_again() {
    let (scratch, server) = (small(), Server::start(""));
    let snapshot = scratch.recorded("small.pcap").on("a", lately());
    publish(&scratch, &server.url(), [snapshot]);
    let link = Link::to(&server);
    link.break_once_at("CONSUMER.MSG.NEXT");
    assert_eq!(scratch.json(&format!("top {}", link.url))["packets"], 6);
    assert!(!link.will_break());
}

#[test]
fn a_listing_ends_though_the_server_counts_too_much_and_epochs_keep_coming() {
    let (scratch, server) = (Scratch::new(), Server::start(""));
    let url = server.url();
    let _vnf = scratch.start(&format!(
        "ovs-sketch vnf --sflow 127.0.0.1:0 --epoch 200ms --host a --store {url}"
    ));
    scratch.eventually(&format!("top {url}"), |it| it["hosts"][0] == "a");
    let link = Link::to(&server);
    link.miscount();
    assert_eq!(scratch.json(&format!("top {}", link.url))["hosts"][0], "a");
}
