//! Waiting votes and claims outlive a process, a log and a machine.

use super::calls::*;
use crate::support::client::fetch;
use crate::support::cluster::Pair;
use crate::support::*;

#[test]
fn an_answered_claim_survives_a_kill() {
    let mut rig = with_votes("", &["Al", "Bo", "Cy"]);
    assert_eq!(ack(&rig, json!(["v1"])), 1);
    assert_eq!(ask(&rig, "take?player=Al"), "1");
    rig.kill();
    rig.start();
    rig.publish([vote_for("srv", "v0", "Al")]);
    wait_until("the duplicate", || rig.json("show v0")[0]["duplicates"] != 0);
    assert_eq!(
        ["Al", "Bo", "Cy"].map(|it| ask(&rig, &format!("check?player={it}"))),
        ["2", "2", "1"]
    );
}

#[test]
fn a_claim_is_not_answered_before_its_fsync() {
    let mut rig = with_votes("", &["Al"]);
    rig.finish();
    rig.start();
    let mut strace = command("strace");
    strace.args([
        "-f",
        "-o",
        "/dev/null",
        "--trace=fsync,fdatasync",
        "--inject=fsync,fdatasync:error=EIO",
        "-p",
    ]);
    strace.arg(rig.daemon().pid().as_raw_nonzero().to_string());
    let strace = Process::start(&mut strace, rig.path("strace.out"));
    strace.wait_for_line("attached");
    let url = format!("{}claim/srv/take?key={SECRET}&player=Al", rig.portal());
    assert_eq!(fetch("GET", &url, &[], None).0, 503, "{}", strace.output());
}

#[test]
fn waiting_votes_survive_a_lost_log() {
    let mut rig = with_votes("", &["Al", "Bo"]);
    rig.wait_for_depth(&rig.own("backlog"), 2);
    rig.finish();
    rig.delete_files();
    rig.start();
    wait_for_reasons(&rig, &["awaiting_claim"; 2]);
    assert_eq!(sorted(waiting(&rig, "")), ["v0", "v1"]);
    assert_eq!(ask(&rig, "take?player=Bo"), "1");
}

#[test]
fn an_answered_claim_survives_the_loss_of_the_leader() {
    let mut pair = Pair::running(&claim_endpoint("srv", ""));
    let Pair { a, b, .. } = &mut pair;
    publish(a, &["Al", "Bo"]);
    for route in ["check", "take", "votes"] {
        let url = format!("{}claim/srv/{route}?key={SECRET}&player=Al", b.portal());
        let (status, reply) = fetch("GET", &url, &[], None);
        assert!(status == 503 && reply.contains("the leader is a"), "{status} {reply}");
    }
    assert_eq!(ask(a, "take?player=Al"), "1");
    a.destroy();
    b.wait_until_leading();
    assert_eq!(
        ["check?player=Al", "take?player=Al", "take?player=Bo"].map(|it| ask(b, it)),
        ["2", "0", "1"]
    );
    a.start_as_standby();
    pair.wait_until_equal();
}

#[test]
fn no_vote_is_handed_out_before_the_broker_has_shown_that_the_log_is_current() {
    let mut rig = with_votes("", &["Al"]);
    rig.finish();
    rig.broker_table = format!("url = 'amqp://127.0.0.1:{}/%2f'", free_port());
    rig.configure(&config(""));
    rig.launch(&mut rig.command("run"));
    let url = format!("{}claim/srv/take?key={SECRET}&player=Al", rig.portal());
    assert_eq!(fetch("GET", &url, &[], None).0, 503);
    assert_eq!(ask(&rig, "check?player=Al"), "1");
}
