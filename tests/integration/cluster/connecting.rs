//! The URLs, poolers and roles that people have, and what `check --connect` says of them.

use crate::support::cable::Cable;
use crate::support::cluster::Pair;
use crate::support::pgbouncer::PgBouncer;
use crate::support::pki::Authority;
use crate::support::postgres::{PASSWORD, Postgres};
use crate::support::*;

#[track_caller]
fn check_fails_with(rig: &Rig, words: &str) -> String {
    let (code, output) = rig.try_cli("check --connect -q");
    assert!(code != 0 && output.contains(words) && !output.contains(PASSWORD), "{output}");
    output
}

#[test]
fn of_several_hosts_it_finds_the_one_that_takes_writes() {
    let [database, read_only] = [(); 2].map(|()| Postgres::shared().new_database());
    let hanging = Cable::to(database.server.address());
    hanging.cut();
    let hosts =
        format!("{},127.0.0.1:{},{}", hanging.address, free_port(), database.server.address());
    let mut rig = Rig::new();
    rig.join("a", &database.url.replace(database.server.address(), &hosts), "").start();
    rig.stop();

    read_only.query(&format!(
        "ALTER DATABASE {} SET default_transaction_read_only = on",
        read_only.name
    ));
    let (code, output) = rig.join("a", &read_only.url, "").try_cli("check --connect");
    assert!(code == 1 && output.contains("does not allow writes"), "{output}");
}

#[test]
fn tls_is_verified_when_it_is_required() {
    let authority = Authority::new();
    let server = Postgres::start(Some(&authority.issue("localhost", 2100)));
    let database = server.new_database();
    let url = database.url.replace("127.0.0.1", "localhost") + "?sslmode=require";
    let mut rig = Rig::new();
    rig.write("ca.pem", authority.pem());
    let plain = Postgres::shared().new_database().url;
    rig.write("other.pem", Authority::new().pem());
    let by_address = format!("{}?sslmode=verify-ca", database.url);
    let name_ca = "hint: name the server's CA in cluster.ca_file";
    for (url, ca_file, hint) in [
        (&url, "", name_ca),
        (&database.url, "ca_file = 'ca.pem'", "or write sslmode=verify-ca"),
        (&by_address, "", name_ca),
        (&by_address, "ca_file = 'other.pem'", name_ca),
        (&plain, "ca_file = 'ca.pem'", "hint: turn its TLS on"),
    ] {
        let (code, output) = rig.join("a", url, ca_file).try_cli("check --connect");
        assert!(code == 1 && output.contains(hint), "{output}");
    }
    rig.join("a", &database.url, "").cli("check --connect");
    rig.join("a", &by_address, "ca_file = 'ca.pem'").cli("check --connect");
    rig.join("a", &url, "ca_file = 'ca.pem'").start();
    let uses_tls = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'hookhop'";
    assert_eq!(database.query(uses_tls), "t");
    rig.stop();
    server.stop();
}

#[test]
fn a_part_of_the_url_that_only_psql_takes_is_named_with_what_to_write() {
    let database = Postgres::shared().new_database();
    let (address, folder) = (database.server.address(), database.server.socket_folder());
    let (host, port) = address.split_once(':').unwrap();
    let at = |place: &str| database.url.replace(address, place);
    let mut rig = Rig::new();
    for (url, part, hint) in [
        (
            format!("{}?sslrootcert=ca.pem", at(address)),
            "sslrootcert",
            "name that file in cluster.ca_file",
        ),
        (format!("{}?host={folder}", at("")), "host", "%2F"),
        (format!("{}?host={folder}", at(address)), "host", "%2F"),
        (format!("{}?port={port}", at(host)), "port", "HOST:PORT"),
    ] {
        let output = check_fails_with(rig.join("a", &url, ""), &format!("cannot have `{part}=`"));
        assert!(output.contains(hint), "{output}");
    }
    rig.join("a", &at(&format!("{}:{port}", folder.replace('/', "%2F"))), "")
        .cli("check --connect");
}

#[test]
fn a_silent_first_address_does_not_hide_the_second() {
    let database = Postgres::shared().new_database();
    let address = database.server.address().replace("127.0.0.1", "127.0.0.2");
    let _silent = std::net::TcpListener::bind(address).unwrap();
    let mut rig = Rig::new();
    rig.write("hosts", "127.0.0.2 two.test\n127.0.0.1 two.test\n");
    rig.join("a", &database.url.replace("127.0.0.1", "two.test"), "");
    let hosts = [("LD_PRELOAD", "libnss_wrapper.so"), ("NSS_WRAPPER_HOSTS", "hosts")];
    run(rig.command("check --connect").envs(hosts));
}

