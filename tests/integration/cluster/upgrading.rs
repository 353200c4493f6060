//! Follows "Upgrading with no downtime". `TEST_EARLIER_HOOKHOP` names the build to upgrade from.

use std::collections::BTreeSet;

use crate::support::cluster::wait_until_equal;
use crate::support::postgres::Postgres;
use crate::support::without_id::ServersWithoutId;
use crate::support::*;

#[test]
fn a_cluster_is_upgraded_with_no_vote_lost_or_repeated() {
    let receiver = Receiver::new(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        Answer::Status(200)
    });
    let late = Receiver::always(500);
    let mut without_id = ServersWithoutId::start();
    let schedule = format!("schedule = [{}]", ["'2s'"; 30].join(", "));
    let endpoints = without_id.endpoints(&schedule) + &reward("late", &late.url, &schedule);
    let database = Postgres::shared().new_database();
    let mut a = Rig::new();
    let mut b = a.twin();
    let this_build = a.program.clone();
    if let Some(earlier) = std::env::var_os("TEST_EARLIER_HOOKHOP") {
        (a.program, b.program) = (earlier.clone().into(), earlier.into());
    }
    a.join("a", &database.url, &endpoints).start();
    b.join("b", &database.url, &endpoints).start_as_standby();
    a.put_reward("srv", &receiver.url, json!({}));
    a.publish([vote_for("late", "retried", "Al")]);
    let mut published = 0;
    let mut start_work = |rig: &Rig| {
        let ids = published..published + 600;
        rig.publish(without_id.mixed_into(ids.map(|number| vote(&format!("v{number}")))));
        receiver.wait_for(published + 50);
        published += 600;
    };

    start_work(&a);
    b.stop();
    b.program = this_build.clone();
    b.start_as_standby();
    start_work(&a);
    a.stop();
    start_work(&b);
    a.program = this_build;
    a.start_as_standby();
    late.answer(|_| Answer::Status(200));

    let without_id_delivered = wait_for("the votes with no id", || without_id.delivered(&b));
    b.wait_for(published + without_id_delivered + 1, "delivered");
    wait_until_equal(&[&a, &b], &database);
    assert!(without_id.check(&b).contains(" 0 in doubt"));
    assert_eq!([receiver.count(), BTreeSet::from_iter(receiver.ids()).len()], [published; 2]);
}
