//! The operator replays, cancels, exports and erases, and sees who did what.

use crate::support::browser::Browser;
use crate::support::*;

fn failing(more: &str) -> (Rig, Receiver) {
    let receiver = Receiver::always(500);
    (Rig::running(&(reward("srv", &receiver.url, more) + ADMIN)), receiver)
}

#[test]
fn replay_all_goes_by_when_they_were_given_up() {
    let (rig, receiver) = failing("schedule = []");
    rig.publish(["new", "came-early", "ended-early"].map(vote));
    rig.wait_for(3, "exhausted");
    let age = "UPDATE deliveries SET created_at = created_at - 2 * 86400000 WHERE event_id <> 'new';
        UPDATE attempts SET at = at - 2 * 86400000 WHERE delivery = (SELECT seq FROM deliveries WHERE event_id = 'ended-early')";
    rig.database().execute_batch(age).unwrap();
    let browser = Browser::signed_in(&rig, "view=exhausted");
    browser.click("[name=ended_since] [value='24h']");
    browser.wait_for_count("#list .link", 2);
    browser.click("[data-action=replay-all]");
    browser.wait_for(".prompt h2", &["Replay 2 deliveries?"]);
    browser.wait_for_words(".prompt", "Given up in the last 24 hours, whenever they were received");
    rig.publish([vote("not-counted")]);
    rig.wait_for(4, "exhausted");
    browser.confirm();
    browser.wait_for("#note", &["2 deliveries are being sent."]);
    receiver.wait_for(6);
    assert_eq!(sorted(receiver.ids().split_off(4)), ["came-early", "new"]);
}

#[test]
fn replay_all_says_what_it_will_take_and_how_many_went() {
    let (mut rig, receiver) = failing("schedule = []");
    rig.publish(votes(600).chain([vote_for("srv", "a", "Sam"), vote_for("srv", "b", "Samuel")]));
    rig.wait_for(602, "exhausted");
    receiver.answer(|_| Answer::Status(200));
    let browser = Browser::signed_in(&rig, "view=exhausted&find=Zo");
    browser.run("const real = fetch; fetch = (url, ...rest) => url.search.includes('cursor') ? Promise.reject() : real(url, ...rest)");
    browser.click("[data-action=replay-all]");
    browser.confirm();
    browser.wait_for_words("#note", "It stopped after 500. No reply came from the service.");
    rig.wait_for(500, "delivered");

    rig.configure(ADMIN).reload();
    browser.fill("[name=find]", "Sam");
    browser.wait_for("#list .link", &["Sam", "Samuel"]);
    browser.click("[data-action=replay-all]");
    browser.wait_for_words(".prompt", "Players: Sam, Samuel.");
    let held_back = "2 cannot be sent now, because the endpoint has been removed.";
    browser.wait_for_words(".prompt", held_back);
    browser.confirm();
    browser.wait_for("#note", &[&format!("Nothing was sent. {held_back}")]);
}

#[test]
fn a_double_click_is_one_action() {
    let receiver = Receiver::always(500);
    let endpoints =
        ["a", "b", "srv"].map(|name| reward(name, &receiver.url, "schedule = []")).concat();
    let rig = Rig::running(&(endpoints + ADMIN + FOR_OWNERS));
    rig.publish(votes(2));
    rig.wait_for(2, "exhausted");
    receiver.answer(|_| Answer::Status(200));
    let browser = Browser::signed_in(&rig, "view=endpoints");
    browser.resize(1280, 1400);
    browser.point_at("[data-action=pause][data-target=b]", 2);
    browser.wait_for("#note", &["b is paused."]);
    browser.wait_for("#list tr:hover .link", &["b"]);
    browser.point_at("[data-action=test][data-target=a]", 2);
    browser.wait_for("#detail[open] h2", &["test-user"]);
    browser.click("[data-action=close]");
    browser.point_at("#filters [data-action=edit]", 2);
    browser.press(".prompt [name=name]", "new");
    browser.press(".prompt [name=server_id]", "new");
    browser.point_at(".prompt [value=yes]", 2);
    browser.wait_for(".prompt h2", &["The secret of new"]);
    browser.dismiss();

    browser.click("#tabs [data-target=exhausted]");
    browser.click(".deliveries .link");
    browser.point_at("#detail[open] [data-action=replay]", 2);
    browser.wait_for("#detail .timeline .chip", &["Delivered200", "Failed500"]);
    browser.click("[data-action=close]");
    browser.wait_for_count("#detail[open]", 0);
    browser.point_at("[data-action=replay-all]", 2);
    browser.point_at(".prompt[open] [value=yes]", 2);
    rig.wait_for(3, "delivered");

    browser.click("#tabs [data-target=actions]");
    browser.wait_for("#list td:nth-child(3)", &["Pause", "Replay", "Replay", "Set", "Test"]);
    browser.wait_for("#list td:nth-child(2)", &["admin"; 5]);
    assert_eq!(receiver.count(), 5);
}

#[test]
fn one_delivery_or_all_that_wait_can_be_cancelled() {
    let (rig, _receiver) = failing("");
    rig.publish(votes(3));
    rig.wait_for(3, "failed");
    let browser = Browser::signed_in(&rig, "");
    browser.click("#list .link");
    browser.click("[data-action=cancel]");
    browser.confirm();
    browser.wait_for("#detail header .chip > :first-child", &["Cancelled"]);
    browser.click("[data-action=close]");
    browser.click(".tile[data-target=waiting]");
    browser.click("[data-action=cancel-all]");
    browser.confirm();
    browser.wait_for("#note", &["Cancelled 2 deliveries."]);
    browser.click("#tabs [data-target=report]");
    browser.wait_for("#list tbody tr", &["mmolove-reward0003–"]);
}

#[test]
fn a_player_is_exported_and_erased() {
    let (rig, _receiver) = failing("schedule = []");
    rig.publish([vote_for("srv", "a", "Sam/1"), vote_for("srv", "b", "Sam/12")]);
    rig.wait_for(2, "exhausted");
    let browser = Browser::signed_in(&rig, "view=players");
    browser.press("[name=player]", "sam/1");
    browser.click("[data-action=export]");
    let exported: Value = wait_for("the file", || {
        serde_json::from_slice(&std::fs::read(rig.path("player.jsonl")).ok()?).ok()
    });
    assert_eq!(exported["event_id"], "a");
    browser.click("[data-action=erase]");
    browser.wait_for_words(".prompt", "from 1 delivery");
    browser.confirm();
    browser.wait_for("#note", &["Erased the player from 1 delivery."]);
    assert_eq!(sorted(brief(&rig.deliveries(), "username")), ["-", "Sam/12"]);
}
