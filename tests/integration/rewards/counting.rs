//! Counts rewards at the game servers, while their hosts misbehave and the daemon is killed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::hosts::{Hosts, TROUBLES};
use crate::support::portal::{link, portal};
use crate::support::*;

const VOTES: usize = 5000;
const KILLS: usize = 20;
/// A name, a protocol and its keys. The first two get an id.
const SCRIPTS: [(&str, &str, &str); 5] = [
    ("signed", "mmolove-reward", ""),
    (
        "withid",
        "postback",
        "expect = 'OK'\nparams = { username = '{username}', key = '{secret}', heart_id = '{heart_id}' }",
    ),
    ("get", "mmolove-reward-get", ""),
    ("plain", "postback", "expect = 'OK'\nparams = { username = '{username}', key = '{secret}' }"),
    ("mute", "postback", "params = { username = '{username}', key = '{secret}' }"),
];

/// Each script on each host: its name, and its endpoint's table.
fn servers(url: &str) -> Vec<(String, String)> {
    let server = |trouble, (script, protocol, more)| {
        let name = format!("{trouble}-{script}");
        let keys = format!(
            "server_id = '{name}'\ntimeout = '2s'\nschedule = ['200ms', '500ms']\ncatch_up = '1d'\n{more}"
        );
        let table = endpoint(&name, protocol, &format!("{url}/{trouble}/{name}"), &keys);
        (name, table)
    };
    TROUBLES.iter().flat_map(|(trouble, _)| SCRIPTS.map(|script| server(trouble, script))).collect()
}

fn wait_until_all_have_ended(rig: &Rig) {
    wait_up_to(Duration::from_secs(240), "every vote to end", || {
        let sql =
            "SELECT (SELECT count(*) FROM deliveries WHERE status IN ('delivered', 'exhausted'))
            - (SELECT total(catch_ups_due) FROM endpoints)";
        (rig.database().query_row(sql, [], |row| row.get(0)) == Ok(VOTES as f64)).then_some(())
    });
}

/// Checks that nobody is paid twice or missed in silence. Returns how many missing rewards are
/// `owed`, `in_doubt` and `unconfirmed`, by host.
fn missing_rewards(rig: &Rig, hosts: &Hosts) -> BTreeMap<(String, String), usize> {
    let mut votes_of = HashMap::<String, Vec<String>>::new();
    for vote in rig.deliveries() {
        let end = match vote["reason"].as_str() {
            None => "paid",
            Some("attempts_used" | "expired") => "owed",
            Some(reason @ ("in_doubt" | "unconfirmed")) => reason,
            _ => panic!("{vote}"),
        };
        votes_of.entry(vote["username"].as_str().unwrap().into()).or_default().push(end.into());
    }
    let rewards = hosts.rewards();
    let mut missing = BTreeMap::new();
    for (player, mut ends) in votes_of {
        let paid = rewards.get(&player).copied().unwrap_or(0) as usize;
        assert!(paid <= ends.len(), "{player} is paid {paid} times for {ends:?}");
        // Of her two votes, the one that is more likely to have been paid counts as paid.
        ends.sort_by_key(|end| {
            ["paid", "unconfirmed", "in_doubt", "owed"].iter().position(|it| it == end)
        });
        for end in &ends[paid..] {
            assert_ne!(end, "paid", "{player} is paid {paid} times for {ends:?}");
            let host = player.split('-').next().unwrap();
            *missing.entry((end.clone(), host.into())).or_default() += 1;
        }
    }
    missing
}

#[test]
fn each_vote_is_rewarded_once_or_is_owed_or_is_listed() {
    let mut rig = Rig::new();
    let hosts = Hosts::start(&rig);
    let (names, tables): (Vec<_>, String) = servers(&hosts.url).into_iter().unzip();
    rig.configure(&format!("{tables}{ADMIN}{FOR_OWNERS}"));
    // Each player votes twice, which is what a cache needs to do harm.
    let vote = |number: usize| {
        let server = &names[number % names.len()];
        vote_for(server, &format!("v{number}"), &format!("{server}-{}", number % (VOTES / 2 + 20)))
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let share = VOTES / KILLS;
    for round in 0..KILLS {
        if round == KILLS / 2 {
            rig.write("expired", "");
        }
        rig.publish((round * share..(round + 1) * share).map(vote));
        let kill_at = hosts.total() + rng.usize(share / 10..share / 4);
        rig.launch(&mut rig.command("run"));
        wait_until("rewards", || hosts.total() >= kill_at);
        rig.kill();
    }
    rig.start();
    wait_until_all_have_ended(&rig);
    let missing = missing_rewards(&rig, &hosts);
    println!("{} rewards, and missing while the hosts misbehave: {missing:?}", hosts.total());
    for host in ["botcheck", "source", "parked", "key", "cache", "firewall", "tunnel"] {
        assert!(missing.contains_key(&("owed".into(), host.into())), "{host} owes nothing");
    }
    assert!(!rig.cli("log -n 0 --json").contains("hunter2"));

    rig.write("mended", "");
    for name in &names {
        let token = link(&rig, name, Value::Null);
        assert_eq!(portal(&rig, &token, "POST", "replay?only=owed", Value::Null).0, 200);
    }
    wait_until_all_have_ended(&rig);
    let missing = missing_rewards(&rig, &hosts);
    let in_doubt = rig.json("deliveries -n 0 --reason in_doubt").len();
    println!(
        "{} rewards, {in_doubt} votes in doubt, and missing at the end: {missing:?}",
        hosts.total()
    );
    assert!(missing.keys().all(|(end, _)| end != "owed"), "{missing:?}");
    assert!(in_doubt > KILLS);
}
