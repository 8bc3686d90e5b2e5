//! The web page, in Chromium. The screenshots go to `target/tmp/`.

use std::path::Path;

use lab::browser::Browser;
use lab::{Flow, Workload};
use rand::RngExt;

use super::fleet::lately;
use super::{Scratch, small};

pub(super) fn screenshot(browser: &Browser, name: &str) {
    browser.screenshot(&Path::new(env!("CARGO_TARGET_TMPDIR")).join(name));
}

/// Half a minute of a rack, in which a flood comes and goes and a host drops out.
fn rack(scratch: &Scratch) {
    let (mut base, mut rng, now) = (Workload::zipf(0, 3000, 1), lab::rng(1), lately());
    for (at, (flow, length)) in base.flows.iter_mut().enumerate() {
        let (src, dst) = (
            format!("10.{}.{}.{}", at % 3 + 1, at % 7, 1 + at % 61),
            format!("10.8.{}.{}", at % 2, 1 + at % 13),
        );
        let (proto, port) = [(6, 443), (6, 5432), (6, 443), (17, 4789), (6, 9092)][at % 5];
        (*flow, *length) = (
            Flow::new(&src, &dst, proto, flow.sport | 0x8000, port),
            1500 - (at as u32 % 4) * 200,
        );
    }
    for second in 0..30 {
        let packets = Workload::zipf(rng.random_range(5000..6500), 3000, second).packets;
        let mut workload = Workload {
            flows: base.flows.clone(),
            packets,
        };
        if (17..24).contains(&second) {
            workload.packets.extend([0; 4000]);
            workload = workload.with_flood(3);
        }
        scratch.workload("second", &workload);
        for (monitor, options) in [
            ("all", "--memory 1MiB"),
            ("victims", "--key dst --distinct src --memory 256KiB"),
        ] {
            let mut snapshot = scratch.recorded(&format!("second --transit uplink {options}"));
            snapshot.header["identity"]["monitor"] = monitor.into();
            for host in ["web1", "web2", "db1"]
                .into_iter()
                .take(if second < 27 { 3 } else { 2 })
            {
                snapshot
                    .on(host, now + 29 + second)
                    .share(&scratch.path("rack"));
            }
        }
    }
}

#[test]
fn the_page_draws_sorts_and_drills_down_and_its_view_is_its_url() {
    let (scratch, browser) = (Scratch::new(), Browser::open([1400, 1500]));
    rack(&scratch);
    let (_server, address) = scratch.listen("serve rack");
    browser.visit(&format!("http://{address}/?last=all"));
    screenshot(&browser, "page.png");
    assert_eq!(browser.texts(".error"), [""; 0]);
    assert_eq!(browser.texts("#top h2 b"), ["Destinations"]);
    browser.click("select[name=key] option[value=flow]");
    let sources = || browser.texts("#top tbody td:nth-child(2)");
    assert_eq!((sources().len(), &*sources()[0]), (10, "10.1.0.1"));
    assert_eq!(browser.texts("#spreaders tbody a")[0], "192.0.2.1");
    for panel in ["changers", "prefixes", "sizes"] {
        assert!(
            browser.texts(&format!("#{panel} tbody tr")).len() > 2,
            "{panel}"
        );
    }
    assert!(browser.texts("#hosts tbody tr")[0].starts_with("db1no snapshot"));
    let colours = "new Set(new Uint32Array((it => it.getContext('2d').getImageData(it.width / 2, 0, 1, it.height))(document.querySelector('canvas')).data.buffer))";
    assert_eq!(
        browser.eval(&format!(
            "{colours}.has(0xffd87d3b) && {colours}.has(0xffbdb2aa)"
        )),
        true
    );

    browser.click("#top th:nth-child(2) button");
    browser.click("#top th:nth-child(2) button");
    let sorted = sources();
    assert!(
        sorted[0].starts_with("10.3.") && sorted[9] == "10.1.0.1",
        "{sorted:?}"
    );
    browser.visit(browser.eval("location.href").as_str().unwrap());
    assert_eq!(sources(), sorted);

    browser.click("select[name=key] option[value=dst]");
    browser.click("select[name=by] option[value=packets]");
    browser.click("#spreaders tbody a");
    assert_eq!(
        browser.eval("location.search"),
        "?last=all&sort=-top.src&by=packets&filter=dst%3D192.0.2.1"
    );
    let peers = browser.texts("#peers tbody a, #flows tbody td:first-child");
    assert!(peers.iter().all(|it| it.starts_with("198.18.")) && peers.len() == 16);
    screenshot(&browser, "drilled.png");
    browser.back();
    assert_eq!(browser.texts("#top th")[1..3], ["dst", "share"]);
    browser.enter("input[name=filter]", "colour=red");
    assert!(browser.texts("#top .error")[0].contains("colour"));

    let elsewhere = "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(location.origin)).length";
    assert_eq!(
        (browser.eval(elsewhere), browser.errors()),
        (0.into(), Vec::new())
    );
}

#[test]
fn names_stay_text_and_a_capture_needs_no_options() {
    const NAME: &str = "<img src=x onerror=alert(1)>&\"'";
    let (scratch, browser) = (small(), Browser::open([700, 1600]));
    let mut snapshot = scratch.recorded("small.pcap --key port");
    snapshot.header["identity"]["monitor"] = NAME.into();
    snapshot.header["ports"]
        .as_object_mut()
        .unwrap()
        .values_mut()
        .for_each(|it| *it = NAME.into());
    snapshot.on(NAME, lately()).put(&scratch.path("store"));
    std::fs::write(scratch.path("token"), "hush").unwrap();
    let (_server, address) = scratch.listen("serve store --token-file token");
    browser.visit(&format!("http://me:hush@{address}/"));
    for place in [
        "#top tbody a",
        "#hosts tbody a",
        "select[name=monitor] option",
    ] {
        assert_eq!(browser.texts(place), [NAME]);
    }
    assert_eq!(browser.eval("document.images.length"), 0);

    let (_server, address) = scratch.listen("serve small.pcap");
    browser.visit(&format!("http://{address}/"));
    screenshot(&browser, "narrow.png");
    assert!(browser.texts(".error").is_empty() && browser.texts("#top tbody tr").len() == 2);
    assert_eq!(
        browser.eval("document.body.scrollWidth <= innerWidth"),
        true
    );
    assert_eq!(browser.errors(), [0; 0]);
}

#[test]
fn a_click_on_a_vm_with_an_odd_name_shows_its_flows() {
    const NAME: &str = "<img src=x>\"né,|\\";
    let scratch = Scratch::new();
    super::fields::write_tenants(&scratch, "it", NAME);
    let (_server, address) = scratch.listen("serve it");
    let browser = Browser::open([1400, 1500]);
    browser.visit(&format!("http://{address}/?last=all"));
    browser.click("select[name=key] option[value=vm]");
    assert_eq!(browser.texts("#top tbody a")[0], NAME);
    browser.click("#top tbody a");
    assert_eq!(browser.texts("#flows tbody a")[..3], [NAME, "red2", "red"]);
    assert_eq!(browser.texts("#flows tbody tr").len(), 1);
    assert_eq!(browser.eval("document.images.length"), 0);
}
