//! Alert rules, and where their events go.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use lab::sflow::{Agent, send};
use lab::switch::wait_until;
use lab::truth::outside_data;
use lab::{Flow, Workload};
use serde_json::{Value, json};

use super::{Scratch, dns, small, web};

fn parse(lines: &str) -> Vec<Value> {
    lines
        .lines()
        .filter_map(|it| serde_json::from_str(it).ok())
        .collect()
}

fn events(scratch: &Scratch, source: &str, rules: &str) -> Vec<Value> {
    fs::write(scratch.path("rules"), rules).unwrap();
    let output = scratch.run(&format!("serve {source} --alerts rules"));
    assert!(
        output.status.success() && !String::from_utf8_lossy(&output.stderr).contains("cannot"),
        "{output:?}"
    );
    parse(&String::from_utf8_lossy(&output.stdout))
}

/// Each event's state, and the second in which it came.
fn story(events: &[Value]) -> String {
    let each = events.iter().map(|it| {
        format!(
            "{} {}",
            it["state"].as_str().unwrap(),
            it["start"].as_str().unwrap()[17..19]
                .parse::<u32>()
                .unwrap()
                - 20
        )
    });
    Vec::from_iter(each).join(", ")
}

/// Ten seconds of `web` at 100 packets each. In seconds 2, 3 and 5, 500 sources send a packet to `dns`'s port.
fn attack() -> Scratch {
    let (scratch, mut packets) = (Scratch::new(), Vec::new());
    for ms in (0..10_000).step_by(2) {
        packets.extend((ms % 10 == 0).then_some((ms, web(), 1000)));
        let source = format!("198.18.{}.{}", ms % 1000 / 200, ms % 200);
        packets.extend([2, 3, 5].contains(&(ms / 1000)).then(|| {
            (
                ms,
                Flow::new(&source, "192.0.2.1", 17, 53, dns().dport),
                100,
            )
        }));
    }
    scratch.capture("it", &packets);
    scratch
}

