//! Runs the real scheduler, pipeline, log and maintenance in virtual time, against a model broker
//! and model receivers. `scenario` makes a run from its seed, `world` is the model, and
//! `invariants` judges it as it goes. `SIMULATION_SEEDS=1..1001` runs more seeds than the usual few.

mod broker;
mod clock;
mod invariants;
mod run;
mod scenario;
mod world;

use scenario::Scenario;

/// In 53, a delivery joins the backlog of an endpoint that has been removed.
const USUAL_SEEDS: [u64; 7] = [2, 3, 4, 5, 6, 7, 53];

#[test]
fn every_invariant_holds() {
    let range = |text: String| {
        let (first, end) = text.split_once("..").unwrap();
        (first.parse().unwrap()..end.parse().unwrap()).collect()
    };
    for seed in std::env::var("SIMULATION_SEEDS").map_or(USUAL_SEEDS.to_vec(), range) {
        println!("seed {seed}");
        run::run(Scenario::new(seed));
    }
}
