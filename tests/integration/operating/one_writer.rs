//! One process writes: a command hands its change to the daemon, or takes the log's lock itself.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn beside_a_daemon_no_command_opens_the_log_or_the_registry_to_write() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + FOR_OWNERS));
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    rig.write("import.csv", "server_id,protocol\nother,claim");
    rig.write("key", "k".repeat(32));
    for arguments in [
        "pause srv",
        "replay h --yes",
        "cancel h",
        "resume srv",
        "test srv",
        "erase --user Zoë😊 --yes",
        "endpoint set new --protocol claim --server-id new",
        "endpoint rotate new",
        "endpoint link new",
        "endpoint link new --revoke",
        "endpoint import import.csv",
        "endpoint remove new --cancel",
        "endpoint show other",
        "status",
        "check --connect",
        "backup log.bak --registry registry.bak",
        "endpoint rekey key",
    ] {
        let mut strace = command("strace");
        strace.current_dir(rig.path("")).args(["-f", "-o", "trace", "--trace=open,openat"]);
        run(strace.arg(&rig.program).args(arguments.split(' ')));
        let trace = std::fs::read_to_string(rig.path("trace")).unwrap();
        assert!(trace.contains("config.toml"));
        for opened in trace.lines().filter(|line| line.contains(".db\"")) {
            assert!(opened.contains("O_RDONLY"), "{arguments}: {opened}");
        }
    }
}

#[test]
fn a_test_that_succeeds_resets_the_daemons_count_of_failures() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&reward("srv", &receiver.url, "pause_after_failures = 4"));
    rig.publish(votes(3));
    rig.wait_for(3, "failed");
    receiver.answer(|_| Answer::Status(200));
    rig.cli("test srv");
    receiver.answer(|_| Answer::Status(500));
    rig.publish([vote("fourth")]);
    rig.wait_for(4, "failed");
    let endpoint = || rig.json("status")[0]["endpoints"][0].clone();
    wait_until("the fourth failure", || endpoint()["consecutive_failures"] != 0);
    assert_eq!(brief(&[endpoint()], "state consecutive_failures"), ["failing 1"]);
}

#[test]
fn a_frozen_daemon_gives_an_error_and_does_not_act_when_it_wakes() {
    let rig = Rig::running(&reward("srv", "", ""));
    rig.daemon().signal(Signal::STOP);
    let (code, output) = rig.try_cli("pause srv");
    rig.daemon().signal(Signal::CONT);
    assert!(code == 1 && output.contains("the daemon does not answer"), "{output}");
    assert_eq!(rig.cli("resume srv").trim(), "srv was not paused");
}

#[test]
fn a_log_in_a_deep_folder_has_its_sockets_too() {
    let folder = "deep/".repeat(60);
    let rig = Rig::running(&format!("{}[audit]\npath = '{folder}log.db'", reward("srv", "", "")));
    rig.cli("pause srv");
    rig.daemon().wait_for_line("paused endpoint=srv");
}

#[test]
fn whoever_may_write_the_log_may_act_and_whoever_may_read_it_may_ask() {
    let rig = Rig::running(&reward("srv", "", ""));
    let mode = |name| rig.path(name).metadata().map_or(0, |it| it.permissions().mode() & 0o777);
    for (of_log, status, control) in
        [(0o640, 0o620, 0o600), (0o664, 0o622, 0o620), (0o600, 0o600, 0o600)]
    {
        std::fs::set_permissions(rig.path("hookhop.db"), Permissions::from_mode(of_log)).unwrap();
        wait_until("the sockets to follow the log's mode", || {
            [mode("hookhop.db-status"), mode("hookhop.db-control")] == [status, control]
        });
    }
}

#[test]
fn an_acl_on_the_log_gives_nobody_more_on_the_sockets() {
    const ACL: &str = "system.posix_acl_access";
    // The rights of the owner, the user 5003, the group, the mask and the others.
    let acl = |rights: [u8; 5]| {
        let ids = [u32::MAX, 5003, u32::MAX, u32::MAX, u32::MAX];
        let mut bytes = vec![2, 0, 0, 0];
        for ((kind, rights), id) in [1, 2, 4, 16, 32].into_iter().zip(rights).zip(ids) {
            bytes.extend([[kind, 0, rights, 0], id.to_le_bytes()].concat());
        }
        bytes
    };
    let rig = Rig::running(&reward("srv", "", ""));
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(rig.path("hookhop.db"), ACL, &acl([6, 6, 4, 6, 0]), flags).unwrap();
    for (socket, rights) in [("status", [6, 2, 2, 2, 0]), ("control", [6, 2, 0, 2, 0])] {
        wait_until("the socket to get the ACL", || {
            let mut found = [0; 44];
            let path = rig.path(&format!("hookhop.db-{socket}"));
            rustix::fs::getxattr(path, ACL, &mut found).is_ok() && found[..] == acl(rights)
        });
    }
}