#[test]
fn each_kind_of_rule_fires_holds_and_clears() {
    let scratch = attack();
    for (rule, expected) in [
        (
            "--key dst --rate 500pps --hold-down 2s",
            "firing 2, cleared 7",
        ),
        (
            "--key dst --rate 500pps --hold-down 0s",
            "firing 2, cleared 4, firing 5, cleared 6",
        ),
        (
            "--key dst --rate 500pps --hold-down 0s --for 2s",
            "firing 3, cleared 4",
        ),
        ("--key dst --rate 501pps", ""),
        ("--key dst --filter udp --rate 400kbit/s", "firing 2"),
        (
            "--total --rate 1.2Mbit/s --hold-down 3s",
            "firing 2, cleared 8",
        ),
        (
            "--key dst --change 400pps --hold-down 0s",
            "firing 2, cleared 3, firing 4, cleared 7",
        ),
        ("--entropy-above 5 --hold-down 2s", "firing 2, cleared 7"),
        (
            "--entropy-below 1 --hold-down 2s",
            "firing 0, cleared 3, firing 4",
        ),
    ] {
        assert_eq!(
            story(&events(&scratch, "it", &format!("r {rule}"))),
            expected,
            "{rule}"
        );
    }
    assert_eq!(
        story(&events(
            &scratch,
            "it --distinct src",
            "r --peers 400 --hold-down 2s"
        )),
        "firing 2, cleared 7"
    );
    scratch.text("record it --epoch 1s --output saved");
    let mut saved = lab::snapshot::Snapshot::read(&scratch.path("saved"));
    saved.reverse();
    fs::write(
        scratch.path("backwards"),
        Vec::from_iter(saved.iter().flat_map(|it| it.bytes())),
    )
    .unwrap();
    let events = events(
        &scratch,
        "backwards",
        "r --key dst --rate 500pps --hold-down 2s",
    );
    assert_eq!(story(&events), "firing 2, cleared 7");
    let members = ["rule", "key", "lower", "threshold", "unit"].map(|it| events[0][it].clone());
    assert_eq!(
        json!(members),
        json!(["r", {"dst": "192.0.2.1"}, 500.0, 500.0, "pps"])
    );
    assert!(
        events[0]["flows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| &it["key"]["sport"])
            .eq([&json!(53); 5])
    );
}

#[test]
fn files_are_merged_by_epoch_and_silence_is_a_break() {
    let scratch = Scratch::new();
    let burst = |second: u64| (0..200).map(move |at| (1000 * second + 5 * at, web(), 100));
    scratch.capture(
        "it",
        &Vec::from_iter([0, 1, 20, 21].into_iter().flat_map(burst)),
    );
    for (source, rule, expected) in [
        ("it it", "--rate 300pps --hold-down 1m", "firing 0"),
        ("it", "--rate 100pps --for 5s", ""),
        (
            "it",
            "--rate 100pps --hold-down 5s",
            "firing 0, cleared 19, firing 20",
        ),
        (
            "it",
            "--change 100pps --hold-down 0s",
            "firing 2, cleared 20, firing 20, cleared 21",
        ),
        ("it", "--filter udp --entropy-below 1", ""),
    ] {
        assert_eq!(
            story(&events(&scratch, source, &format!("r {rule}"))),
            expected,
            "{rule}"
        );
    }
    assert!(scratch.text("top it --timeline").contains("██        ██"));
    scratch.workload("many", &Workload::zipf(20_000, 3000, 1));
    assert_eq!(events(&scratch, "many", "r --rate 1pps").len(), 1000);
    fs::write(scratch.path("rules"), "r --monitor other --rate 1pps").unwrap();
    assert!(
        format!("{:?}", scratch.run("serve it --alerts rules")).contains("no epoch of monitor")
    );
    scratch.text("record it --output saved");
    scratch.assert_fails(
        "serve saved --filter udp --alerts rules",
        "only for captures",
    );
}

#[test]
fn sampling_noise_wakes_nobody() {
    let scratch = Scratch::new();
    scratch.capture(
        "it",
        &Vec::from_iter((0..200_000).map(|at| (at / 10, [web(), dns()][at as usize % 2], 100))),
    );
    let source = "it --mode sampled --epsilon 0.3";
    let answer = scratch.json(&format!("top {source} --by packets --timeline"));
    let steps = answer["timeline"].as_array().unwrap().iter();
    assert!(
        steps
            .filter(|it| it["rows"][0]["estimate"].as_u64() > Some(5200))
            .count()
            > 2
    );
    assert_eq!(story(&events(&scratch, source, "r --rate 5200pps")), "");
    assert_eq!(events(&scratch, source, "r --rate 2500pps").len(), 2);
}

#[test]
fn datacenter_raises_no_alert_under_the_example_rules_but_a_flood_does() {
    let (scratch, rules) = (Scratch::new(), include_str!("../../packaging/alerts.rules"));
    let monitors = ["all", "victims --key dst --distinct src"];
    let raised = |monitor| {
        events(
            &scratch,
            &format!("it --epoch 100ms --memory 256KiB --monitor {monitor}"),
            rules,
        )
        .len()
    };
    scratch.workload("it", &Workload::zipf(100_000, 20_000, 1).with_flood(2));
    assert!(monitors.map(raised).iter().all(|&count| count > 0));
    if let Some(trace) = outside_data("traces/datacenter.pcap.zst") {
        fs::copy(trace, scratch.path("it")).unwrap();
        assert_eq!(monitors.map(raised), [0, 0]);
    }
}

#[test]
fn a_bad_rule_is_refused_with_its_line() {
    let scratch = small();
    for (rule, cause) in [
        ("--rate 1pps", "a rule starts with its name"),
        ("good --rate 2pps", "another rule is named"),
        ("r --key dst", "the following required"),
        ("r --rate 5", "invalid value '5'"),
        ("r --rate 1pps --peers 1", "the argument"),
        ("r --rate 1pps --filter 'udp", "a quote is not closed"),
        (
            "r --rate 1pps http://127.0.0.1/hush",
            "unexpected argument 'http://...'",
        ),
        ("r --rate 1pps --distinct src", "--distinct is for --peers"),
        (
            "r --rate 1pps --webhook ftp://127.0.0.1",
            "--webhook takes a URL",
        ),
        ("r --rate 1pps --command no-such-program", "--command"),
        ("r --rate 1pps --log no/such/file", "--log"),
    ] {
        fs::write(
            scratch.path("rules"),
            format!("\u{feff}# it's a comment\r\n\r\ngood --rate 1pps # too\r\n{rule}"),
        )
        .unwrap();
        scratch.assert_fails(
            "serve small.pcap --alerts rules",
            &format!("rules:4: {cause}"),
        );
    }
    scratch.assert_fails("daemon --alerts /dev/zero", "at most 1 MiB");
    fs::write(scratch.path("rules"), "r --key vlan --rate 1pps").unwrap();
    let said = String::from_utf8(scratch.run("serve small.pcap --alerts rules").stderr).unwrap();
    assert_eq!(said.matches("needs vlan in its --key").count(), 1, "{said}");
}

/// Answers the next request with this status, and returns its body.
fn answer(listener: &TcpListener, status: u16) -> Value {
    let (mut stream, mut length) = (BufReader::new(listener.accept().unwrap().0), 0);
    for line in (&mut stream)
        .lines()
        .map(Result::unwrap)
        .take_while(|it| !it.is_empty())
    {
        length = line
            .to_lowercase()
            .strip_prefix("content-length: ")
            .map_or(length, |it| it.parse().unwrap());
    }
    let body = serde_json::from_reader((&mut stream).take(length)).unwrap();
    write!(
        stream.get_ref(),
        "HTTP/1.1 {status} X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
    )
    .unwrap();
    body
}

#[test]
fn events_reach_each_receiver_past_a_stuck_one_and_sighup_reloads() {
    let scratch = Scratch::new();
    let [hook, stuck] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [hook_url, stuck_url] =
        [&hook, &stuck].map(|it| format!("http://{}/hush", it.local_addr().unwrap()));
    fs::write(
        scratch.path("note"),
        "echo \"$1 $ALERT_STATE $ALERT_RULE $ALERT_SRC $ALERT_EVENT\" >>noted",
    )
    .unwrap();
    let rule = format!(
        "'$(a)' --key src --rate 1pps --hold-down 1h --webhook {stuck_url} --command 'sleep 12' --webhook {hook_url} --command 'sh note $HOME;' --log events"
    );
    fs::write(scratch.path("rules"), &rule).unwrap();
    let vnf = scratch
        .start("ovs-sketch vnf --sflow 127.0.0.1:0 --epoch 100ms --store store --alerts rules");
    send(
        &vnf.wait_for("listening on "),
        &[Agent::default().datagram(1, &[web().frame(100)])],
    );
    let read = |name| fs::read_to_string(scratch.path(name)).unwrap_or_default();
    wait_until(|| read("noted").ends_with('\n') && read("events").ends_with('\n'));
    let event = parse(&read("events")).remove(0);
    assert_eq!(
        [answer(&hook, 503), answer(&hook, 200)],
        [event.clone(), event]
    );
    assert_eq!(
        read("noted"),
        format!("$HOME; firing $(a) 10.0.0.1 {}", read("events"))
    );

    for (rules, said) in [
        (format!("{rule}\nb --rate 1Gbit/s"), "in force: 2"),
        ("\nbroken".to_owned(), "rules:2: "),
    ] {
        fs::write(scratch.path("rules"), rules).unwrap();
        vnf.signal("HUP");
        vnf.wait_for(said);
    }
    assert_eq!(parse(&read("events")).len(), 1);
    fs::write(scratch.path("rules"), "").unwrap();
    vnf.signal("HUP");
    assert_eq!(answer(&hook, 404)["state"], "cleared");
    assert!(vnf.wait_for("the webhook on 127.0.0.1").contains("404"));
    assert!(vnf.wait_for("\"sleep\": ").contains("timed out") && !vnf.log().contains("hush"));
    assert_eq!(parse(&read("events"))[1]["state"], "cleared");
}

#[test]
fn a_webhook_takes_the_proxy_of_its_own_scheme_and_none_to_loopback() {
    let scratch = super::small();
    let [hook, plain, secure] = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [hook_url, plain_url, secure_url] =
        [&hook, &plain, &secure].map(|it| format!("http://{}", it.local_addr().unwrap()));
    let rule = format!("r --total --rate 1pps --webhook {hook_url} --webhook http://hook.invalid");
    fs::write(scratch.path("rules"), rule).unwrap();
    let _server = scratch.start(&format!(
        "no_proxy= NO_PROXY= https_proxy={secure_url} HTTPS_PROXY={secure_url} http_proxy={plain_url} ovs-sketch serve small.pcap --alerts rules"
    ));
    let first_line = |listener: &TcpListener| {
        let mut stream = None;
        listener.set_nonblocking(true).unwrap();
        wait_until(|| {
            stream = listener.accept().ok();
            stream.is_some()
        });
        BufReader::new(stream.unwrap().0)
            .lines()
            .next()
            .unwrap()
            .unwrap()
    };
    assert!(first_line(&hook).starts_with("POST /"));
    assert!(first_line(&plain).contains("hook.invalid"));
}
