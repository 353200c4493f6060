//! `docs/going-live.md` and `examples/site.php`, as they are written.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::rig::HOOKHOP;
use crate::support::site::blocks;
use crate::support::*;

const SERVERS: usize = 3000;

fn has_bad_url(server: usize) -> bool {
    server % 250 == 3
}

fn is_unverified(server: usize) -> bool {
    server % 200 == 2
}

fn is_down(server: usize) -> bool {
    server % 50 == 1
}

/// The guide's machine, in a folder, with queues of its own.
struct Machine {
    rig: Rig,
    old_queue: String,
    servers: Receiver,
    all_are_up: Arc<AtomicBool>,
    /// How many requests had come when all went up.
    failed_until: usize,
    rounds: usize,
    has_started: bool,
}

impl Machine {
    fn new() -> Self {
        let mut rig = Rig::new();
        rig.configure("");
        let old_queue = rig.own("old");
        rig.broker.declare(&old_queue, "classic");
        let all_are_up = Arc::new(AtomicBool::new(false));
        let are_up = all_are_up.clone();
        let servers = Receiver::new(move |request| {
            let server = request.target[1..].parse().unwrap();
            assert!(request.is_signed_with(&format!("secret-{server}")));
            assert_eq!(request.headers["user-agent"], "ExampleList/2");
            Answer::Status(if is_down(server) && !are_up.load(SeqCst) { 503 } else { 200 })
        });
        let site = std::fs::read_to_string(format!("{ROOT}/examples/site.php")).unwrap();
        let site = site.replace("'votes-hookhop'", &format!("'{}'", rig.queue));
        rig.write("site.php", site.replace("'votes'", &format!("'{old_queue}'")));
        std::fs::create_dir(rig.path("secrets")).unwrap();
        std::fs::create_dir(rig.path("bin")).unwrap();
        rig.write("bin/hookhop", format!("#!/bin/sh\nexec '{}' \"$@\"\n", *HOOKHOP));
        std::fs::set_permissions(rig.path("bin/hookhop"), PermissionsExt::from_mode(0o755))
            .unwrap();
        let failed_until = usize::MAX;
        Self { rig, old_queue, servers, all_are_up, failed_until, rounds: 0, has_started: false }
    }

    fn in_folder(&self, text: &str) -> String {
        let folder = self.rig.path("");
        let text = ["/etc/hookhop/", "/var/lib/hookhop/"]
            .iter()
            .fold(text.to_owned(), |text, path| text.replace(path, folder.to_str().unwrap()));
        text.replace("votes-hookhop", &self.rig.queue)
    }

    fn prepare(&self, program: &mut std::process::Command) {
        program.current_dir(self.rig.path("")).env("SITE_DB", "sqlite:site.db").envs([
            ("HOOKHOP_BROKER__URL", self.rig.broker.url.as_str()),
            ("HOOKHOP_BROKER__PREFIX", &self.rig.prefix),
            ("HOOKHOP_ADMIN__LISTEN", "127.0.0.1:0"),
            ("HOOKHOP_REGISTRY__ALLOW_NETWORKS", "127.0.0.1/32"),
        ]);
    }

    fn start(&mut self) {
        let mut daemon = self.rig.command("run");
        self.prepare(&mut daemon);
        self.rig.launch(&mut daemon);
        self.rig.wait_until_consuming();
        self.has_started = true;
    }

    fn shell(&self, script: &str) -> String {
        let mut bash = command("bash");
        self.prepare(&mut bash);
        if self.has_started {
            let token = std::fs::read_to_string(self.rig.path("secrets/site-token")).unwrap();
            bash.env("HOOKHOP_URL", self.rig.admin()).env("HOOKHOP_TOKEN", token.trim());
        }
        run(bash.args(["-ec", &format!("exec 2>&1; PATH=$PWD/bin:$PATH\n{script}")]))
    }