#[test]
fn the_check_fails_in_the_servers_words_where_a_leader_would() {
    let database = Postgres::shared().new_database();
    let mut rig = Rig::new();
    rig.join("a", &database.url, "").cli("check --connect");
    assert_eq!(database.dump(), "", "the check has left tables");
    database
        .query("ALTER SCHEMA public OWNER TO postgres; REVOKE CREATE ON SCHEMA public FROM public");
    check_fails_with(&rig, "permission denied for schema public");

    database.query("GRANT CREATE ON SCHEMA public TO hookhop");
    rig.start();
    rig.stop();
    database.query("REVOKE DELETE ON hookhop_log_offers FROM hookhop");
    check_fails_with(&rig, "permission denied for table hookhop_log_offers");

    database.query(
        "GRANT DELETE ON hookhop_log_offers TO hookhop; CREATE PUBLICATION everything FOR ALL TABLES;
         ALTER TABLE hookhop_log_offers REPLICA IDENTITY NOTHING",
    );
    let output = check_fails_with(&rig, "set REPLICA IDENTITY using ALTER TABLE");
    assert!(!output.contains("check that PostgreSQL runs"), "{output}");
}

#[test]
fn the_check_fails_for_files_that_a_daemon_could_not_use() {
    let Pair { a, database, .. } = &Pair::running("");
    let mut stranger = Rig::running(ADMIN);
    stranger.publish(votes(1));
    stranger.wait_for(1, "skipped");
    stranger.stop();
    let mut other = a.twin();
    stranger.cli(&format!("backup {}", other.path("hookhop.db").display()));
    check_fails_with(other.join("c", &database.url, ""), "belongs to another history");

    other.delete_files();
    let empty = Postgres::shared().new_database();
    check_fails_with(
        other.join("c", &empty.url, ""),
        "this log is empty though another has held it",
    );
}

#[test]
fn a_pooler_in_transaction_mode_is_named_and_keeps_nothing_of_ours() {
    let database = Postgres::shared().new_database();
    let mut rig = Rig::new();
    let pooler = PgBouncer::start(&rig, &database, "transaction");
    let left_behind =
        "SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name'
        UNION ALL SELECT statement FROM pg_prepared_statements";
    rig.join("a", &pooler.url, "");
    for command in ["check --connect", "run"] {
        let (code, output) = rig.try_cli(command);
        assert!(code != 0 && output.contains("a pooler in transaction mode"), "{output}");
        assert_eq!(pooler.query(left_behind), "");
    }
}

#[test]
fn a_pooler_in_session_mode_works() {
    let receiver = Receiver::always(200);
    let database = Postgres::shared().new_database();
    let mut rig = Rig::new();
    let pooler = PgBouncer::start(&rig, &database, "session");
    rig.join("a", &pooler.url, &reward("srv", &receiver.url, "")).cli("check --connect");
    rig.start();
    rig.publish(votes(2));
    wait_until("the copies", || pooler.query("SELECT count(*) FROM attempt_log") == "2");
}

/// `transaction_timeout` is there from PostgreSQL 17 on.
#[test]
fn the_roles_timeouts_do_not_cut_an_upload_short() {
    let database = Postgres::shared().new_database();
    let mut rig = Rig::new();
    rig.join("a", &database.url, "").start();
    rig.stop();
    database.query(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1.5); RETURN NULL; END';
         CREATE TRIGGER slow AFTER INSERT ON hookhop_registry_key_check EXECUTE FUNCTION slow();
         DELETE FROM hookhop_clusters;
         DO $$ DECLARE name text; BEGIN
             FOR name IN SELECT s.name FROM pg_settings s WHERE s.name IN ('statement_timeout', 'transaction_timeout') LOOP
                 EXECUTE format('ALTER ROLE hookhop IN DATABASE %I SET %I = 1000', current_database(), name);
             END LOOP;
         END $$",
    );
    rig.start();
    assert_eq!(database.query("SELECT history IS NOT NULL FROM hookhop_clusters"), "t");
}
