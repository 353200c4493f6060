//! Runs the real scheduler, pipeline, log and maintenance in virtual time, against a model broker
//! and model receivers. `scenario` makes a run from its seed, `world` is the model, and
//! `invariants` judges it as it goes. `SIMULATION_SEEDS=1..1001` runs more seeds than the usual few.

mod broker;
mod invariants;
mod run;
mod scenario;
mod world;

use scenario::Scenario;

#[test]
fn every_invariant_holds() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or_else(|_| "1..7".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        run::run(Scenario::new(seed));
    }
}
