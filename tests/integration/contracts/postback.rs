//! A vote as a GET, a form or JSON, to real PHP scripts.

use crate::support::client::call;
use crate::support::*;

#[test]
fn php_reads_a_postback_unchanged_and_the_secret_is_masked_wherever_it_is_shown() {
    const NAME: &str = "Zoë & co=1+1 {secret}";
    const KEY: &str = "k3y~with *odd&=";
    let mut rig = Rig::new();
    rig.write("index.php", "<?php error_log(json_encode([$_GET, $_POST], JSON_UNESCAPED_UNICODE)); echo $_SERVER['REQUEST_URI'], ' thanks';");
    let (php, url) = rig.php();
    let table = |name: &str, more: &str| {
        endpoint(
            name,
            "postback",
            &url,
            &format!(
                "server_id = '{name}'\nsecret = '{KEY}'\nschedule = []\nparams = {{ key = '{{secret}}', 'p name' = '{{username}}', ok = '0' }}\n{more}"
            ),
        )
    };
    rig.configure(
        &(table("get", "expect = 'thanks'")
            + &table("post", "method = 'post'")
            + &table("picky", "expect = 'rewarded'")
            + ADMIN
            + FOR_OWNERS),
    )
    .start();
    rig.publish(["get", "post", "picky"].map(|server| vote_for(server, server, NAME)));
    rig.wait_for(2, "delivered");
    rig.wait_for(1, "exhausted");
    let fields = json!({"key": KEY, "ok": "0", "p_name": NAME});
    for seen in [json!([fields, []]), json!([[], fields])] {
        assert!(php.output().contains(&seen.to_string()), "{}", php.output());
    }
    assert_eq!(rig.json("show picky")[0]["diagnosis"]["code"], "unexpected_reply");

    rig.write("vote.json", vote_for("get", "h", "Mira"));
    let mut shown = ["publish vote.json --dry-run", "log --json", "check", "test get"]
        .map(|it| rig.cli(it))
        .concat()
        + &rig.daemon().output();
    for name in ["get", "post"] {
        let token = rig.api("POST", &format!("endpoints/{name}/links"), Value::Null).1["token"]
            .as_str()
            .unwrap()
            .to_owned();
        shown +=
            &call("POST", &format!("{}api/test", rig.portal()), &token, Value::Null).1.to_string();
    }
    assert!(!shown.contains("k3y") && shown.matches("key=***").count() > 3, "{shown}");
}

/// As many scripts do, it rewards one player for each address.
const REWARD: &str = r#"<?php
const SECRET = 'correct-horse';
function reward(bool $isAuthentic, string $player, string $ip): void {
    if (!$isAuthentic) die('INVALID TOKEN');
    $cooldown = 'cooldown-' . md5(parse_url($_SERVER['SCRIPT_NAME'], PHP_URL_PATH) . $ip);
    if (file_exists($cooldown)) return;
    touch($cooldown);
    file_put_contents('rewards', basename($_SERVER['SCRIPT_NAME']) . " $player\n", FILE_APPEND);
}
"#;

const SCRIPTS: [(&str, &str); 7] = [
    (
        "pingback.php",
        "reward($_POST['pingbackkey'] === SECRET && $_POST['Successful'] === '0', $_POST['pingUsername'], $_POST['VoterIP']); echo 'OK';",
    ),
    (
        "md5.php",
        "reward($_GET['sign'] === md5($_GET['user'] . $_GET['time'] . SECRET), $_GET['user'], $_GET['ip']); echo \"OK\\n\";",
    ),
    (
        "sha1.php",
        "reward($_GET['sign'] === sha1($_GET['user'] . $_GET['time'] . SECRET), $_GET['user'], $_GET['ip']); echo 'OK';",
    ),
    (
        "sha256.php",
        "reward($_GET['sign'] === hash('sha256', $_GET['user'] . $_GET['time'] . SECRET), $_GET['user'], $_GET['ip']); echo 'OK';",
    ),
    (
        "json.php",
        "$v = json_decode(file_get_contents('php://input'), true); reward($v['sign'] === hash_hmac('sha256', \"$v[id]:$v[user]:$v[ip]\", SECRET), $v['user'], $v['ip']); echo json_encode(['status' => 'ok']);",
    ),
    (
        "path.php",
        "reward($_GET['key'] === SECRET, substr($_SERVER['PATH_INFO'], 1), $_GET['ip']); echo 'OK';",
    ),
    (
        "redirect.php",
        "reward($_GET['key'] === SECRET, $_GET['user'], $_GET['ip']); header('Location: /thanks');",
    ),
];

fn postback(name: &str, url: &str, more: &str) -> String {
    endpoint(name, "postback", url, &format!("server_id = '{name}'\n{more}"))
}

