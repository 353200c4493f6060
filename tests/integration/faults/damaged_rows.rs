//! A row that cannot be read is set aside, and stops no other.

use crate::support::*;

const DAMAGE: [&str; 6] = [
    "body = CAST('not JSON' AS BLOB)",
    "body = CAST('not JSON' AS BLOB), server_id = NULL, protocol = NULL",
    "body = CAST('{}' AS BLOB)",
    "body = x''",
    "origin = CAST(x'ff' AS TEXT)",
    "id = 'no id'",
];

fn damage(rig: &Rig, event_id: &str, change: &str) {
    let update = format!("UPDATE deliveries SET {change} WHERE event_id = ?");
    assert_eq!(rig.database().execute(&update, [event_id]), Ok(1));
}

#[test]
fn a_damaged_row_in_a_backlog_is_named_and_the_rest_goes_on() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    rig.configure(&reward("srv", &receiver.url, "")).cli("pause srv");
    rig.start();
    rig.publish(votes(DAMAGE.len() + 2));
    rig.wait_for_depth(&rig.own("backlog"), DAMAGE.len() as u32 + 2);
    rig.finish();
    for (number, change) in DAMAGE.iter().enumerate() {
        damage(&rig, &format!("v{}", number + 1), change);
    }
    rig.start();
    rig.cli("resume srv");
    rig.wait_for(DAMAGE.len(), "skipped");
    rig.wait_for(2, "delivered");
    assert_eq!(sorted(receiver.ids()), ["v0".to_owned(), format!("v{}", DAMAGE.len() + 1)]);
    let shown = rig.cli("show v1");
    assert!(shown.contains("malformed") && shown.contains("is damaged"), "{shown}");
    let id = brief(&rig.json("show v1"), "id").remove(0);
    assert!(rig.daemon().wait_for_line(&id).contains("is damaged"));

    // Its safety copy comes back after an hour, and still has the event.
    let copies: Vec<_> = std::iter::from_fn(|| rig.broker.take(&rig.own("backlog"))).collect();
    let is_its_copy = |copy: &&Vec<u8>| String::from_utf8_lossy(copy).contains(&id);
    let copy = copies.iter().filter(is_its_copy);
    rig.broker.publish(&rig.own("recheck"), copy, &broker::persistent());
    rig.wait_for(3, "delivered");
    assert_eq!(receiver.requests()[2].json()["username"], "Zoë😊");
}

#[test]
fn a_retry_mends_its_damaged_row() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = ['2s']"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "failed");
    rig.finish();
    damage(&rig, "h", DAMAGE[0]);
    rig.start();
    rig.wait_for(1, "delivered");
    assert_eq!(receiver.requests()[1].json()["username"], "Zoë😊");
    assert_eq!(brief(&rig.attempts(), "attempt status"), ["1 failed", "2 delivered"]);
}

#[test]
fn a_damaged_column_of_its_state_sends_no_delivered_vote_again_and_holds_no_other_back() {
    let changes = ["reason = 'p#used'", "status_code = 70000", "attempts = -1"];
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish(votes(3));
    rig.wait_for(3, "delivered");
    rig.cli("pause srv");
    rig.publish(votes(6).skip(3));
    rig.wait_for(3, "pending");
    rig.finish();
    for (number, change) in changes.iter().cycle().take(6).enumerate() {
        damage(&rig, &format!("v{number}"), change);
    }
    rig.start();
    rig.publish(votes(3).chain(votes(3)));
    wait_until("the duplicates", || {
        let twice = "SELECT count(*) FROM deliveries WHERE duplicates = 2 AND status = 'delivered'";
        rig.database().query_row(twice, [], |row| row.get(0)) == Ok(3)
    });
    rig.cli("resume srv");
    rig.wait_for(6, "delivered");
    assert_eq!([receiver.count(), rig.count("pending")], [6, 0]);
}
