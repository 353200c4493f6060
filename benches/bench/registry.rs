//! 100,000 endpoints that were made through the API, and a portal under a flood.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use crate::latency::delays;
use crate::report::{Report, percentile};
use crate::support::client::call;
use crate::support::*;

const ENDPOINTS: usize = 100_000;

pub fn millis(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

pub fn run(report: &mut Report) {
    let mut add = |measure, value| report.add("registry", measure, value);
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN + FOR_OWNERS));
    let settings = |number: usize, path: &str| json!({"protocol": "mmolove-reward", "server_id": format!("5d41a7c2-90be-4f63-8a17-{number:012}"), "url": format!("https://play{number}.example/{path}")});
    let set = json!({"endpoints": (0..ENDPOINTS).map(|number| (format!("s{number}"), settings(number, "vote"))).collect::<Value>()}).to_string();
    let sync = |rig: &Rig| {
        let request = client::fetch_text(
            "PUT",
            &format!("{}api/endpoints", rig.admin()),
            &[("authorization", &format!("Bearer {TOKEN}"))],
            set.clone(),
        );
        assert_eq!(request.0, 200);
    };
    add("first sync, ms", millis(|| sync(&rig)));
    add("peak memory by then, MiB", rig.daemon().memory("VmHWM"));
    rig.stop();
    add("start, ms", millis(|| rig.start()));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| delays(&rig, &receiver, 5000, 1000));
        add("a sync that changes nothing, ms", millis(|| sync(&rig)));
        add("deliveries meanwhile, p99, ms", percentile(load.join().unwrap(), 0.99));
    });
    let admin = rig.admin();
    let put = |number| {
        millis(|| {
            assert_eq!(
                call(
                    "PUT",
                    &format!("{admin}api/endpoints/s{number}"),
                    TOKEN,
                    settings(number, "new")
                )
                .0,
                200
            )
        })
    };
    add("one PUT, p99, ms", percentile((0..1000).map(put).collect(), 0.99));
    add("peak memory, MiB", rig.daemon().memory("VmHWM"));
}

/// Has 50 clients ask for `urls` without a pause, while `work` runs. Returns its result and their number of requests.
pub fn while_flooded<T>(urls: &[String], token: &str, work: impl FnOnce() -> T) -> (T, usize) {
    let is_done = AtomicBool::new(false);
    let requests = AtomicUsize::new(0);
    let result = std::thread::scope(|scope| {
        for _ in 0..50 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    assert_eq!(
                        call(
                            "GET",
                            &urls[requests.fetch_add(1, SeqCst) % urls.len()],
                            token,
                            Value::Null
                        )
                        .0,
                        200
                    );
                }
            });
        }
        let result = work();
        is_done.store(true, SeqCst);
        result
    });
    (result, requests.into_inner())
}