/// The recipes of the contract's page, with the other algorithms that it names.
fn recipes() -> Vec<String> {
    let page = include_str!("../../../docs/contracts/postback.md");
    let blocks = page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let with_algorithms = |block: &str| match block.contains("md5") {
        true => ["md5", "sha1", "sha256"].map(|it| block.replace("md5", it)).to_vec(),
        false => vec![block.to_owned()],
    };
    blocks.flat_map(with_algorithms).collect()
}

#[test]
fn each_recipe_rewards_five_players_with_five_addresses() {
    const PLAYERS: [&str; 5] = ["Zoë", "a&b=c", "Mira Lee", "100%+", "\"{sign}\""];
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    SCRIPTS.iter().for_each(|(name, code)| rig.write(name, format!("{REWARD}{code}")));
    let (_php, url) = rig.php();
    let table = |(number, recipe): (usize, &String)| {
        let recipe = recipe.replace("https://play.example.com", &url);
        format!(
            "[endpoints.s{number}]\nprotocol = 'postback'\nserver_id = 's{number}'\nsecret = '{SECRET}'\n{recipe}"
        )
    };
    rig.configure(&recipes().iter().enumerate().map(table).collect::<String>()).start();
    let mut expected = Vec::new();
    for (server, (script, _)) in SCRIPTS.iter().enumerate() {
        for (number, player) in (0..).zip(PLAYERS) {
            rig.publish([vote_with_extra(&format!("s{server}"), number, player)]);
            let steam_id = format!("7656119800000000{number}");
            expected.push(format!(
                "{script} {}",
                if *script == "path.php" { &steam_id } else { player }
            ));
        }
    }
    rig.wait_for(expected.len(), "delivered");
    let rewards = std::fs::read_to_string(rig.path("rewards")).unwrap();
    assert_eq!(sorted(rewards.lines().collect()), sorted(expected));
}

#[test]
fn an_exact_text_is_not_found_inside_another() {
    let receiver = Receiver::new(|_| Answer::Body(200, "INVALID TOKEN".into()));
    let more = "params = { u = '{username}' }\nexpect = 'OK'\nexpect_exact = true";
    let (code, output) =
        Rig::new().configure(&postback("srv", &receiver.url, more)).try_cli("test srv");
    assert!(code == 1 && output.contains("unexpected_reply"), "{output}");
}

#[test]
fn a_script_that_flushes_and_answers_late_rewards_once() {
    let mut rig = Rig::new();
    rig.write(
        "index.php",
        "<?php while (ob_get_level()) ob_end_flush(); echo ' '; flush(); sleep(3); echo 'OK';",
    );
    let (_php, url) = rig.php();
    let more = "params = { id = '{heart_id}' }\nexpect = 'OK'\nschedule = []\ntimeout = '30s'";
    rig.configure(&postback("srv", &url, more)).start();
    rig.publish([vote("h")]);
    wait_until("the result", || !rig.attempts().is_empty());
    assert_eq!(brief(&rig.attempts(), "attempt status"), ["1 delivered"]);
}

#[test]
fn a_name_in_the_url_changes_nothing_but_its_own_place() {
    let receiver = Receiver::always(200);
    let url = format!("{}/v/{{username}}/x?user={{username}}", receiver.url);
    let rig = Rig::running(&postback("srv", &url, "params = { a = '1' }"));
    rig.publish([vote_for("srv", "odd", "a/b?c#é @&")]);
    let name = "a%2Fb%3Fc%23%C3%A9%20%40%26";
    assert_eq!(receiver.wait_for(1)[0].target, format!("/v/{name}/x?user={name}&a=1"));
    rig.publish(["..", ".", "../admin", r"a\..\b"].map(|name| vote_for("srv", name, name)));
    rig.wait_for(4, "exhausted");
    assert_eq!(brief(&rig.deliveries()[1..], "reason"), ["rejected"; 4]);
    assert_eq!(receiver.count(), 1);
}

#[test]
fn a_new_value_that_only_looks_like_a_placeholder_is_refused() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    for (field, value) in [
        ("params", json!({"sign": "{md5(username+secret)}"})),
        ("params", json!({"x": "{data.x}"})),
        ("url", json!("http://127.0.0.1:1/?user={usernam}")),
        ("url", json!("http://{username}.invalid/")),
        ("hashes", json!({"sign": {"algorithm": "crc32", "of": "{username}"}})),
        ("hashes", json!({"username": {"algorithm": "md5", "of": "{secret}"}})),
        ("headers", json!({"Authorization": "Bearer {secret}"})),
        ("expect", json!("OK {username}")),
        ("player", json!("steam_id")),
        ("expect_status", json!([2000])),
    ] {
        let mut settings =
            json!({"protocol": "postback", "server_id": "s", "params": {"u": "{username}"}});
        settings[field] = value;
        let (status, reply) = rig.api("PUT", "endpoints/s", settings);
        assert_eq!((status, &reply["field"]), (400, &json!(field)), "{reply}");
    }
    let reward = json!({"protocol": "mmolove-reward", "server_id": "s", "url": "http://127.0.0.1:1/{username}"});
    assert_eq!(rig.api("PUT", "endpoints/s", reward).0, 400);
}

