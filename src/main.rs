//! hookhop delivers signed webhooks from RabbitMQ. `docs/architecture.md` is the code map.

#[cfg(not(target_os = "linux"))]
compile_error!("hookhop runs only on Linux; on another system, use docker-compose.yml");

mod action;
mod broker;
mod cli;
mod cluster;
mod config;
mod daemon;
mod delivery;
mod endpoint;
mod engine;
mod error;
mod event;
mod fault;
mod files;
mod manage;
mod mutex;
mod named;
mod progress;
mod protocol;
mod receiver;
mod registry;
mod replica;
mod secret;
#[cfg(test)]
mod simulation;
mod store;
mod text;
mod time;
mod transport;
mod web;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use error::ProblemKind;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    cli::Cli::parse().run().unwrap_or_else(|problem| {
        let priority = if daemon::logging::is_journal() { "<3>" } else { "" };
        let what = text::printable(&problem.what);
        let hint = text::printable(&problem.hint);
        let _ = writeln!(std::io::stderr(), "{priority}error: {what}\n{priority}hint: {hint}");
        ExitCode::from(match problem.kind {
            ProblemKind::Failure => 1,
            ProblemKind::Usage => 2,
            ProblemKind::Config => 78,
        })
    })
}