#[test]
fn a_stop_lets_a_commands_test_finish() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "timeout = '60s'"));
    let mut test = Process::start(&mut rig.command("test srv"), rig.path("test.out"));
    receiver.wait_for(1);
    rig.daemon().signal(Signal::TERM);
    rig.daemon().wait_for_line("stopping open_requests=1");
    rig.cli("pause srv");
    receiver.release();
    assert_eq!([test.exit_code(), rig.exit_code()], [Some(0); 2]);
    assert_eq!(brief(&rig.attempts(), "status"), ["delivered"]);
}

#[test]
fn a_pause_is_never_given_to_the_server_that_had_the_name_before_a_reload() {
    let receiver = Receiver::always(200);
    let of_server =
        |id| endpoint("name", "mmolove-reward", &receiver.url, &format!("server_id = '{id}'"));
    let mut rig = Rig::running(&of_server("old"));
    rig.cli("test name");
    let (code, output) = rig.configure(&of_server("srv")).try_cli("pause name");
    assert!(code == 1 && output.contains("hookhop reload"), "{output}");

    rig.configure("").cli("reload");
    rig.configure(&of_server("srv")).cli("pause name");
    rig.cli("reload");
    rig.publish([vote("h")]);
    rig.wait_for(1, "pending");
    assert_eq!(brief(&rig.json("deliveries --status pending"), "reason"), ["paused"]);
}

#[test]
fn a_dry_run_only_reads_the_registry_that_it_shares() {
    let mut rig = Rig::new();
    rig.configure(&(reward("srv", "", "") + FOR_OWNERS)).cli("endpoint link srv");
    rig.cli("endpoint set first --protocol claim --server-id first");
    let mut trial = Rig::new();
    let registry = rig.path("hookhop-endpoints.db");
    trial.configure(&format!("{ADMIN}[registry]\npath = '{}'", registry.display()));
    trial.launch(&mut trial.command("run --dry-run"));
    trial.daemon().wait_for_line("consuming");
    rig.cli("endpoint set second --protocol claim --server-id second");
    wait_until("the dry run to follow", || trial.metric("hookhop_endpoints") == 2.0);
    let (code, output) = trial.try_cli("endpoint remove first");
    assert!(code == 1 && output.contains("a dry run"), "{output}");
    trial.stop();
    assert_eq!(rig.cli("endpoint link srv --revoke").trim(), "revoked 1 link");
}

#[test]
fn a_socket_that_is_deleted_comes_back() {
    let rig = Rig::running(&reward("srv", "", ""));
    rig.cli("pause srv");
    std::fs::remove_file(rig.path("hookhop.db-control")).unwrap();
    assert_eq!(rig.cli("resume srv").trim(), "srv is resumed");
}

#[test]
fn a_test_uses_the_daemons_settings_and_says_when_the_file_has_others() {
    let [old, new] = [200; 2].map(Receiver::always);
    let mut rig = Rig::running(&reward("srv", &old.url, ""));
    let has_warned = |rig: &Rig| rig.try_cli("test srv").1.contains("the config has changed");
    assert!(!has_warned(&rig));
    assert!(has_warned(rig.configure(&reward("srv", &new.url, ""))));
    rig.cli("reload");
    assert!(!has_warned(&rig));
    assert_eq!([old.count(), new.count()], [2, 1]);
}

#[test]
fn a_daemon_that_starts_waits_for_a_command_that_is_writing() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::new();
    rig.configure(&reward("srv", &receiver.url, "timeout = '60s'"));
    let mut test = Process::start(&mut rig.command("test srv"), rig.path("test.out"));
    receiver.wait_for(1);
    rig.launch(&mut rig.command("run"));
    rig.daemon().wait_for_line("waiting for a command");
    receiver.release();
    assert_eq!(test.exit_code(), Some(0));
    rig.wait_until_consuming();
    assert_eq!(brief(&rig.attempts(), "status"), ["delivered"]);
}

#[test]
fn commands_take_turns_while_no_daemon_runs() {
    let mut rig = Rig::new();
    rig.configure(FOR_OWNERS);
    let set = |number| {
        let arguments = format!("endpoint set s{number} --protocol claim --server-id s{number}");
        Process::start(&mut rig.command(&arguments), rig.path(&format!("{number}.out")))
    };
    for mut command in Vec::from_iter((0..8).map(set)) {
        assert_eq!(command.exit_code(), Some(0), "{}", command.output());
    }
    assert_eq!([rig.json("endpoint list").len(), rig.json("actions").len()], [8, 8]);
}
