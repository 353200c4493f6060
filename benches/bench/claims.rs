//! A million votes that wait on 5,000 claim endpoints, beside an endpoint that gets requests.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::latency::neighbours_delays;
use crate::report::{Report, percentile};
use crate::support::*;

const VOTES: usize = 1_000_000;
const ENDPOINTS: usize = 5000;
const BATCH: usize = 500;
const CALLERS: u32 = 10;
const CALLS_A_SECOND: u32 = 1000;
const FLOODERS: usize = 20;

/// A connection that is kept open. It costs less than a real client, on the cores that the daemon needs.
struct Caller(BufReader<TcpStream>);

impl Caller {
    fn to(portal: &str) -> Self {
        let address = portal.trim_start_matches("http://").trim_end_matches('/');
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    /// About the vote of this number. Returns the reply's body.
    fn call(&mut self, route: &str, vote: usize, key: &str) -> String {
        let target = format!("/claim/s{}/{route}?key={key}&player=Player{vote}", vote % ENDPOINTS);
        self.0
            .get_mut()
            .write_all(format!("GET {target} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes())
            .unwrap();
        let head = (&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let length =
            head.filter_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).last();
        let mut body = vec![0; length.unwrap()];
        self.0.read_exact(&mut body).unwrap();
        String::from_utf8(body).unwrap()
    }
}

/// How long each call took in ms, counted from when it was due. Half of the checks find a vote.
fn paced_calls(portal: &str, route: &str, per_second: u32, seconds: u32) -> Vec<f64> {
    let start = Instant::now() + Duration::from_millis(100);
    let call_from = |first: u32| {
        let mut caller = Caller::to(portal);
        let call = |number: u32| {
            let due = start + Duration::from_secs(number.into()) / per_second;
            let is_late = Instant::now() > due;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let began = if is_late { due } else { Instant::now() };
            let vote = if route == "take" {
                number as usize
            } else {
                fastrand::usize(VOTES / 2..VOTES * 3 / 2)
            };
            assert_eq!(caller.call(route, vote, SECRET), if vote < VOTES { "1" } else { "0" });
            began.elapsed().as_secs_f64() * 1e3
        };
        (first..per_second * seconds).step_by(CALLERS as usize).map(call).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let callers: Vec<_> =
            (0..CALLERS).map(|first| scope.spawn(move || call_from(first))).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    })
}

/// Half of the clients have a wrong key, and the others check one endpoint without a pause.
fn flood(portal: &str, span: Duration) {
    let end = Instant::now() + span;
    std::thread::scope(|scope| {
        for key in ["wrong", SECRET].into_iter().cycle().take(FLOODERS) {
            scope.spawn(move || {
                let mut caller = Caller::to(portal);
                while Instant::now() < end {
                    caller.call("check", 0, key);
                }
            });
        }
    });
}

pub fn run(report: &mut Report) {
    let mut add = |measure, value| report.add("claims", measure, value);
    let neighbour = Receiver::always(200);
    let endpoints: String =
        (0..ENDPOINTS).map(|it| claim_endpoint(&format!("s{it}"), "")).collect();
    let rig = Rig::running(&(endpoints + &reward("srv", &neighbour.url, "") + FOR_OWNERS));
    let vote = |number: usize| {
        let server = format!("s{}", number % ENDPOINTS);
        vote_for(&server, &uuid::Uuid::new_v4().to_string(), &format!("Player{number}"))
    };
    let start = Instant::now();
    for first in (0..VOTES).step_by(BATCH) {
        rig.publish((first..first + BATCH).map(vote));
        wait_until("the source queue to empty", || rig.broker.depth(&rig.queue) < BATCH as u32);
    }
    rig.wait_for(VOTES, "pending");
    add("votes offered a second", VOTES as f64 / start.elapsed().as_secs_f64());

    let portal = rig.portal();
    let checks = paced_calls(&portal, "check", CALLS_A_SECOND, 30);
    add("check at 1,000 a second, p50, ms", percentile(checks.clone(), 0.5));
    add("check at 1,000 a second, p99, ms", percentile(checks, 0.99));
    add("take at 200 a second, p99, ms", percentile(paced_calls(&portal, "take", 200, 10), 0.99));
    let delays = neighbours_delays(&rig, &neighbour, &|| flood(&portal, Duration::from_secs(10)));
    add("neighbour's longest wait during a flood, ms", percentile(delays, 1.0));
    add("peak memory, MiB", rig.daemon().memory("VmHWM"));
}
