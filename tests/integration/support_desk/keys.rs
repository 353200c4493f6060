//! Named keys, their rights, and their links.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::client::{call, fetch};
use crate::support::portal::{link, portal};
use crate::support::*;

const RIGHTS: [&str; 5] = ["metrics", "read", "act", "endpoints", "players"];

/// Its token is `token-of-NAME`.
pub fn key(name: &str, rights: &str) -> String {
    format!("[admin.keys.{name}]\ntoken = 'token-of-{name}'\nrights = [{rights}]\n")
}

pub fn with_key(rig: &Rig, name: &str, method: &str, path: &str) -> (u16, Value) {
    call(method, &format!("{}api/{path}", rig.admin()), &format!("token-of-{name}"), Value::Null)
}

/// With a key for each right, which has that right's name.
fn with_all_keys(more: &str) -> Rig {
    let keys = RIGHTS.map(|right| key(right, &format!("'{right}'"))).concat();
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    rig.configure(&format!("{ADMIN}{keys}{FOR_OWNERS}{more}")).start();
    rig
}

/// From the manual's table, so that it says what is enforced.
fn documented_right(method: &str, route: &str) -> &'static str {
    let manual = include_str!("../../../docs/keys.md");
    let row = manual.lines().find(|line| line.contains(&format!("`{method} {route}`")));
    row.unwrap_or_else(|| panic!("{method} {route} has no right")).split('`').nth(1).unwrap()
}

#[test]
fn each_route_takes_exactly_its_right() {
    let rig = with_all_keys("");
    let document = rig.api("GET", "openapi.json", Value::Null).1;
    let mut routes = vec![("GET".to_owned(), "/")];
    for (route, methods) in document["paths"].as_object().unwrap() {
        routes.extend(
            methods.as_object().unwrap().keys().map(|it| (it.to_uppercase(), route.as_str())),
        );
    }
    assert!(routes.len() > 30);
    for (method, route) in routes {
        let needed = documented_right(&method, route);
        let url = format!("{}{}", rig.admin(), &route[1..]).replace(['{', '}'], "");
        assert!(
            !matches!(call(&method, &url, TOKEN, Value::Null).0, 401 | 403),
            "{method} {route}"
        );
        for right in RIGHTS {
            let (status, reply) = call(&method, &url, &format!("token-of-{right}"), Value::Null);
            let is_allowed = right == needed || needed == "metrics";
            assert_eq!(
                !matches!(status, 401 | 403),
                is_allowed,
                "{method} {route} with {right}: {reply}"
            );
            assert!(
                is_allowed
                    || (status == 403
                        && reply["error"].to_string().contains(&format!("`{needed}`")))
            );
        }
    }
    for (method, path) in
        [("DELETE", "endpoints/a?cancel=true"), ("PUT", "endpoints/a?replay_since=1d")]
    {
        assert!(with_key(&rig, "endpoints", method, path).1["error"].to_string().contains("`act`"));
    }
}

#[test]
fn only_the_right_players_shows_a_stored_message() {
    let receiver = Receiver::always(500);
    let rig =
        with_all_keys(&(key("both", "'read', 'players'") + &reward("srv", &receiver.url, "")));
    rig.publish([vote_with_extra("srv", 7, "Marisol")]);
    rig.wait_for(1, "failed");
    let seen_with = |name| with_key(&rig, name, "GET", "deliveries/srv-7").1;
    assert_eq!(brief(&[seen_with("read")], "status body extra url"), ["failed  {} -"]);
    assert_eq!(seen_with("both")["extra"]["ip"], "203.0.113.7");

    let status = |path: &str, login: Option<&str>| {
        let login =
            login.map(|token| format!("Basic {}", BASE64_STANDARD.encode(format!("me:{token}"))));
        let headers: Vec<_> = login.iter().map(|login| ("authorization", login.as_str())).collect();
        fetch("GET", &format!("{}api/{path}", rig.admin()), &headers, None).0
    };
    assert_eq!([status("deliveries/srv-7", None), status("players/Marisol", None)], [401, 401]);
    assert_eq!(
        [status("status", Some("token-of-read")), status("status", Some("token-of-metrics"))],
        [200, 403]
    );
}

#[test]
fn a_link_ends_with_the_named_key_that_made_it() {
    let mut rig = Rig::new();
    let site = key("site", "'endpoints'");
    let configure = |rig: &mut Rig, keys: &str| {
        _ = rig.configure(&format!("{ADMIN}require_token = true\n{keys}{FOR_OWNERS}"))
    };
    configure(&mut rig, &site);
    rig.start();
    rig.put_reward("srv", "http://127.0.0.1:1/", Value::Null);
    let new_link = |rig: &Rig| {
        with_key(rig, "site", "POST", "endpoints/srv/links").1["token"].as_str().unwrap().to_owned()
    };
    let works =
        |rig: &Rig, token: &str| portal(rig, token, "GET", "endpoint", Value::Null).0 == 200;
    let [of_site, of_admin] = [new_link(&rig), link(&rig, "srv", Value::Null)];
    rig.reload();
    assert!(works(&rig, &of_site));

    configure(&mut rig, &site.replace("token-of", "new-token-of"));
    rig.reload();
    assert_eq!([works(&rig, &of_site), works(&rig, &of_admin)], [false, true]);
    assert_eq!(with_key(&rig, "site", "GET", "endpoints/srv").0, 401);

    configure(&mut rig, "");
    rig.reload();
    let registry = rusqlite::Connection::open(rig.path("hookhop-endpoints.db")).unwrap();
    wait_until("the link to be deleted", || {
        registry.query_row("SELECT count(*) FROM links", [], |row| row.get(0)) == Ok(1)
    });
    configure(&mut rig, &site);
    rig.reload();
    assert_eq!([works(&rig, &of_site), works(&rig, &new_link(&rig))], [false, true]);

    assert_eq!(rig.cli("endpoint link --revoke --all"), "revoked 2 links\n");
    assert!(!works(&rig, &of_admin));
    let last = link(&rig, "srv", Value::Null);
    assert_eq!(rig.api("DELETE", "links", Value::Null).0, 204);
    assert!(!works(&rig, &last));
    assert!(!(rig.cli("check") + &rig.daemon().output()).contains("token-of"));
}
