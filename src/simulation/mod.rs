//! Runs the real scheduler, pipeline, log and maintenance in virtual time, against a model broker
//! and model receivers. `scenario` makes a run from its seed, `world` is the model, and `invariants`
//! judges it as it goes. `run` has one daemon, and `two_machines` a cluster with a model of PostgreSQL.
//! `SIMULATION_SEEDS=1..1001` runs more seeds than the usual few.

mod broker;
mod clock;
mod cluster;
mod connection;
mod invariants;
mod member;
mod people;
mod postgres;
mod power;
mod rewards;
mod run;
mod scenario;
mod two_machines;
mod world;

use scenario::Scenario;

fn scenarios(usual_seeds: &[u64]) -> impl Iterator<Item = Scenario> {
    let range = |text: String| {
        let (first, end) = text.split_once("..").unwrap();
        (first.parse().unwrap()..end.parse().unwrap()).collect()
    };
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(usual_seeds.to_vec(), range);
    seeds.into_iter().inspect(|seed| println!("seed {seed}")).map(Scenario::new)
}

#[test]
fn every_invariant_holds_on_one_machine() {
    // In 53, a delivery joins the backlog of an endpoint that has been removed.
    scenarios(&[2, 3, 4, 5, 6, 7, 53]).for_each(run::run);
}

#[test]
fn every_invariant_holds_for_a_burst_that_is_interrupted() {
    Scenario::interrupted_bursts().for_each(run::run);
}

#[test]
fn every_invariant_holds_in_a_cluster() {
    // In 32, a backlog waits for a PostgreSQL that is down while its leader makes way.
    scenarios(&[1, 2, 7, 32]).for_each(two_machines::run);
}
