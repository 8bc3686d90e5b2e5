//! A flood among other traffic, under the example rules.

use lab::Workload;
use lab::flood_scenario::{FloodScenario, VICTIM};
use lab::switch::wait_until;

use super::{capture, turn};

#[test]
fn a_flood_raises_an_alert_that_names_the_victim_and_then_clears() {
    let (background, _turn) = (capture(&Workload::zipf(50_000, 10_000, 1)), turn());
    let scenario = FloodScenario::start(env!("CARGO_BIN_EXE_ovs-sketch"), background.path());
    wait_until(|| scenario.switch.status("all")["packets"].as_u64() > Some(20_000));
    assert!(scenario.events().is_empty());
    scenario.strike();
    let events = scenario.events();
    let flood = Vec::from_iter(events.iter().filter(|it| it["rule"] == "flood"));
    assert!(
        flood[0]["state"] == "firing"
            && flood[0]["key"]["dst"] == VICTIM
            && flood[0]["since"] == flood[0]["start"]
    );
    assert!(
        flood[0]["lower"].as_f64() >= Some(1e5) && flood[0]["flows"][0]["key"]["dst"] == VICTIM
    );
    assert!(flood[1]["state"] == "cleared" && flood[1]["key"] == flood[0]["key"]);
    assert!(
        events
            .iter()
            .any(|it| it["rule"] == "victim" && it["key"]["dst"] == VICTIM),
        "{events:?}"
    );
}
