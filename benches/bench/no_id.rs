//! How much later a vote with no id leaves, since it waits for an fsync and for PostgreSQL.

use crate::cluster::Standby;
use crate::latency::pace;
use crate::report::{Report, percentile};
use crate::support::*;

const SERVERS: u32 = 200;
const VOTES_A_SECOND: u32 = 500;
const SECONDS: u32 = 20;

pub fn run(report: &mut Report) {
    for place in ["alone", "in a cluster"] {
        for (kind, id) in [("an id", "heart_id"), ("no id", "username")] {
            let delays = delays(id, place != "alone");
            for (name, fraction) in [("p50", 0.5), ("p99", 0.99)] {
                let measure = format!("{place}, {kind}: publish to arrival, {name}, ms");
                report.add("no-id", &measure, percentile(delays.clone(), fraction));
            }
        }
    }
}

/// The script gets this one field, whose value is the vote's number.
fn delays(field: &str, in_cluster: bool) -> Vec<f64> {
    let receiver = Receiver::always(200);
    let table = |server| {
        let keys = format!(
            "server_id = 's{server}'\nparams = {{ n = '{{{field}}}' }}\nexpect_exact = true"
        );
        endpoint(&format!("s{server}"), "postback", &receiver.url, &keys)
    };
    let endpoints: String = (0..SERVERS).map(table).collect();
    let mut rig = Rig::new();
    let mut standby = in_cluster.then(|| Standby::beside(&mut rig, &endpoints));
    if !in_cluster {
        rig.configure(&endpoints);
    }
    rig.start();
    standby.iter_mut().for_each(|standby| standby.start(&rig));
    let vote = |number: u32| {
        vote_for(&format!("s{}", number % SERVERS), &number.to_string(), &number.to_string())
    };
    let published = pace(&rig, VOTES_A_SECOND * SECONDS, VOTES_A_SECOND, vote);
    let delay = |request: &Request| {
        let number: usize = request.target.split_once('=').unwrap().1.parse().unwrap();
        (request.at - published[number]).as_secs_f64() * 1e3
    };
    receiver.wait_for(published.len()).iter().map(delay).collect()
}
