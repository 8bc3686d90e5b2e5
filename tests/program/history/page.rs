//! An incident's story, in Chromium and in the terminal.

use std::fs;
use std::ops::Range;

use lab::browser::Browser;
use lab::history::{History, VICTIM};
use lab::terminal::Terminal;
use serde_json::json;

use super::{MIDNIGHT, stored, time};
use crate::Scratch;
use crate::page::screenshot;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const FLOOD: u64 = MIDNIGHT + 185;

/// A store of these seconds of a host that is flooded, counted with a monitor's `options`.
fn with_flood(options: &str, seconds: Range<u64>) -> Scratch {
    let scratch = Scratch::new();
    let history = History {
        flows: 240,
        flood: FLOOD..FLOOD + 10,
    };
    history.store(PROGRAM, options, seconds, &scratch.path("store"));
    scratch
}

/// Ten minutes with a flood in them, of which only the last have their seconds.
fn flooded() -> Scratch {
    let scratch = with_flood("--memory 256KiB", MIDNIGHT..MIDNIGHT + 600);
    scratch.text("compact store --keep-size 5MB");
    scratch
}

#[test]
fn three_clicks_lead_to_a_floods_victim_port_and_time() {
    let (scratch, browser) = (flooded(), Browser::open([1400, 1500]));
    let (_server, address) = scratch.listen("serve store");
    browser.set_time_zone("Asia/Tokyo");
    browser.visit(&format!("http://{address}/"));
    assert_eq!(
        browser.texts("#stored a"),
        ["2024-10-04 09:00:00 to 09:10:00"]
    );
    assert_eq!(browser.texts("#top h2 b"), ["Destination networks"]);
    let notes = browser.texts(".note");
    assert_eq!(
        notes
            .iter()
            .filter(|it| it.contains("not the present"))
            .count(),
        1,
        "{notes:?}"
    );

    for click in ["#stored a", "#spikes tbody a", "#top tbody a"] {
        browser.click(click);
    }
    assert_eq!(
        browser.texts("#story .chip"),
        [format!("dst={}×", VICTIM.0)]
    );
    let story = browser.texts("#story p").concat();
    assert!(
        story.contains(&format!(
            "udp {}, with 100.0%. No source stands out.",
            VICTIM.1
        )),
        "{story}"
    );
    assert_eq!(
        browser.texts("#spikes tbody a")[0],
        "2024-10-04 09:03:05 to 09:03:15"
    );
    assert_eq!(
        browser.texts("#figures dt")[..2],
        ["Matching traffic", "Matching packets"]
    );
    assert!(browser.texts("#figures .detail")[1].contains(" to "));
    for (name, screen, is_dark) in [
        ("story", [1400, 1500], false),
        ("story-narrow", [375, 1800], true),
    ] {
        browser.set_screen(screen, is_dark);
        browser.visit(browser.eval("location.href").as_str().unwrap());
        screenshot(&browser, &format!("{name}.png"));
        assert_eq!(
            browser.eval("document.documentElement.scrollWidth <= innerWidth"),
            true
        );
    }

    browser.set_screen([1400, 1500], false);
    browser.visit(&format!("http://{address}/"));
    for (name, local) in [
        ("since", "2024-10-04T09:09:50"),
        ("until", "2024-10-04T09:10:00"),
    ] {
        browser.eval(&format!(
            "document.querySelector('input[name={name}]').value = {local:?}"
        ));
    }
    browser.click("#period button");
    let period = || {
        browser.eval("['since', 'until'].map(it => new URLSearchParams(location.search).get(it))")
    };
    assert_eq!(
        period(),
        json!([time(MIDNIGHT + 590), time(MIDNIGHT + 600)])
    );
    browser.drag(".u-over", [-200, 200]);
    assert_eq!(
        period(),
        json!([time(MIDNIGHT + 593), time(MIDNIGHT + 597)])
    );
    assert_eq!(browser.texts("#time"), ["2024-10-04 09:09:53 to 09:09:57"]);
    assert_eq!(browser.errors(), [0; 0]);
}

#[test]
fn an_alert_is_listed_and_marked_and_one_click_opens_its_story() {
    let scratch = with_flood(
        "--key src,dst,proto,sport,dport,tcp_flags",
        FLOOD - 30..FLOOD + 30,
    );
    scratch.text("record store -o file");
    fs::write(scratch.path("rules"), "<b>flood --key dst --rate 1kpps").unwrap();
    let (server, address) = scratch.listen("serve file --alerts rules");
    server.wait_for("\"cleared\"");
    let browser = Browser::open([1400, 1500]);
    browser.set_time_zone("UTC");
    browser.visit(&format!("http://{address}/"));
    let cells = browser.texts("#alerts td");
    assert_eq!(
        [&cells[..3], &cells[4..]].concat(),
        ["2024-10-04 00:03:05", "<b>flood", "192.0.2.80", "10 s"]
    );
    let pixels = "new Uint32Array((it => it.getContext('2d').getImageData(it.width * 0.6, 0, 1, it.height))(document.querySelector('canvas')).data.buffer)";
    assert_eq!(
        browser.eval(&format!("{pixels}.includes(0xff4d48e5)")),
        true
    );
    browser.click("#alerts a");
    let story = browser.texts("#story").concat();
    assert!(
        story.contains("dst=192.0.2.80")
            && story.contains("highest from 2024-10-04 00:03:05 to 00:03:15"),
        "{story}"
    );
    assert_eq!(browser.texts("#flags tbody a"), ["0x000"]);
    assert_eq!(browser.errors(), [0; 0]);
}

#[test]
fn watch_steps_through_time() {
    let (scratch, _) = stored(MIDNIGHT..MIDNIGHT + 180);
    scratch.text("compact store --keep-size 40KB");
    let terminal = Terminal::run(&[PROGRAM, "watch", scratch.path("store").to_str().unwrap()]);
    let shows = |keys, title: &str, end: &str| {
        terminal.press(keys, |it| {
            it.contains(title) && it.contains(&format!("00:{end} UTC"))
        })
    };
    shows("", "flows by bytes\n", "03:00");
    shows("[", "1s until 2024-10-04T00:02:59Z", "02:59");
    shows("+ +", "1m until 2024-10-04T00:03:00Z", "03:00");
    shows("[", "1m until 2024-10-04T00:02:00Z", "02:00");
    shows("[", "1m until 2024-10-04T00:01:00Z", "01:00");
    assert!(shows("- -", "1s until 2024-10-04T00:01:00Z", "01:00").contains("had to widen"));
    shows("]", "1s until 2024-10-04T00:01:01Z", "02:00");
    shows("n", "flows by bytes\n", "03:00");
}
