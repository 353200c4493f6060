//! Reports, and the dashboard.

use super::keys::key;
use crate::support::client::fetch;
use crate::support::*;

#[test]
fn a_report_counts_each_outcome_but_no_test() {
    let [flaky, down] = [Receiver::failing_first(1), Receiver::always(500)];
    let endpoints = [
        reward("up", &flaky.url, "schedule = ['1s']"),
        reward("-1", &down.url, "schedule = []"),
        claim_endpoint("claim", ""),
    ];
    let rig = Rig::running(&format!("{}{ADMIN}{FOR_OWNERS}", endpoints.concat()));
    let servers = ["up", "up", "up", "up", "-1", "claim", "nobody"].into_iter().enumerate();
    rig.publish(servers.map(|(number, server)| vote_for(server, &format!("v{number}"), "Ann")));
    for (count, status) in [(4, "delivered"), (1, "exhausted"), (1, "pending"), (1, "skipped")] {
        rig.wait_for(count, status);
    }
    rig.cli("test up");
    let fields = "key delivered given_up waiting skipped first_attempt_share";
    assert_eq!(
        brief(&rig.json("report"), fields),
        ["- 0 0 0 1 -", "claim 0 0 1 0 -", "mmolove-reward 4 1 0 0 0.6"]
    );
    assert_eq!(
        rig.cli("report --by endpoint --csv").lines().collect::<Vec<_>>(),
        [
            "endpoint,delivered,given_up,waiting,skipped,first_attempt,first_attempt_share",
            ",0,0,0,1,0,",
            "'-1,0,1,0,0,0,0.0000",
            "claim,0,0,1,0,0,",
            "up,4,0,0,0,3,0.7500",
        ]
    );
    let last_of_may = 1_780_271_999_999_i64;
    rig.database()
        .execute("UPDATE deliveries SET created_at = ? + (endpoint IS 'up')", [last_of_may])
        .unwrap();
    let rows = |query: &str| {
        brief(
            rig.api("GET", &format!("report?{query}"), Value::Null).1["rows"].as_array().unwrap(),
            fields,
        )
    };
    assert_eq!(rows("by=month"), ["2026-05 0 1 1 1 0.0", "2026-06 4 0 0 0 0.75"]);
    assert_eq!(rows("by=day&since=2026-06-01"), ["2026-06-01 4 0 0 0 0.75"]);
    assert_eq!(rig.api("GET", "report?by=year", Value::Null).0, 400);
    let ended = |filter: &str| rig.json(&format!("deliveries --until 2026-06-01 {filter}")).len();
    assert_eq!([ended(""), ended("--ended-since 1h"), ended("--ended-until 1h")], [3, 2, 0]);
}

#[test]
fn failing_since_is_the_first_failure_after_a_success() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = ['1s']") + ADMIN));
    let since = || rig.api("GET", "endpoints/srv", Value::Null).1["failing_since"].clone();
    rig.publish([vote("v")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(since(), rig.attempts()[0]["at"]);
    receiver.answer(|_| Answer::Status(200));
    rig.publish([vote("w")]);
    rig.wait_for(1, "delivered");
    assert_eq!(since(), Value::Null);
}

#[test]
fn prometheus_scrapes_with_a_metrics_key_and_answers_each_query_of_the_dashboard() {
    let receiver = Receiver::always(200);
    let admin = format!(
        "[admin]\nlisten = '127.0.0.1:0'\nrequire_token = true\n{}",
        key("prometheus", "'metrics'")
    );
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + &admin));
    let target = rig.admin().replace("http://", "").replace('/', "");
    let job = json!({"job_name": "hookhop", "scrape_interval": "500ms", "static_configs": [{"targets": [target]}],
        "authorization": {"credentials": "token-of-prometheus"}});
    rig.write("prometheus.yml", json!({"scrape_configs": [job]}).to_string());
    let address = format!("127.0.0.1:{}", free_port());
    let mut prometheus = command("prometheus");
    prometheus
        .current_dir(rig.path(""))
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let prometheus = Process::start(
        prometheus.arg(format!("--web.listen-address={address}")),
        rig.path("prometheus.log"),
    );
    prometheus.wait_for_line("Server is ready");

    let dashboard: Value =
        serde_json::from_str(include_str!("../../../prometheus/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let queries: Vec<_> =
        panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(queries.len() > 10);
    let mut ids = 0..;
    for query in queries {
        let query = query["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m")
            .replace("$instance", ".*");
        let url = url::Url::parse_with_params(
            &format!("http://{address}/api/v1/query"),
            [("query", &query)],
        )
        .unwrap();
        wait_until(&query, || {
            rig.publish([vote(&format!("v{}", ids.next().unwrap()))]);
            let (status, reply) = fetch("GET", url.as_str(), &[], None);
            assert_eq!(status, 200, "{query}: {reply}");
            let reply: Value = serde_json::from_str(&reply).unwrap();
            reply["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        });
    }
}
