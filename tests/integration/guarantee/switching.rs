//! Taking over a queue as `docs/queues.md` says, there and back, while votes keep coming.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::StreamExt;

use crate::support::broker::persistent;
use crate::support::*;

/// Rewards each vote and then acks it, until it has done so many. What it has not started goes back.
fn run_old_sender(rig: &Rig, rewarded: &Mutex<Vec<String>>, is_done: impl Fn() -> bool) {
    let client = rig.broker.second_client();
    let channel = client.channel();
    block_on(async {
        let mut votes = channel
            .basic_consume(
                rig.queue.as_str().into(),
                "old".into(),
                Default::default(),
                Default::default(),
            )
            .await
            .unwrap();
        while !tokio::task::block_in_place(&is_done) {
            let Ok(Some(Ok(message))) =
                tokio::time::timeout(Duration::from_millis(50), votes.next()).await
            else {
                continue;
            };
            let vote: Value = serde_json::from_slice(&message.data).unwrap();
            rewarded.lock().unwrap().push(vote["heart_id"].as_str().unwrap().into());
            message.ack(Default::default()).await.unwrap();
        }
        channel.close(200, "OK".into()).await.unwrap();
    });
}

#[test]
fn a_site_switches_there_and_back_and_each_vote_is_rewarded_once() {
    static REWARDED: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let rewards = || REWARDED.lock().unwrap().len();
    let receiver = Receiver::new(|request| {
        let succeeds = request.index % 4 > 0;
        REWARDED.lock().unwrap().extend(succeeds.then(|| request.id()));
        Answer::Status(if succeeds { 200 } else { 500 })
    });
    let endpoint =
        reward("srv", &receiver.url, &format!("schedule = [{}]", "'300ms', ".repeat(20)));
    let [mut live, mut trial] = [Rig::new(), Rig::new()];
    let queues = [live.queue.clone(), trial.queue.clone()];
    let published = AtomicUsize::new(0);
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) && published.load(SeqCst) < 100_000 {
                let first = published.fetch_add(10, SeqCst);
                for queue in &queues {
                    Broker::shared().publish(
                        queue,
                        (first..first + 10).map(|it| vote(&it.to_string())),
                        &persistent(),
                    );
                }
                std::thread::sleep(Duration::from_millis(30));
            }
        });
        let mut dry_run = trial.configure(&endpoint).command("run --dry-run");
        trial.launch(&mut dry_run);
        run_old_sender(&live, &REWARDED, || rewards() >= 200 && trial.count("skipped") > 0);
        trial.stop();
        assert_eq!(receiver.count(), 0);

        live.configure(&endpoint).start();
        receiver.wait_for(400);

        let config = std::fs::read_to_string(live.path("config.toml")).unwrap();
        live.write(
            "config.toml",
            config.replace(&format!("[[sources]]\nqueue = '{}'", live.queue), ""),
        );
        live.cli("reload");
        wait_until("the queue to have no consumer", || {
            live.broker.look(&live.queue).unwrap().1 == 0
        });
        is_over.store(true, SeqCst);
    });
    let total = published.load(SeqCst);
    run_old_sender(&live, &REWARDED, || rewards() >= total);
    wait_until("nothing unfinished", || live.json("status")[0]["oldest_unfinished_at"].is_null());
    live.stop();
    assert_eq!(
        sorted(REWARDED.lock().unwrap().clone()),
        sorted((0..total).map(|it| it.to_string()).collect())
    );
    assert_eq!(live.broker.depth(&live.queue), 0);
}

#[test]
fn a_dry_run_keeps_away_from_a_live_queue_a_real_log_and_the_prefix() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut live = Rig::running(&endpoint);
    live.publish([vote("real")]);
    live.wait_for(1, "delivered");

    let mut trial = Rig::new();
    let own_queue = std::mem::replace(&mut trial.queue, live.queue.clone());
    let (code, output) = trial.configure(&endpoint).try_cli("run --dry-run");
    assert!(code == 78 && output.contains("another consumer"), "{output}");

    trial.queue = own_queue;
    trial.prefix = live.prefix.clone();
    let mut dry_run = trial.configure(&endpoint).command("run --dry-run");
    trial.launch(&mut dry_run);
    trial.publish([vote("tried")]);
    trial.wait_for(1, "skipped");
    assert_eq!((brief(&trial.attempts(), "reason"), receiver.count()), (vec!["dry_run".into()], 1));
    assert_eq!(live.broker.look(&live.own("due")).unwrap().1, 1);
    for output in [trial.daemon().output(), trial.try_cli("check --connect").1] {
        assert!(output.contains("basic.get") && output.contains("management page"), "{output}");
    }
    trial.finish();
    assert!(trial.try_cli("run").1.contains("is a dry run's"));
    live.stop();
    assert!(live.try_cli("run --dry-run").1.contains("has real deliveries"));
}
