//! What all commands share: exit codes, the config and the manual.

use crate::support::*;

#[test]
fn the_starting_config_delivers_a_vote_to_receive() {
    let rig = Rig::new();
    rig.cli("init");
    assert_eq!(rig.try_cli("init").0, 1);
    let port = free_port();
    let config = std::fs::read_to_string(rig.path("config.toml")).unwrap();
    rig.write("config.toml", config.replace("8787", &port.to_string()));
    let receive = Process::start(
        &mut rig.command(&format!("receive --listen 127.0.0.1:{port}")),
        rig.path("receive.out"),
    );
    receive.wait_for_line("listening");

    // Only for its list of queues to delete afterwards.
    let mut cleanup = Rig::new();
    cleanup.prefix = rig.prefix.clone();
    cleanup.configure("");
    let sources = format!("[{{ queue = '{}' }}]", rig.queue);
    let environment = [
        ("HOOKHOP_BROKER__URL", &rig.broker.url),
        ("HOOKHOP_BROKER__PREFIX", &rig.prefix),
        ("HOOKHOP_SOURCES", &sources),
    ];
    let _daemon = Process::start(rig.command("run").envs(environment), rig.path("daemon.out"));
    rig.publish([vote_for("5D41A7C2-90BE-4F63-8A17-C3E2F6B04D98", "h", "Al")]);
    receive.wait_for_line("mmolove-reward  verified  -> 200");
}

#[test]
fn exit_codes() {
    let mut rig = Rig::new();
    rig.write("bad.toml", "[delivery]\nallow_netwroks = []");
    for arguments in ["run --config bad.toml", "--config bad.toml check"] {
        let expected = "error: bad.toml: `delivery.allow_netwroks` is not a known key\nhint: did you mean `allow_networks`?\n";
        assert_eq!(rig.try_cli(arguments), (78, expected.into()));
    }
    assert_eq!(
        rig.command("check").env("HOOKHOP_CONFIG", "absent.toml").output().unwrap().status.code(),
        Some(78)
    );
    rig.configure(&reward("srv", "", ""));
    let cases = [
        ("check", 0),
        ("log", 1),
        ("pause svr", 1),
        ("test srv", 1),
        ("replay", 2),
        ("replay x --status failed", 2),
        ("log --since soon", 2),
        ("nonsense", 2),
    ];
    for (arguments, code) in cases {
        assert_eq!(rig.try_cli(arguments).0, code, "{arguments}");
    }
}

#[test]
fn check_prints_a_config_that_means_the_same() {
    let mut rig = Rig::new();
    rig.source_table = "fields = { heart_id = '/id' }".into();
    let printed = rig
        .configure(&reward(
            "srv",
            "https://a.example/",
            "rate_limit = '5/s'\nheaders = { A = 'b' }",
        ))
        .cli("check");
    assert!(printed.contains("# 6 attempts over 8h 36m"), "{printed}");
    rig.write("config.toml", &printed);
    assert_eq!(rig.cli("check"), printed);
}

#[test]
fn check_prints_every_key_of_every_table() {
    let mut rig = Rig::new();
    rig.write("key", "k".repeat(32));
    let printed = rig
        .configure(
            "[portal]\nprotocols = ['claim']\nextra = ['ip']\npublic_url = 'https://a.example/p'\n\
             [registry]\nkey_file = 'key'\n[cluster]\nurl = 'postgres://me:hunter2@db/x'\n\
             [admin]\ntoken = 'hunter2'\nkeys.site = { token = 'hunter22', rights = ['read'] }",
        )
        .cli("check");
    let tables: toml::Table = printed.parse().unwrap();
    assert_eq!(tables.len(), 9, "{printed}");
    assert_eq!(tables["portal"]["protocols"][0].as_str(), Some("claim"));
    assert_eq!(tables["portal"]["extra"][0].as_str(), Some("ip"));
    assert_eq!(tables["admin"]["keys"]["site"]["rights"][0].as_str(), Some("read"));
    assert!(!printed.contains("hunter2"), "{printed}");
}

/// Every command below `parent`, such as `endpoint` and `endpoint set`.
fn commands(rig: &Rig, parent: &str) -> Vec<String> {
    let help = rig.cli(&format!("{parent} --help"));
    let listed = help.split("Commands:\n").nth(1).unwrap_or_default();
    let lines = listed.lines().take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names = names.filter(|name| !["", "help"].contains(name));
    let paths = names.map(|name| format!("{parent} {name}").trim().to_owned());
    paths.flat_map(|path| [commands(rig, &path), vec![path]].concat()).collect()
}

#[test]
fn the_manual_covers_every_command_and_flag() {
    let rig = Rig::new();
    let page = include_str!("../../../docs/commands.md");
    let man = rig.cli("manual").replace("\\-", "-");
    let all = commands(&rig, "");
    assert!(all.contains(&"endpoint set".into()), "{all:?}");
    for name in all {
        assert!(page.contains(&format!("`{name}")), "the page lacks {name}");
        let heading = format!("\"HOOKHOP {}\"", name.to_uppercase());
        assert!(man.contains(&heading), "the man page lacks {name}");
        let help = rig.cli(&format!("{name} --help"));
        for flag in help.split_whitespace().filter(|it| it.starts_with("--") && *it != "--help") {
            let flag = flag.trim_end_matches([',', '.']);
            assert!(page.contains(flag) && man.contains(flag), "{name} {flag}");
        }
    }
    assert!(rig.cli("manual --completions bash").contains("--dry-run"));
}
