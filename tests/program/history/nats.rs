//! History on a real NATS server.

use std::fs;

use lab::http::get;
use lab::nats::Server;
use lab::sflow::{Agent, send};
use lab::switch::wait_until;
use serde_json::{Value, json};

use super::{Epochs, MIDNIGHT, packets_in, range, seconds_of, steps};
use crate::nats::publish;
use crate::{Scratch, says, web};

fn purge(server: &Server, stream: &str) {
    let reply = server.request(&format!("STREAM.PURGE.ovs-sketch-{stream}"), &json!({}));
    assert_eq!(reply["success"], true);
}

#[test]
fn rollups_outlast_the_epochs_and_take_in_late_hosts() {
    // Every roll-up then goes in pieces.
    let (scratch, server) = (Scratch::new(), Server::start("max_payload: 2700"));
    let (epochs, url, time) = (
        Epochs::new(&scratch, ""),
        server.url(),
        MIDNIGHT..MIDNIGHT + 70,
    );
    let arrive = |host| {
        publish(
            &scratch,
            &url,
            time.clone().map(|second| epochs.on(host, second)),
        )
    };
    let has_rolled_up = |info: &Value, merged| steps(info, merged).contains_key(&600);
    let (info, packets) = (format!("info {url}"), packets_in(time.clone()));
    arrive("a");
    let daemon = scratch.start(&format!(
        "ovs-sketch daemon --spool own --host a --store {url}"
    ));
    let _collector = scratch.start(&format!("ovs-sketch collector --store {url}"));
    scratch.eventually(&info, |it| {
        has_rolled_up(it, true) && has_rolled_up(it, false)
    });
    daemon.stop();
    let wait_for = |hosts: u64| {
        scratch.eventually(&format!("top {url}"), |it| it["packets"] == hosts * packets);
        scratch.text(&format!("compact {url}"));
    };
    wait_for(1);

    purge(&server, "merged");
    for (hosts, host) in [(2, "b"), (3, "c")] {
        arrive(host);
        wait_for(hosts);
    }
    ["merged", "hosts"]
        .into_iter()
        .for_each(|stream| purge(&server, stream));
    for (hosts, count) in [("", 3), ("--host *", 3), ("--host b", 1)] {
        let answer = scratch.json(&format!(
            "top {url} {hosts} {}",
            range(&(MIDNIGHT + 3..MIDNIGHT + 64))
        ));
        assert!(
            seconds_of(&answer) == time && says(&answer, "had to widen"),
            "{answer}"
        );
        assert_eq!(answer["packets"], count * packets);
    }

    // A lower limit must not make the server delete the oldest messages.
    let after = scratch.json(&format!("compact {url} --keep-size 12KB"));
    assert!(
        steps(&after, true).get(&10).is_none_or(|&count| count < 7),
        "{after}"
    );
    for hosts in ["", "--host *"] {
        assert_eq!(
            scratch.json(&format!("top {url} {hosts}"))["packets"],
            3 * packets
        );
    }
}

#[test]
fn an_alert_and_its_epochs_outlast_the_process_and_the_stream_of_epochs() {
    let (scratch, server) = (Scratch::new(), Server::start(""));
    let url = server.url();
    fs::write(
        scratch.path("rules"),
        "busy --key dst --rate 20pps --hold-down 0s",
    )
    .unwrap();
    let vnf = scratch.start(&format!(
        "ovs-sketch vnf --sflow 127.0.0.1:0 --store {url} --alerts rules"
    ));
    let (mut agent, frames) = (Agent::default(), vec![web().frame(100); 7]);
    send(
        &vnf.wait_for("listening on "),
        &Vec::from_iter((0..10).map(|_| agent.datagram(1, &frames))),
    );
    vnf.wait_for("\"cleared\"");
    let (_server, address) = scratch.listen(&format!("serve {url}"));
    let alerts = || {
        serde_json::from_str::<Value>(&get(&address, "/api/alerts", "").body).unwrap()["alerts"]
            .take()
    };
    wait_until(|| alerts()[0]["state"] == "cleared");
    let alert = alerts()[0].take();
    assert_eq!([&alert["rule"], &alert["key"]["dst"]], ["busy", "10.0.1.1"]);

    let [since, until] = ["since", "until"].map(|name| alert[name].as_str().unwrap());
    let is_kept = || {
        let request = json!({"subjects_filter": ">"});
        let subjects =
            server.request("STREAM.INFO.ovs-sketch-host-rollups", &request)["state"]["subjects"]
                .to_string();
        let end = humantime::parse_rfc3339(until)
            .unwrap()
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap();
        subjects.contains(&format!("epoch-{:020}", end.as_nanos()))
    };
    wait_until(is_kept);
    vnf.stop();
    purge(&server, "hosts");
    let answer = scratch.json(&format!("top {url} --since {since} --until {until}"));
    assert!(
        answer["packets"].as_u64() >= Some(35) && !says(&answer, "widen"),
        "{answer}"
    );
}
