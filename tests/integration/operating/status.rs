//! The whole picture, with thousands of endpoints.

use crate::support::*;

#[test]
fn status_and_check_fit_one_screen_with_the_worst_first() {
    let receiver = Receiver::new(|request| {
        Answer::Status(if request.id().starts_with('a') { 401 } else { 404 })
    });
    let twin = endpoint("twin", "mmolove-reward-get", &receiver.url, "server_id = 's1999'");
    let mut rig = Rig::running(&(crowd(&receiver.url) + &twin));
    rig.publish((0..44).map(|number| {
        vote_for(&format!("s{number}"), if number < 41 { "a" } else { "b" }, "Mira")
    }));
    rig.wait_for(44, "exhausted");
    rig.stop();

    let status = rig.cli("status");
    assert!(
        status.lines().count() < 24 && status.starts_with("The daemon is not running"),
        "{status}"
    );
    assert!(
        status.find("41 endpoints: wrong secret").unwrap()
            < status.find("3 endpoints: path not found").unwrap()
    );
    assert!(rig.cli("status --all").lines().count() > 2001);
    assert_eq!(rig.json("status")[0]["endpoints"].as_array().unwrap().len(), 2001);
    rig.start();
    assert_eq!(rig.cli("status").split_once('\n').unwrap().1, status.split_once('\n').unwrap().1);

    let check = rig.on_terminal("check", "");
    assert!(
        check.lines().count() < 24 && check.lines().last().unwrap().contains("s1999 and twin"),
        "{check}"
    );
    assert!(rig.cli("check").lines().count() > 20_000);
    assert_eq!(rig.try_cli("check --quiet").1.lines().count(), 1);
}
