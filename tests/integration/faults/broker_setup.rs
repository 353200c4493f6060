//! Brokers as sites really set them up: with client certificates, limits and an old consumer.

use crate::support::pki::{Authority, Identity};
use crate::support::*;

#[test]
fn a_self_signed_broker_that_wants_a_client_certificate_lets_us_in_by_external() {
    let clients = Authority::new();
    let server = Identity::self_signed("localhost", true, 2100);
    let settings = "ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true\n\
        auth_mechanisms.1 = PLAIN\nauth_mechanisms.2 = EXTERNAL\nssl_cert_login_from = common_name";
    let broker = Broker::with_tls(&server, &clients, settings, "rabbitmq_auth_mechanism_ssl");
    let broker = Box::leak(Box::new(broker));
    broker.ctl(&["add_user", "sender", "unused"]);
    broker.ctl(&["set_permissions", "sender", ".*", ".*", ".*"]);

    let receiver = Receiver::failing_first(1);
    let endpoint = reward("srv", &receiver.url, "schedule = ['100ms']");
    let mut rig = Rig::on(broker, "classic");
    rig.write("server.pem", server.certificate.pem());
    rig.write("client.pem", clients.issue("sender", 2100).pem());
    rig.broker_table =
        format!("url = 'amqps://localhost:{}'\nca_file = 'server.pem'", broker.tls_port);
    let (code, output) = rig.configure(&endpoint).try_cli("check --connect");
    assert!(code == 1 && output.contains("client_cert_file"), "{output}");

    rig.broker_table += "\nclient_cert_file = 'client.pem'";
    rig.configure(&endpoint).start();
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    assert!(
        broker.ctl(&["list_connections", "user", "auth_mechanism"]).contains("sender\tEXTERNAL")
    );
    drop(rig);
    broker.kill();
}

#[test]
fn a_limit_of_the_vhost_or_the_user_is_named() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let name = rig.prefix.clone();
    broker.ctl(&["add_vhost", &name]);
    broker.ctl(&["add_user", &name, "pw"]);
    broker.ctl(&["set_permissions", "-p", &name, &name, ".*", ".*", ".*"]);
    rig.broker_table = format!("url = 'amqp://{name}:pw@{}/{name}'", broker.address());
    rig.source_table = "declare = true".into();
    rig.configure("");
    let of_vhost = ["set_vhost_limits", "-p", &name];
    let of_user = ["set_user_limits", &name];
    for (command, limits, hint) in [
        (&of_vhost[..], r#"{"max-connections":0}"#, "limit of connections"),
        (&of_vhost, r#"{"max-queues":2}"#, "limit of queues"),
        (&of_vhost, r#"{"max-queues":-1}"#, "consuming queue"),
        (&of_user, r#"{"max-channels":1}"#, "limit of channels"),
    ] {
        broker.ctl(&[command, &[limits]].concat());
        rig.launch(&mut rig.command("run"));
        rig.daemon().wait_for_line(hint);
        rig.kill();
    }
    broker.ctl(&["delete_vhost", &name]);
}

#[test]
fn an_exclusive_old_consumer_is_named_and_waited_for() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    let old_sender = rig.broker.second_client();
    let consumer = old_sender.consume_exclusively(&rig.queue);
    let (_, output) = rig.configure(&reward("srv", &receiver.url, "")).try_cli("check --connect");
    assert!(output.contains("stop the other consumer"), "{output}");
    rig.launch(&mut rig.command("run"));
    rig.daemon().wait_for_line("stop the other consumer");
    assert!(!rig.daemon().output().contains("password"));

    drop((consumer, old_sender));
    rig.wait_until_consuming();
    rig.publish([vote("h")]);
    receiver.wait_for(1);
}