    /// Runs a section's commands. The test itself plays systemd and `rabbitmqctl`.
    fn follow(&mut self, heading: &str) -> String {
        let mut output = String::new();
        let mut script = String::new();
        for line in self.in_folder(&blocks(heading, "sh")).lines() {
            if !line.starts_with("systemctl") && !line.starts_with("rabbitmqctl") {
                script += &format!("{line}\n");
                continue;
            }
            output += &self.shell(&std::mem::take(&mut script));
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["systemctl", "enable", "--now", "hookhop"] => self.start(),
                ["systemctl", "stop", "hookhop"] => {
                    self.rig.kill();
                    self.has_started = false;
                }
                ["rabbitmqctl", "purge_queue", queue, ..] => {
                    wait_until("the consumer to go", || {
                        self.rig.broker.look(queue).unwrap().1 == 0
                    });
                    self.rig.broker.purge(queue);
                }
                _ => panic!("{line}"),
            }
        }
        output + &self.shell(&script)
    }

    fn sql(&self, statements: &str) {
        self.rig.site_database().execute_batch(statements).unwrap();
    }

    fn count(&self, condition: &str) -> usize {
        let select = format!("SELECT count(*) FROM votes WHERE {condition}");
        self.rig.site_database().query_row(&select, [], |row| row.get::<_, u32>(0)).unwrap()
            as usize
    }

    /// One for each server.
    fn cast_votes(&mut self) {
        self.rounds += 1;
        self.sql(&format!(
            "INSERT INTO votes (id, server_id, username, voted_at)
             SELECT '{0}-' || id, id, 'Zoë', unixepoch() + {0} FROM servers",
            self.rounds
        ));
    }

    fn feed_until_each_has_a_result(&self) {
        wait_until("each vote's result in the site's table", || {
            self.shell("php site.php feed");
            self.count("sender = 'hookhop' AND status IS NULL") == 0
        });
    }

    fn times_each_vote_has_arrived(&self) -> BTreeMap<String, usize> {
        let has_failed = |request: &Request| {
            is_down(request.target[1..].parse().unwrap()) && request.index < self.failed_until
        };
        let requests = self.servers.requests().into_iter();
        let of_hookhop =
            requests.filter(|it| !has_failed(it) && it.json()["event"] == "heart.counted");
        let of_old_sender =
            std::iter::from_fn(|| self.rig.broker.take(&self.old_queue)).map(|it| {
                serde_json::from_slice::<Value>(&it).unwrap()["heart_id"]
                    .as_str()
                    .unwrap()
                    .to_owned()
            });
        let mut times = BTreeMap::new();
        for id in of_hookhop.map(|request| request.id()).chain(of_old_sender) {
            *times.entry(id).or_default() += 1;
        }
        times
    }
}

