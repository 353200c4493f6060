//! Metrics, alert rules and readiness.

use crate::support::client::{fetch, get};
use crate::support::*;

#[test]
fn each_alert_rule_points_to_a_section_of_the_runbook() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    let sections: Vec<_> = include_str!("../../../docs/runbook.md")
        .lines()
        .filter(|line| line.starts_with("##"))
        .map(|line| anchor(line.trim_start_matches(['#', ' '])))
        .collect();
    for rule in include_str!("../../../prometheus/alerts.yml").split("- alert:").skip(1) {
        let section =
            rule.split_once("docs/runbook.md#").expect(rule).1.split(['\n', '"']).next().unwrap();
        assert!(sections.iter().any(|it| it == section), "{section}");
    }
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_and_no_label_names_an_endpoint() {
    let receiver = Receiver::failing_first(1);
    let many: String =
        (0..10_000).map(|index| reward(&format!("crowd{index}"), &receiver.url, "")).collect();
    let mut rig = Rig::new();
    rig.write("crowd.inc", many);
    rig.configure(&(reward("srv", &receiver.url, "") + ADMIN)).start();
    rig.publish(votes(3));
    rig.wait_for(2, "delivered");
    rig.wait_for_depth(&rig.own("wait.1m"), 1);

    let metrics = get(&format!("{}metrics", rig.admin()));
    let depth = format!(r#"hookhop_queue_messages{{queue="{}"}} 1"#, rig.own("wait.1m"));
    let samples = [
        r#"hookhop_attempts_total{status="failed",reason="http_status"} 1"#,
        "hookhop_request_duration_seconds_count 3",
        "hookhop_broker_up 1",
        r#"hookhop_endpoints{state="idle"} 10000"#,
        &depth,
    ];
    for sample in samples {
        assert!(metrics.lines().any(|line| line == sample), "{sample} is not in {metrics}");
    }
    assert!(metrics.lines().count() < 150 && !metrics.contains("crowd"));
    rig.write("metrics", &metrics);
    run(command("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(rig.path("metrics")).unwrap()));

    run(command("promtool").args(["check", "rules", &format!("{ROOT}/prometheus/alerts.yml")]));
}

#[test]
fn readiness_follows_the_queues_and_health_does_not() {
    let rig = Rig::running(ADMIN);
    let probe = |path: &str| fetch("GET", &format!("{}{path}", rig.admin()), &[], None);
    assert_eq!(probe("readyz").0, 200);
    rig.broker.delete(&rig.queue);
    wait_until(
        "the queue to be missed",
        || matches!(probe("readyz"), (503, why) if why.contains(&rig.queue)),
    );
    assert_eq!(probe("healthz"), (200, "ok\n".into()));
}

#[test]
fn a_queues_name_stays_text_in_the_metrics() {
    let mut rig = Rig::new();
    let queue = rig.own(r#"a"b\c"#);
    rig.broker.declare(&queue, "classic");
    rig.configure(&format!("{ADMIN}[[sources]]\nqueue = '{queue}'")).start();
    let metrics = get(&format!("{}metrics", rig.admin()));
    rig.broker.delete(&queue);
    assert!(metrics.contains(r#".a\"b\\c"} 0"#), "{metrics}");
    rig.write("metrics", &metrics);
    let file = std::fs::File::open(rig.path("metrics")).unwrap();
    run(command("promtool").args(["check", "metrics"]).stdin(file));
}
