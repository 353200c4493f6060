use crate::support::*;

fn sibling(of: &Rig, prefix: Option<&str>) -> Rig {
    let mut rig = Rig::new();
    rig.queue = of.queue.clone();
    rig.prefix = prefix.map_or(rig.prefix.clone(), str::to_owned);
    rig
}

#[test]
fn a_dead_instances_retries_are_adopted_by_its_prefix() {
    let receiver = Receiver::always(500);
    let endpoints =
        reward("srv", &receiver.url, "schedule = ['3s', '3s', '3s', '3s', '3s', '3s', '3s', '3s']");
    let mut doomed = Rig::running(&endpoints);
    let mut survivor = sibling(&doomed, None);
    survivor.configure(&endpoints).start();
    doomed.publish(votes(100));
    wait_until("both to have retries waiting", || {
        [&doomed, &survivor].iter().all(|rig| rig.broker.depth(&rig.own("wait.3s")) > 0)
    });
    doomed.kill();

    let before = receiver.count();
    receiver.answer(|_| Answer::Status(200));
    let mut heir = sibling(&doomed, Some(&doomed.prefix));
    heir.configure(&endpoints).start();
    wait_until("every vote to be delivered", || {
        let delivered = [&survivor, &heir]
            .map(|rig| brief(&rig.json("deliveries -n 0 --status delivered"), "event_id"));
        std::collections::BTreeSet::from_iter(delivered.concat()).len() == 100
    });
    wait_until("the heir to deliver", || heir.count("delivered") > 0);
    assert_eq!(std::collections::BTreeSet::from_iter(&receiver.ids()[before..]).len(), 100);
}

#[test]
fn a_second_instance_with_the_same_prefix_or_log_is_refused() {
    let first = Rig::running("");
    let mut second = sibling(&first, Some(&first.prefix));
    second.broker_table = format!("url = '{}?heartbeat=1'", second.broker.url);
    let (code, output) = second.configure("").try_cli("run");
    assert!(
        code == 1
            && output.contains("another hookhop is running")
            && output.contains("broker.prefix"),
        "{output}"
    );
    assert!(!output.contains("consuming"), "{output}");

    let (code, output) = first.try_cli("run");
    assert!(
        code == 1 && output.contains("another hookhop daemon") && output.contains("audit.path"),
        "{output}"
    );
}