#[test]
fn in_a_config_file_it_is_a_warning() {
    let table = postback("srv", "https://play.example.com/", "params = { s = '{md5(username)}' }");
    let (code, output) = Rig::new().configure(&table).try_cli("check --quiet");
    assert!(code == 0 && output.contains("{md5(username)}, which is no placeholder"), "{output}");
}

#[test]
fn a_stored_one_may_be_repeated_with_a_warning() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let mut settings = json!({"protocol": "postback", "server_id": "srv", "url": receiver.url, "params": {"s": "x"}});
    rig.api("PUT", "endpoints/srv", settings.clone());
    rig.stop();
    settings["params"]["s"] = json!("{md5(username)}");
    let registry = rusqlite::Connection::open(rig.path("hookhop-endpoints.db")).unwrap();
    registry
        .execute("UPDATE endpoints SET settings = ?", [settings.to_string().into_bytes()])
        .unwrap();
    rig.start();
    rig.publish([vote("h")]);
    assert_eq!(receiver.wait_for(1)[0].target, "/?s=%7Bmd5%28username%29%7D");

    settings["timeout"] = json!("5s");
    let put = rig.api("PUT", "endpoints/srv", settings.clone()).1;
    let sync = rig.api("PUT", "endpoints", json!({"endpoints": {"srv": settings}})).1;
    for warning in [&put["warning"], &sync["warnings"][0]] {
        assert!(warning.as_str().unwrap().contains("no placeholder"), "{put} {sync}");
    }
    settings["params"]["s"] = json!("{sha1(username)}");
    assert_eq!(rig.api("PUT", "endpoints/srv", settings).0, 400);
}

#[test]
fn the_api_makes_a_secret_for_a_hash_and_takes_back_what_it_shows() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let hashes = json!({"sign": {"algorithm": "hmac-sha256", "of": "{username}"}});
    let settings = json!({"protocol": "postback", "server_id": "s", "hashes": hashes, "expect_status": [200, 302],
        "url": "http://127.0.0.1:1/v/{username}?sign={sign}&key=T0ken-123"});
    assert_eq!(rig.api("PUT", "endpoints/s", settings).1["secret"].as_str().unwrap().len(), 64);
    let shown = rig.api("GET", "endpoints/s", Value::Null).1;
    assert_eq!(shown["url"], "http://127.0.0.1:1/v/{username}?sign={sign}&key=***");
    assert_eq!((&shown["hashes"], &shown["expect_status"]), (&hashes, &json!([200, 302])));
    assert_eq!(rig.api("PUT", "endpoints/s", shown).0, 200);
}

#[test]
fn an_import_tells_the_new_keys_from_a_sites_own_columns() {
    let mut rig = Rig::new();
    rig.configure("");
    rig.write(
        "set.csv",
        "server_id,protocol,url,Address,players,format,player\n\
        a,votifier,votifier://a.example,a.example:25565,12,survival,{extra.steam_id}\n",
    );
    let (code, output) = rig.try_cli("endpoint import set.csv");
    assert!(code == 0 && output.contains("`address`") && output.contains("`steam_id`"), "{output}");
    assert_eq!(brief(&rig.json("endpoint show a"), "address player"), ["- {extra.steam_id}"]);
}

#[test]
fn a_redirect_to_https_is_not_taken_for_a_page_of_thanks() {
    let receiver = Receiver::new(|request| {
        Answer::with_header(
            302,
            &format!("Location: https://{}{}", request.headers["host"], request.target),
        )
    });
    let url = format!("{}/v/{{username}}?a={{username}}", receiver.url);
    let (_, output) =
        Rig::new().configure(&postback("srv", &url, "params = { b = '1' }")).try_cli("test srv");
    assert!(output.contains("redirect_to_https") && !output.contains("expect_status"), "{output}");
}

#[test]
fn a_success_whose_end_never_comes_is_in_doubt() {
    for reply in ["HTTP/1.1 200 OK\r\nDate", "HTTP/1.1 200 OK\r\nContent-Length: x\r\n\r\nwait"] {
        let receiver = Receiver::new(move |_| Answer::Raw(reply.into()));
        let more = "params = { u = '{username}' }\nexpect = 'OK'\ntimeout = '1s'";
        let rig = Rig::running(&postback("srv", &receiver.url, more));
        rig.publish([vote("h")]);
        wait_until("the result", || !rig.attempts().is_empty());
        assert_eq!(brief(&rig.attempts(), "reason"), ["in_doubt"], "{reply}");
    }
}
