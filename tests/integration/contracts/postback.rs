//! A vote as a GET or a form.

use crate::support::client::call;
use crate::support::*;

#[test]
fn php_reads_a_postback_unchanged_and_the_secret_is_masked_wherever_it_is_shown() {
    const NAME: &str = "Zoë & co=1+1 {secret}";
    const KEY: &str = "k3y~with *odd&=";
    let mut rig = Rig::new();
    rig.write("index.php", "<?php error_log(json_encode([$_GET, $_POST], JSON_UNESCAPED_UNICODE)); echo $_SERVER['REQUEST_URI'], ' thanks';");
    let address = format!("127.0.0.1:{}", free_port());
    let php = Process::start(
        command("php").args(["-S", &address]).current_dir(rig.path("")),
        rig.path("php.log"),
    );
    php.wait_for_line("started");
    let table = |name: &str, more: &str| {
        endpoint(
            name,
            "postback",
            &format!("http://{address}/"),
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
