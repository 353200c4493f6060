//! What systemd and the journal see. `scripts/try-systemd` does the same under a real one.

use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn sigterm_and_sigint_let_an_open_request_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let receiver = Receiver::new(|_| Answer::Hold(200));
        let mut rig = Rig::on(Broker::shared(), "quorum");
        rig.configure(&reward("srv", &receiver.url, "timeout = '60s'")).start();
        rig.publish([vote("h")]);
        receiver.wait_for(1);
        rig.daemon().signal(signal);
        rig.daemon().wait_for_line("stopping");
        receiver.release();

        assert_eq!(rig.exit_code(), Some(0));
        assert_eq!(brief(&rig.attempts(), "status"), ["delivered"]);
        assert_eq!(rig.broker.look(&rig.queue), Some((0, 0)));
    }
}

#[test]
fn it_is_ready_and_feeds_the_watchdog_with_no_broker() {
    let mut rig = Rig::new();
    let not_a_broker = Receiver::new(|_| Answer::Close(Vec::new()));
    rig.broker_table = format!("url = 'amqp://{}'", not_a_broker.address);
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut daemon = rig.configure("").command("run");
    rig.launch(daemon.env("NOTIFY_SOCKET", rig.path("notify")));
    let expect_notice = |words: &str| {
        wait_until(words, || {
            let mut bytes = [0; 1024];
            let count = systemd.recv(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes[..count]).contains(words)
        });
    };
    expect_notice("READY=1");
    expect_notice("WATCHDOG=1\nSTATUS=Waiting: cannot connect to the broker");

    rig.write("config.toml", "not toml");
    rig.daemon().signal(Signal::HUP);
    expect_notice("RELOADING=1");
    expect_notice("READY=1");
    rig.daemon().signal(Signal::TERM);
    expect_notice("STOPPING=1");
    assert_eq!(rig.exit_code(), Some(0));
}

#[test]
fn each_attempt_has_one_line_as_json_or_for_the_journal() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::new();
    let mut daemon = rig
        .configure(&reward("srv", &receiver.url, "schedule = ['100ms']"))
        .command("run --log-format json");
    rig.launch(&mut daemon);
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    rig.stop();
    let lines = rig
        .daemon()
        .output()
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .collect::<Vec<_>>();
    let attempts: Vec<_> = lines.into_iter().filter(|line| line["message"] == "attempt").collect();
    assert_eq!(
        brief(&attempts, "level event_id attempt status status_code"),
        ["WARN h 1 failed 500", "INFO h 2 delivered 200"]
    );

    rig.launch(command("bash").args([
        "-c",
        "JOURNAL_STREAM=$(stat -c %d:%i daemon.out) exec \"$0\" run",
        *rig::HOOKHOP,
    ]));
    rig.publish([vote("again"), "junk".into()]);
    rig.daemon().wait_for_line("\n<6>attempt delivery_id=");
    rig.daemon().wait_for_line("\n<4>not sent delivery_id=");
}
