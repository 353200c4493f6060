//! Runs hookhop and a bare relay in turns against one broker. Start it with `scripts/bench`.

mod claims;
mod cluster;
mod drain;
mod full_log;
mod hosts;
mod internet;
mod large;
mod latency;
mod machine;
mod nginx;
mod no_id;
mod paused;
mod registry;
mod relay;
mod report;
mod resolver;
mod samples;
#[allow(dead_code, unused_imports, reason = "some of it is for the tests")]
#[path = "../../tests/integration/support/mod.rs"]
mod support;

use clap::Parser;

use drain::{Comparison, Drain, Target};
use report::Report;

/// The relay gets the same allocator as hookhop.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DRAINS: [Drain; 8] = [
    Drain::new("classic", 50_000),
    Drain { queue_kind: "quorum", ..Drain::new("quorum", 50_000) },
    Drain { target: Target::Tls, ..Drain::new("tls", 50_000) },
    Drain { endpoints: 64, relays_open_requests: 64, ..Drain::new("many", 50_000) },
    Drain {
        target: Target::ColdTls,
        endpoints: 2000,
        relays_open_requests: 64,
        ..Drain::new("cold-tls", 20_000)
    },
    Drain {
        endpoints: 20_000,
        comparison: Comparison::Baseline { votes: 100_000, endpoints: 2000 },
        ..Drain::new("endpoints", 100_000)
    },
    Drain {
        in_cluster: true,
        comparison: Comparison::Baseline { votes: 50_000, endpoints: 1 },
        ..Drain::new("cluster", 50_000)
    },
    Drain {
        comparison: Comparison::Baseline { votes: 50_000, endpoints: 1 },
        ..Drain::new("500k", 500_000)
    },
];

type Scenario = (&'static str, fn(&internet::Load, &mut Report));
const OTHERS: [Scenario; 11] = [
    ("registry", |_, report| registry::run(report)),
    ("queries", |_, report| full_log::time_queries(report)),
    ("support", |_, report| full_log::time_support_desk(report)),
    ("internet", internet::internet),
    ("cluster-internet", internet::in_cluster),
    ("fill", |_, report| cluster::fill(report)),
    ("names", internet::names),
    ("no-id", |_, report| no_id::run(report)),
    ("paused", |_, report| paused::run(report)),
    ("claims", |_, report| claims::run(report)),
    ("large", |_, report| large::run(report)),
];

#[derive(Parser)]
struct Args {
    /// As named in docs/performance.md [default: all]
    scenarios: Vec<String>,
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    #[command(flatten)]
    load: internet::Load,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    if let Ok(settings) = std::env::var(relay::SETTINGS) {
        return relay::run(&settings);
    }
    let args = Args::parse();
    let known: Vec<_> =
        DRAINS.iter().map(|drain| drain.name).chain(OTHERS.map(|(name, _)| name)).collect();
    assert!(
        args.scenarios.iter().all(|name| known.contains(&name.as_str())),
        "the scenarios are {known:?}"
    );
    let is_chosen = |name: &str| {
        args.scenarios.is_empty() || args.scenarios.iter().any(|chosen| chosen == name)
    };
    let mut report = Report::default();
    for round in 0..args.rounds {
        DRAINS
            .iter()
            .filter(|drain| is_chosen(drain.name))
            .for_each(|drain| drain.run(round, args.load.beside.as_deref(), &mut report));
        OTHERS
            .iter()
            .filter(|(name, _)| is_chosen(name))
            .for_each(|(_, run)| run(&args.load, &mut report));
    }
    report.print();
}
