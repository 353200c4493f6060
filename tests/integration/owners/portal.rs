//! The owners' portal.

use crate::support::client::{call, fetch};
use crate::support::portal::{all_rights, link, portal};
use crate::support::*;

const NO_BODY: Value = Value::Null;

#[test]
fn no_route_shows_or_changes_anything_without_its_own_live_link_and_right() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    for name in ["mine", "theirs", "revoked", "reborn"] {
        rig.put_reward(
            name,
            &receiver.url,
            json!({"schedule": [], "headers": {"X-Key": "of-the-site"}}),
        );
        rig.publish([vote_for(name, &format!("vote-of-{name}"), name)]);
    }
    rig.wait_for(4, "exhausted");
    let [own, other, earlier] = ["mine", "theirs", "reborn"]
        .map(|name| brief(&rig.json(&format!("show vote-of-{name}")), "id").remove(0));
    let [good, revoked, outlived] =
        ["mine", "revoked", "reborn"].map(|name| link(&rig, name, all_rights()));
    let expired = link(&rig, "mine", json!({"expires_in": "1ms"}));
    let only_looks = link(&rig, "mine", json!({"allow": []}));
    rig.api("DELETE", "endpoints/revoked/links", NO_BODY);
    rig.api("DELETE", "endpoints/reborn", NO_BODY);
    rig.put_reward("reborn", &receiver.url, json!({"server_id": "another"}));
    rig.cli("pause mine");
    let everything = || (rig.deliveries(), rig.json("endpoint show mine"), receiver.count());
    let before = everything();

    let edit = json!({"url": "http://127.0.0.1:1/"});
    let routes = [
        ("GET", "endpoint".into()),
        ("GET", "deliveries".into()),
        ("GET", format!("deliveries/{own}")),
        ("POST", format!("deliveries/{own}/replay")),
        ("POST", "replay?since=1d".into()),
        ("POST", "test".into()),
        ("POST", "resume".into()),
        ("POST", "rotate".into()),
        ("PATCH", "endpoint".into()),
    ];
    for (method, path) in &routes {
        for token in ["", &expired, &revoked, &outlived, &good[1..], &good.to_lowercase(), TOKEN] {
            assert_eq!(portal(&rig, token, method, path, edit.clone()).0, 401, "{method} {path}");
        }
        let (status, reply) = portal(&rig, &only_looks, method, path, edit.clone());
        assert_eq!(status, if *method == "GET" { 200 } else { 403 }, "{method} {path}");
        assert!(
            !["theirs", "hookhop", &rig.prefix, "\"body\""]
                .iter()
                .any(|word| reply.to_string().contains(word)),
            "{reply}"
        );
    }
    assert_eq!(portal(&rig, &only_looks, "POST", "replay?since=zz", NO_BODY).0, 403);
    for _ in 0..30 {
        assert_eq!(portal(&rig, &good, "POST", "replay?since=1d&cursor=zz", NO_BODY).0, 400);
    }
    let newcomer = link(&rig, "reborn", all_rights());
    for (token, id) in [
        (&good, other.as_str()),
        (&good, &other[..12]),
        (&good, "vote-of-theirs"),
        (&newcomer, &earlier),
    ] {
        assert_eq!(portal(&rig, token, "GET", &format!("deliveries/{id}"), NO_BODY).0, 404);
        assert_eq!(portal(&rig, token, "POST", &format!("deliveries/{id}/replay"), NO_BODY).0, 404);
    }
    for filter in [
        "endpoint=theirs",
        "server_id=theirs",
        "user=theirs",
        "search=their",
        "event_id=vote-of-theirs",
    ] {
        assert_eq!(
            portal(&rig, &good, "GET", &format!("deliveries?{filter}"), NO_BODY).1["deliveries"],
            json!([])
        );
    }
    for body in [
        json!({"server_id": "theirs"}),
        json!({"protocol": "bluvo"}),
        json!({"url": "http://10.0.0.1/"}),
        edit,
    ] {
        assert_eq!(portal(&rig, &good, "PATCH", "endpoint", body).0, 400);
    }
    assert_eq!(portal(&rig, &good, "POST", "resume", NO_BODY).0, 409);
    assert_eq!(portal(&rig, &good, "POST", "replay?since=1d&endpoint=theirs", NO_BODY).0, 400);
    assert_eq!(call("GET", &format!("{}api/endpoints/mine", rig.admin()), &good, NO_BODY).0, 401);
    for path in ["metrics", "api/status", "api/endpoints", "api/attempts"] {
        assert_eq!(fetch("GET", &(rig.portal() + path), &[], None).0, 404);
    }
    assert_eq!(everything(), before);
    assert!(!rig.daemon().output().contains("resumed"));
}

#[test]
fn tests_are_limited_for_each_endpoint_whatever_the_link() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(
        &(reward("a", &receiver.url, "") + &reward("b", &receiver.url, "") + ADMIN + FOR_OWNERS),
    );
    assert_eq!(rig.api("POST", "endpoints/a/links", all_rights()).0, 409);
    let test = |name| portal(&rig, &link(&rig, name, NO_BODY), "POST", "test", NO_BODY).0;
    let allowed = (0..30).take_while(|_| test("a") == 200).count();
    assert!((10..30).contains(&allowed) && receiver.count() == allowed, "{allowed}");
    assert_eq!(test("b"), 200);
}

#[test]
fn an_owners_edit_is_announced_and_outlasts_the_next_sync() {
    let [receiver, announcements] = [200, 200].map(Receiver::always);
    let rig = Rig::running(
        &(site(&announcements.url, "'hookhop.endpoint.updated'") + ADMIN + FOR_OWNERS),
    );
    rig.put_reward("srv", "http://127.0.0.1:1/", NO_BODY);
    let edit =
        json!({"url": format!("{}/T0ken-123", receiver.url), "protocol": "mmolove-reward-get"});
    assert_eq!(portal(&rig, &link(&rig, "srv", all_rights()), "PATCH", "endpoint", edit).0, 200);
    let data = announcements.wait_for(1)[0].json()["data"].clone();
    assert_eq!(
        brief(std::slice::from_ref(&data), "endpoint server_id changed"),
        [r#"srv srv ["protocol","url"]"#]
    );
    assert!(!data.to_string().contains("T0ken"));
    rig.put_reward("srv", data["url"].as_str().unwrap(), json!({"protocol": data["protocol"]}));
    rig.cli("test srv");
    assert_eq!(receiver.requests()[0].target, "/T0ken-123");
}

#[test]
fn a_proxy_may_keep_the_path_of_the_public_url() {
    let keys = "[portal]\npublic_url = 'https://hooks.example.com/portal/'";
    let rig =
        Rig::running(&(FOR_OWNERS.replace("[portal]", keys) + &claim_endpoint("srv", "") + ADMIN));
    let token = link(&rig, "srv", NO_BODY);
    for base in [rig.portal(), rig.portal() + "portal/"] {
        let get = |path: &str| fetch("GET", &format!("{base}{path}"), &[], None);
        assert!(get("").1.contains("<title>") && get("portal.js").0 == 200, "{base}");
        assert_eq!(get(&format!("claim/srv/check?key={SECRET}&player=a")), (200, "0".into()));
        assert_eq!(get("api/endpoint").0, 401);
        assert_eq!(call("GET", &format!("{base}api/endpoint"), &token, NO_BODY).1["name"], "srv");
    }
    let (status, reply) = fetch("GET", &(rig.portal() + "other/"), &[], None);
    assert!(status == 404 && reply.contains("proxy"), "{reply}");
}
