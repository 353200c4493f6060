//! A change of the config under a running daemon.

use rustix::process::Signal;

use crate::support::*;

#[test]
fn a_reload_lets_a_request_finish_and_its_retry_uses_the_new_url_and_secret() {
    let old = Receiver::new(|_| Answer::Hold(500));
    let new = Receiver::checking("new");
    let mut rig = Rig::running(&reward("srv", &old.url, "schedule = ['100ms']\ntimeout = '60s'"));
    rig.publish([vote("h")]);
    old.wait_for(1);
    rig.configure(&reward("srv", &new.url, "schedule = ['100ms']\nsecret = 'new'")).reload();
    rig.configure("[endpoints.srv]\nurll = 1").daemon().signal(Signal::HUP);
    assert!(rig.daemon().wait_for_line("the old config stays").contains("urll"));
    old.release();

    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.attempts(), "attempt status_code"), ["1 500", "2 200"]);
}

#[test]
fn a_reload_adds_and_removes_sources() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, "");
    let other = Rig::new();
    let mut rig = Rig::running(&endpoints);
    rig.configure(&format!("{endpoints}[[sources]]\nqueue = '{}'", other.queue)).reload();
    other.publish([vote("h")]);
    rig.wait_for(1, "delivered");

    rig.configure(&endpoints).reload();
    wait_until("the consumer to go", || rig.broker.look(&other.queue) == Some((0, 0)));
}

#[test]
fn reload_waits_for_the_change_and_a_broken_or_empty_file_is_loud() {
    let mut rig = Rig::new();
    assert_eq!(rig.configure(ADMIN).try_cli("reload").0, 1);
    rig.start();
    for _ in 0..3 {
        let receiver = Receiver::always(200);
        rig.write("all.inc", crowd(&receiver.url));
        rig.cli("reload");
        rig.api("POST", "endpoints/s7/test", Value::Null);
        assert_eq!(receiver.count(), 1);
    }
    for (file, text) in
        [("bad.inc", "nonsense"), ("config.toml", "[audit]\npath = 'hookhop.db'\nnonsense")]
    {
        rig.write(file, text);
        let (code, output) = rig.try_cli("reload");
        assert!(code == 78 && output.contains(file), "{output}");
        assert!(
            rig.cli("status").contains(file)
                && rig.api("GET", "status", Value::Null).1["config_error"].is_string()
        );
        assert_eq!(
            (rig.metric("hookhop_config_ok"), rig.api("POST", "reload", Value::Null).0),
            (0.0, 422)
        );
        rig.write("bad.inc", "");
        rig.configure(ADMIN).cli("reload");
        assert_eq!(rig.metric("hookhop_config_ok"), 1.0);
    }
    rig.write("all.inc", "");
    assert!(
        rig.try_cli("reload").1.contains("removed 2000 of 2000")
            && rig.cli("status").contains("removed 2000")
    );
}

#[test]
fn the_warning_that_a_restart_is_needed_stays_until_the_change_is_undone() {
    let mut rig = Rig::running("");
    let warns = |rig: &Rig| {
        ["reload", "status"].map(|command| rig.try_cli(command).1.contains("at the next restart"))
    };
    let usual = rig.broker_table.clone();
    rig.broker_table += "\nprefetch = 7";
    rig.configure("");
    assert_eq!([warns(&rig), warns(&rig)], [[true; 2]; 2]);
    rig.broker_table = usual;
    assert_eq!(warns(rig.configure("")), [false; 2]);
}
