//! A registry whose file is lost under the daemon.

use crate::support::client::fetch;
use crate::support::*;

#[test]
fn a_registry_that_is_deleted_or_emptied_is_a_fault_and_its_endpoints_outlast_a_restart() {
    let losses: [fn(&std::path::Path); 2] =
        [|path| std::fs::remove_file(path).unwrap(), |path| std::fs::write(path, "").unwrap()];
    for lose in losses {
        let receiver = Receiver::checking(SECRET);
        let mut rig = Rig::new();
        rig.write("key", "k".repeat(32));
        rig.configure(&format!("{ADMIN}{FOR_OWNERS}key_file = 'key'")).start();
        let more =
            json!({"secret": SECRET, "headers": {"X-Key": "of-the-site"}, "schedule": ["3m"]});
        rig.put_reward("srv", &format!("{}/T0ken-123?key=abcdefgh", receiver.url), more);
        let settings = |rig: &Rig| {
            let mut shown = rig.json("endpoint show srv").remove(0);
            shown["changes"].take();
            shown
        };
        let before = settings(&rig);
        lose(&rig.path("hookhop-endpoints.db"));

        let feed = json!({"protocol": "bluvo", "url": receiver.url});
        assert_eq!(rig.api("PUT", "endpoints/feed", feed).0, 503);
        let (status, reason) = fetch("GET", &format!("{}readyz", rig.admin()), &[], None);
        assert!(status == 503 && reason.contains("deleted, emptied or replaced"), "{reason}");
        assert_eq!(rig.try_cli("reload").0, 1);
        assert_eq!(rig.try_cli("endpoint set feed --protocol bluvo").0, 1);
        rig.publish([vote("meanwhile")]);
        rig.wait_for(1, "delivered");

        rig.kill();
        rig.start();
        rig.publish([vote("later")]);
        rig.wait_for(2, "delivered");
        let last = receiver.requests().remove(1);
        assert_eq!(
            [&last.target, &last.headers["x-key"]],
            ["/T0ken-123?key=abcdefgh", "of-the-site"]
        );
        assert_eq!(settings(&rig), before);
        rig.put_reward("new", &receiver.url, Value::Null);
    }
}
