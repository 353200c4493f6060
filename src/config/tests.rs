use std::collections::BTreeSet;
use std::path::Path;

use super::admin::AdminSettings;
use super::load::TABLES;
use super::tables::{AuditSettings, DeliverySettings, SourceSettings};
use super::*;
use crate::error::Problem;
use crate::error::ProblemKind;
use crate::event::tests::{VOTE, event};

const ENDPOINT: &str = "[endpoints.my-server]\nprotocol = 'mmolove-reward'\nserver_id = 'srv-1'\nurl = 'https://a.example/'\n";

fn load(files: &[(&str, &[u8])], environment: &[(&str, &str)]) -> Result<Config, Problem> {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let environment: Vec<_> =
        environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::load_with(&folder.path().join("main.toml"), Secrets::Read, &environment)
}

fn parse(text: &str) -> Result<Config, Problem> {
    load(&[("main.toml", text.as_bytes())], &[])
}

fn secret(config: &Config) -> &str {
    config.endpoints.get("my-server").unwrap().secret().unwrap()
}

#[test]
fn the_shipped_config_is_valid_as_any_editor_saves_it() {
    let windows = format!("\u{feff}{}", STARTING_CONFIG.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [STARTING_CONFIG.as_bytes(), windows.as_bytes(), &utf16] {
        let config = load(&[("main.toml", bytes)], &[]).unwrap();
        assert_eq!(
            (config.endpoints.count(), config.sources.len(), config.warnings.len()),
            (2, 2, 0)
        );
    }
}

#[test]
fn a_retention_that_a_copy_can_outlast_is_warned_of() {
    let warned = ["6h", "7h"].map(|span| {
        let config = parse(&format!("audit.retention = '{span}'\n{ENDPOINT}")).unwrap();
        config.warnings.iter().any(|warning| warning.contains("longer than 6h"))
    });
    assert_eq!(warned, [true, false]);
}

#[test]
fn a_systemd_credential_stands_in_for_its_file() {
    let credentials = tempfile::tempdir().unwrap();
    std::fs::write(credentials.path().join("secrets_a"), "handed over").unwrap();
    let environment = [("CREDENTIALS_DIRECTORY", credentials.path().to_str().unwrap())];
    for (file, expected) in [("secrets/a", "handed over"), ("plain", "own")] {
        let main = format!("{ENDPOINT}secret_file = '{file}'");
        let config = load(&[("main.toml", main.as_bytes()), ("plain", b"own")], &environment);
        assert_eq!(secret(&config.unwrap()), expected);
    }
}

#[test]
fn the_packaged_config_is_valid_and_lets_no_private_address_through() {
    let config = parse(include_str!("../../packaging/config.toml")).unwrap();
    assert_eq!(config.audit.path, Path::new("/var/lib/hookhop/hookhop.db"));
    assert!(config.delivery.allow_networks.is_empty());
}

#[test]
fn a_secret_is_exact_from_a_file_or_the_environment() {
    let from_file = format!("{ENDPOINT}secret_file = 's'");
    for saved in ["a b\n", "a b\r\n", "\u{feff}a b"] {
        assert_eq!(
            secret(
                &load(&[("main.toml", from_file.as_bytes()), ("s", saved.as_bytes())], &[])
                    .unwrap()
            ),
            "a b"
        );
    }
    for value in ["007", "true", "[1]"] {
        let config = load(
            &[("main.toml", ENDPOINT.as_bytes())],
            &[("HOOKHOP_ENDPOINTS__MY_SERVER__SECRET", value)],
        )
        .unwrap();
        assert_eq!(secret(&config), value);
    }
}

#[test]
fn the_environment_overrides_numbers_and_lists() {
    let environment = [
        ("HOOKHOP_BROKER__PREFETCH", "7"),
        ("HOOKHOP_BROKER__URL", "['amqp://a', 'amqp://b']"),
        ("HOOKHOP_SOURCES", "[{queue='q'}]"),
    ];
    let config = load(&[("main.toml", b"[broker]\nprefetch = 9")], &environment).unwrap();
    assert_eq!(
        (
            config.broker.prefetch,
            config.broker.nodes.unwrap().len(),
            config.sources[0].queue.as_str()
        ),
        (7, 2, "q")
    );
    let error = load(&[("main.toml", b"")], &[("HOOKHOP_BROKER__URI", "x")]).unwrap_err();
    assert!(error.what.contains("HOOKHOP_BROKER__URI"), "{error}");
}

#[test]
fn errors_name_the_file_the_key_and_the_remedy_but_no_secret() {
    let endpoint = |more: &str| format!("{ENDPOINT}{more}");
    let cases = [
        ("[brokr]".into(), "`brokr`", "did you mean `broker`"),
        (endpoint("secert = 'hunter2'"), "`endpoints.my-server.secert`", "`secret`"),
        (endpoint("secret = hunter2"), "line 5", "quotes"),
        (endpoint("secret = “hunter2”"), "line 5", "straight quotes"),
        (endpoint("secret = 123"), "secret` must be text", "quotes"),
        (endpoint("secret_env = 'hunter2'"), "secret_env`", "set it"),
        (endpoint("secret_file = 'absent'"), "secret_file`", "check the path"),
        (endpoint("secret = 'hunter2'\nsecret_file = 's'"), "more than one way", "keep one"),
        (endpoint("previous_secret = 'hunter2'"), "does nothing", "standard-webhooks"),
        (endpoint("schedule = [60]"), "schedule`", "\"1m\""),
        (endpoint("schedule = ['5M']"), "schedule`", "\"1m\""),
        (endpoint("concurrency = 0"), "concurrency`", "from 1"),
        (endpoint("rate_limit = '0/s'"), "rate_limit`", "50/s"),
        (endpoint("events = ['*.created']"), "events`", "wallet.*"),
        (endpoint("headers = { X-MMOLove-Signature = 'hunter2' }"), "would replace", "remove"),
        (endpoint("headers = { Content-Length = '1' }"), "would replace", "remove"),
        (endpoint("headers = { A = \"hunter2\\r\\nB: c\" }"), "line break", "one line"),
        (endpoint("headers = { 'A: b' = 'c' }"), "not a header name", "letters"),
        (ENDPOINT.replace("reward", "rewards"), "protocol`", "did you mean \"mmolove-reward\""),
        (ENDPOINT.replace("server_id = 'srv-1'", ""), "server_id` is missing", "add it"),
        ("[broker]\nurl = 'amqp://me:1/hunter2@host'".into(), "`broker.url`", "percent-encode"),
        ("[[sources]]\nqueue = 'hookhop.due'".into(), "`sources[0].queue`", "your site"),
        (
            "[[sources]]\nqueue = 'q'\nfields = { heart_id = 'id' }".into(),
            "fields.heart_id`",
            "pointer",
        ),
        ("[admin.keys.owner]\ntoken = 'a'\nrights = []".into(), "reserved", "another"),
        ("[admin.keys.a]\ntoken = ' '\nrights = []".into(), "admin.keys.a.token", "token_file"),
        ("[admin.keys.a]\ntoken = 'a'".into(), "admin.keys.a.rights", "read"),
        ("[admin.keys.a]\ntoken = 'a'\nrights = ['write']".into(), "write", "players"),
        ("[admin]\ntoken = 'a'\nkeys.b = { token = 'a', rights = [] }".into(), "same token", "own"),
        ("[admin]\nlisten = '0.0.0.0:1'".into(), "no token", "admin.token"),
    ];
    for (text, what, hint) in cases {
        let error = parse(&text).unwrap_err();
        assert_eq!(error.kind, ProblemKind::Config);
        assert!(
            error.what.contains("main.toml")
                && error.what.contains(what)
                && error.hint.contains(hint),
            "{error}"
        );
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
}

#[test]
fn one_owners_typo_is_a_warning() {
    for (text, flaw) in [
        (ENDPOINT.to_owned(), "no secret"),
        (ENDPOINT.replace("https://", "") + "secret = 's'", "http://"),
    ] {
        let warnings = parse(&text).unwrap().warnings;
        assert!(warnings[0].contains("my-server") && warnings[0].contains(flaw), "{warnings:?}");
    }
}

#[test]
fn included_files_add_endpoints_and_are_named_in_errors() {
    let main: (&str, &[u8]) = ("main.toml", b"include = '*.inc'");
    assert!(
        load(&[main, ("a.inc", ENDPOINT.as_bytes())], &[])
            .unwrap()
            .endpoints
            .get("my-server")
            .is_some()
    );
    let twice = load(&[main, ("a.inc", ENDPOINT.as_bytes()), ("b.inc", ENDPOINT.as_bytes())], &[])
        .unwrap_err();
    assert!(twice.what.contains("a.inc") && twice.what.contains("b.inc"), "{twice}");
    let typo = load(&[main, ("a.inc", format!("{ENDPOINT}urll = 1").as_bytes())], &[]).unwrap_err();
    assert!(typo.what.contains("a.inc: `endpoints.my-server.urll`"), "{typo}");
}

#[test]
fn routing() {
    let general =
        |name: &str, more: &str| format!("[endpoints.{name}]\nprotocol = 'bluvo'\n{more}\n");
    let text = [
        ENDPOINT.to_owned(),
        general("all", ""),
        general("alerts", "events = ['hookhop.*']"),
        general("feed", "events = ['heart.*', 'heart.counted', 'qualified']"),
        general("one", "server_id = 'srv-2'"),
        general("wallet", "events = 'wallet.*'"),
    ];
    let config = parse(&text.concat()).unwrap();
    let route = |text: &str| {
        config
            .endpoints
            .route(&event(text))
            .iter()
            .map(|endpoint| &*endpoint.name)
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(route(VOTE), "feed my-server");
    assert_eq!(route(&VOTE.replace("srv-1", "srv-2")), "feed");
    assert_eq!(
        route(r#"{"event":"qualified","token":"t","server_id":"srv-1","server_event_id":"e"}"#),
        "feed"
    );
    assert_eq!(route(r#"{"type":"wallet.made"}"#), "all wallet");
    assert_eq!(route(r#"{"type":"wallets","server_id":"srv-2"}"#), "all one");
    assert_eq!(route(r#"{"type":"hookhop.endpoint.paused"}"#), "alerts");
}

#[test]
fn the_reference_lists_exactly_the_keys_that_exist() {
    let mut documented = BTreeSet::new();
    let mut table = "";
    for line in include_str!("../../docs/config.md").lines() {
        if let Some(heading) = line.strip_prefix("## ") {
            table = heading
                .strip_prefix('`')
                .unwrap_or_default()
                .trim_matches(['[', ']', '`'])
                .trim_end_matches(".NAME");
        } else if let (Some(row), false) = (line.strip_prefix("| `"), table.is_empty()) {
            let cell = row.split(" |").next().unwrap();
            documented
                .extend(cell.split(", ").map(|key| format!("{table}.{}", key.trim_matches('`'))));
        }
    }
    let endpoint_keys: Vec<_> = endpoint::FILE_KEYS.iter().map(String::as_str).collect();
    let tables = [
        ("broker", BrokerSettings::keys()),
        ("sources", SourceSettings::keys()),
        ("audit", AuditSettings::keys()),
        ("delivery", DeliverySettings::keys()),
        ("admin", AdminSettings::keys()),
        ("alerts", super::owners::AlertSettings::keys()),
        ("registry", super::RegistrySettings::keys()),
        ("portal", super::owners::PortalSettings::keys()),
        ("cluster", super::ClusterSettings::keys()),
        ("defaults", super::EndpointDefaults::keys()),
        ("endpoints", endpoint_keys),
    ];
    assert_eq!(tables.each_ref().map(|(name, _)| *name), TABLES[1..]);
    let real: BTreeSet<_> = tables
        .iter()
        .flat_map(|(table, keys)| keys.iter().map(move |key| format!("{table}.{key}")))
        .collect();
    assert_eq!(documented, real);
}
