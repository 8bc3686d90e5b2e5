//! Stored drops and upcalls, in queries, exports, alerts and the page.

use std::fs;

use lab::browser::Browser;
use lab::http::get;
use lab::snapshot::Snapshot;
use lab::switch::wait_until;
use serde_json::{Value, json};

use super::exports::{checked_metrics, ipfix_by_tshark};
use super::{Scratch, fleet::lately, page::screenshot, small};

/// Two hosts' three monitors in `scripts/demo --cloud`. Never write the file again.
const EVENTS: &[u8] = include_bytes!("../fixtures/events.sketch");

/// The file `old`, and the same snapshots as of now in the shared `store`.
fn stored() -> Scratch {
    let scratch = small();
    fs::write(scratch.path("old"), EVENTS).unwrap();
    let (all, now) = (Snapshot::read(&scratch.path("old")), lately());
    let epoch = |it: &Snapshot| it.header["identity"]["epoch"].as_u64().unwrap();
    let last = all.iter().map(epoch).max().unwrap();
    for snapshot in &all {
        let host = snapshot.header["identity"]["host"].as_str().unwrap();
        (snapshot.on(host, now + epoch(snapshot) - last)).share(&scratch.path("store"));
    }
    scratch
}

#[test]
fn stored_drops_open_and_merge_and_each_query_finds_its_monitor() {
    let scratch = stored();
    for source in ["old", "store"] {
        let answer = scratch.json(&format!("drops {source} --key reason,vm,dport,port"));
        let row = |vm, dport, port, packets| {
            let key = json!({"reason": "pipeline", "vm": vm, "dport": dport, "port": port});
            json!({"key": key, "estimate": packets, "lower": packets, "upper": packets})
        };
        let rows = [row("red1", 23, "eth0", 80), row("red3", 53, "tap-red3", 60)];
        assert_eq!(answer["rows"], json!(rows));
        assert_eq!(answer["reasons"]["pipeline"]["packets"], 140);
        assert_eq!(scratch.json(&format!("upcalls {source}"))["at"], "upcall");
        assert_eq!(
            scratch.json(&format!("summary {source} --at drop"))["packets"],
            140
        );
    }
    scratch.assert_fails("top old", "choose with --monitor");
    assert_eq!(scratch.json("top store")["monitor"], "cloud");
    assert_eq!(scratch.json("drops store --host hv2")["packets"], 80);
    let timeline = scratch.json("drops store --timeline")["timeline"].take();
    let steps = timeline.as_array().unwrap().iter();
    assert_eq!(
        steps
            .map(|it| it["rows"][0]["lower"].as_u64().unwrap())
            .sum::<u64>(),
        80
    );
    assert!(
        scratch
            .text("drops store --csv")
            .contains(",pipeline,red1,red2,")
    );

    scratch.text("record store --monitor cloud -o received");
    scratch.assert_fails("drops received", "no monitor has --at drop");
    scratch.assert_fails("drops store --monitor cloud", "this one has --at receive");
    scratch.assert_fails("drops small.pcap", "only a switch knows its drops");
    scratch.assert_fails(
        "top small.pcap --at upcall",
        "only a switch knows its upcalls",
    );
}

#[test]
fn drops_are_marked_as_such_in_ipfix_metrics_and_alerts() {
    let scratch = stored();
    scratch.text("record store --monitor drops -o it");
    let fields = "-e cflow.forwarding_status -e cflow.drop_packets -e cflow.appl_desc";
    let text = ipfix_by_tshark(&scratch, fields);
    assert_eq!(text.trim_end(), "2,2\t80,60\tpipeline,pipeline");

    let rule = "denied --key vm --filter reason=pipeline --rate 70pps --log events";
    fs::write(scratch.path("rules"), rule).unwrap();
    scratch.text("serve it --alerts rules");
    let events = fs::read_to_string(scratch.path("events")).unwrap();
    let event: Value = serde_json::from_str(events.lines().next().unwrap()).unwrap();
    let evidence = &event["flows"][0]["key"];
    assert!(
        event["at"] == "drop" && evidence["vm"] == "red1" && evidence["dport"] == 23,
        "{event}"
    );

    let (_server, address) = scratch.listen("serve it");
    let total = r#"ovs_sketch_datapath_drop_packets_total{monitor="drops",reason="pipeline"} 140"#;
    wait_until(|| get(&address, "/metrics", "").body.contains(total));
    checked_metrics(&scratch, &address);
}

#[test]
fn the_page_shows_drops_and_upcalls_beside_the_traffic() {
    let (scratch, browser) = (stored(), Browser::open([1400, 1500]));
    let (_server, address) = scratch.listen("serve store");
    browser.visit(&format!("http://{address}/?last=all"));
    screenshot(&browser, "drops.png");
    assert_eq!(
        browser.texts("#drops tbody a")[..3],
        ["pipeline", "red1", "red2"]
    );
    assert!(
        browser
            .texts("#upcalls tbody a")
            .contains(&"tap-red1".to_owned())
    );

    browser.click("#drops tbody a");
    let search = browser.eval("location.search");
    assert_eq!(
        search,
        "?last=all&monitor=drops&by=packets&filter=reason%3Dpipeline"
    );
    assert_eq!(browser.texts("#flows tbody tr").len(), 2);
    assert_eq!(
        browser.eval("document.querySelector('#drops').hidden"),
        true
    );
    browser.click("select[name=key] option[value=port]");
    assert_eq!(browser.texts("#top tbody a"), ["eth0", "tap-red3"]);
    assert!(
        browser
            .texts("#figures dt")
            .contains(&"pipeline".to_owned())
    );
}
