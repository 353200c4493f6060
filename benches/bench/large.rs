//! Twenty events of 250 KiB, each for 64 endpoints, beside an endpoint that gets votes.

use crate::latency::neighbours_delays;
use crate::report::{Report, percentile};
use crate::support::*;

const EVENTS: usize = 20;
const ENDPOINTS: usize = 64;

pub fn run(report: &mut Report) {
    // An event with no id takes another path to its endpoints.
    for (kind, id_key) in [("with ids", "eventId"), ("with no ids", "number")] {
        let receiver = Receiver::always(200);
        let neighbour = Receiver::always(200);
        let general = |number| endpoint(&format!("e{number}"), "bluvo", &receiver.url, "");
        let endpoints: String = (0..ENDPOINTS).map(general).collect();
        let rig = Rig::running(&(endpoints + &reward("srv", &neighbour.url, "")));
        let data = "x".repeat(250 << 10);
        let event = |number| json!({"type": "a.b", id_key: number, "data": data}).to_string();
        let delays = neighbours_delays(&rig, &neighbour, &|| {
            rig.publish((0..EVENTS).map(event));
            wait_until("every delivery", || receiver.count() == EVENTS * ENDPOINTS);
        });
        let took: std::time::Duration = receiver.gaps().iter().sum();
        let mut add = |name: &str, value| report.add("large", &format!("{kind}: {name}"), value);
        add("neighbour's longest wait, ms", percentile(delays, 1.0));
        add("peak memory, MiB", rig.daemon().memory("VmHWM"));
        add("first request to last, s", took.as_secs_f64());
    }
}
