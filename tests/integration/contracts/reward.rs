//! A vote in the two signed forms of a reward.

use crate::support::*;

#[test]
fn the_get_form_adds_to_the_urls_query() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&endpoint(
        "old",
        "mmolove-reward-get",
        &format!("{}/v?site=1", receiver.url),
        "server_id = 'srv'",
    ));
    rig.publish([vote_for("srv", "h", "Zoë &+")]);

    let request = receiver.wait_for(1).remove(0);
    let time = request.target.split(['&', '=']).nth(5).unwrap();
    let signature = hex::encode(receiver::mac(SECRET, &format!("Zoë &+|{time}")));
    assert_eq!(
        format!("{} {}", request.method, request.target),
        format!("GET /v?site=1&username=Zo%C3%AB%20%26%2B&ts={time}&sig={signature}")
    );
}

#[test]
fn the_php_and_python_examples_accept_a_vote_and_refuse_a_wrong_secret() {
    let mut rig = Rig::new();
    let [php_port, python_port] = [free_port(), free_port()];
    let mut php = command("php");
    php.args(["-S", &format!("127.0.0.1:{php_port}"), &format!("{ROOT}/examples/receiver.php")]);
    let mut python = command("python3");
    python.args([format!("{ROOT}/examples/receiver.py"), python_port.to_string()]);
    let mut endpoints = String::new();
    let mut servers = Vec::new();
    for (name, mut server, port) in [("php", php, php_port), ("python", python, python_port)] {
        servers.push(Process::start(server.env("VOTE_SECRET", SECRET), rig.path(name)));
        wait_until("the example to listen", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let url = format!("http://127.0.0.1:{port}/");
        endpoints += &(reward(name, &url, "schedule = []")
            + &reward(&format!("{name}-wrong"), &url, "schedule = []\nsecret = 'other'"));
    }
    rig.configure(&endpoints).start();
    let bonuses = r#"{"streak_day":7,"streak_milestone":true,"first_heart":false,"account_linked":true,"monthly_streak":2,"loyalty_level":0,"#;
    let vote = |server| vote_for(server, "h", "Zoë😊").replacen('{', bonuses, 1);
    rig.publish(["php", "php-wrong", "python", "python-wrong"].map(vote));
    rig.wait_for(2, "delivered");
    rig.wait_for(2, "exhausted");

    assert_eq!(
        sorted(brief(&rig.deliveries(), "endpoint status_code")),
        ["php 204", "php-wrong 401", "python 204", "python-wrong 401"]
    );
    for server in servers {
        assert_eq!(
            server.output().replace(", ", ",").matches(r#"reward ["Zoë😊","h",500]"#).count(),
            1
        );
    }
}