#[test]
fn each_vote_reaches_its_server_from_one_sender_through_the_move_and_the_way_back() {
    let mut site = Machine::new();
    site.rig.make_site_tables();
    let rows = (1..=SERVERS).map(|id| {
        let url = match id {
            _ if !has_bad_url(id) => format!("{}/{id}", site.servers.url),
            3 => "http://10.0.0.1/vote.php".into(),
            _ => "my server".into(),
        };
        let verified = if is_unverified(id) { "NULL" } else { "1" };
        format!("({id}, '{url}', 'secret-{id}', {verified})")
    });
    site.sql(&format!("INSERT INTO servers VALUES {}", rows.collect::<Vec<_>>().join(", ")));
    site.follow("1.");
    site.rig.write("config.toml", site.in_folder(&blocks("2.", "toml")));
    site.follow("2.");
    let imported = site.follow("3.");
    assert!(
        imported.contains("2988 created, 0 updated, 0 removed, 0 unchanged, 12 skipped"),
        "{imported}"
    );
    let synced = site.follow("4.");
    assert!(synced.starts_with("ok\n") && synced.ends_with(" 0 removed, 12 invalid\n"), "{synced}");

    site.cast_votes();
    site.follow("5.");
    site.feed_until_each_has_a_result();
    assert_eq!(site.count("sender = 'hookhop'"), SERVERS / 20);
    let chip = r#"{"chip":"ok","username":"Zo\u00eb","status_code":200,"tries":1}"#;
    assert_eq!(site.follow("6.").trim(), chip);
    assert_eq!(site.count("diagnosis = 'not_verified'"), SERVERS / 200);

    // An owner mends a row, and the site verifies a server. Their kept votes then go out.
    site.sql(&format!(
        "UPDATE servers SET callback_url = '{}/3' WHERE id = 3; UPDATE servers SET is_verified = 1 WHERE id = 2",
        site.servers.url
    ));
    site.shell("php site.php save 3; php site.php save 2");
    wait_until("the kept votes", || {
        site.shell("php site.php feed");
        site.count("server_id IN (2, 3) AND status = 'delivered'") == 2
    });

    // A vote that was kept is published again, and now has an endpoint.
    let url = &site.servers.url;
    site.shell(&format!("hookhop endpoint set 503 protocol=mmolove-reward server_id=503 verified=true url={url}/503 secret=secret-503"));
    site.sql("UPDATE votes SET is_published = 0 WHERE server_id = 503");

    site.cast_votes();
    site.follow("7.");
    site.feed_until_each_has_a_result();
    // Some votes wait for a retry, some in a backlog, and some in the queue. Some results are not fed yet.
    site.shell("hookhop pause 7");
    site.cast_votes();
    site.shell("php site.php publish");
    site.rig.wait_for_depth(&site.rig.queue, 0);
    wait_until("the third round", || {
        site.rig.count("sending") == 0
            && site.rig.count("pending") == 1
            && site.rig.deliveries().len() > 2 * SERVERS + SERVERS / 20
    });
    site.rig.stop();
    site.has_started = false;
    site.cast_votes();
    site.shell("php site.php publish");
    site.cast_votes();
    // A first try is cut short.
    let steps = site.in_folder(&blocks("The way back", "sh"));
    let cancels = steps.split_once("stop hookhop").unwrap().1.split_once("rabbitmqctl").unwrap().0;
    let refused = site.shell(&format!("{cancels}php site.php take-back || true"));
    assert!(refused.contains("hookhop could still send votes"), "{refused}");
    let taken_back = site.follow("The way back");
    assert!(taken_back.contains("took back 3"), "{taken_back}");

    // A later start, with every server well, sends nothing that the old sender has.
    site.failed_until = site.servers.count();
    site.all_are_up.store(true, SeqCst);
    site.start();
    site.shell("hookhop resume 7; php site.php test 1; php site.php save 202");
    site.sql(
        "INSERT INTO votes (id, server_id, username, sender) VALUES ('last', 1, 'Al', 'hookhop')",
    );
    site.shell("php site.php publish");
    site.feed_until_each_has_a_result();
    site.rig.finish();

    let times = site.times_each_vote_has_arrived();
    let repeated: Vec<_> = times.iter().filter(|(_, times)| **times > 1).collect();
    assert!(repeated.is_empty(), "{repeated:?}");
    assert_eq!(times.len(), site.count("true"));
    assert_eq!(times.len(), 5 * SERVERS + 1);
    site.rig.broker.delete(&site.old_queue);
}

#[test]
fn the_examples_table_stays_the_source_of_each_url_and_secret() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.make_site_tables();
    let sql = |statement: &str| rig.site_database().execute_batch(statement).unwrap();
    let url = &receiver.url;
    sql(&format!(
        "INSERT INTO servers VALUES (1, '{url}', NULL, 1), (2, '{url}', 's', 1), (3, x'ff', 's', 1)"
    ));
    rig.publish([vote_for("1", "has no secret", "Al"), vote_for("2", "lost its Save", "Al")]);
    rig.wait_for(2, "skipped");
    assert!(rig.site("sync").ends_with("2 created, 0 updated, 0 removed, 1 invalid\n"));
    assert_eq!(receiver.wait_for(1)[0].id(), "lost its Save");

    let secret = rig.site("rotate 1");
    assert!(receiver.wait_for(2)[1].is_signed_with(secret.trim()));
    sql("UPDATE servers SET callback_url = NULL WHERE id = 2");
    assert!(rig.site("sync").ends_with("0 created, 1 updated, 0 removed, 1 invalid\n"));
    assert!(rig.json("endpoint show 2")[0]["url"].is_null());
    assert!(rig.site("test 1") == "ok\n" && rig.site("link 1").contains('#'));
}
