use std::process::ExitCode;

use strum::VariantArray;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::{or_dash, print_note, record, status};
use crate::audit::{self, Reader};
use crate::broker::{BrokerNodes, QueueLayout};
use crate::config::{Config, Secrets};
use crate::delivery::Status;
use crate::engine::overview::{self, Overview, Queue};
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    database: LogFile,
}

pub async fn run(args: Args, file: &ConfigFile) -> CommandResult {
    let config = args.database.db.is_none().then(|| file.load(Secrets::Skip)).transpose()?;
    let (path, BrokerView { queues, warnings }) = match &config {
        Some(config) => (config.audit.path.clone(), ask_broker(config).await),
        None => (args.database.path(file)?, BrokerView::default()),
    };
    let overview = match Reader::open(&path) {
        Err(audit::Error::Absent) if config.is_some() => {
            Overview::read(None, config.as_ref(), queues)
        }
        opened => opened.and_then(|reader| Overview::read(Some(&reader), config.as_ref(), queues)),
    };
    let overview = overview.map_err(|error| error.problem("read", &path))?;
    record(&Overview { warnings, ..overview }, args.json, as_text);
    Ok(ExitCode::SUCCESS)
}

#[derive(Default)]
struct BrokerView {
    queues: Vec<Queue>,
    warnings: Vec<String>,
}

async fn ask_broker(config: &Config) -> BrokerView {
    let connection = async { BrokerNodes::new(&config.broker)?.connect("status").await }.await;
    let connection =
        connection.inspect_err(|problem| print_note(format!("warning: {problem}"))).ok();
    let queues = overview::queues(connection.as_ref(), config, &QueueLayout::of(config)).await;
    let mut warnings = Vec::new();
    if let Some(connection) = connection {
        for source in &config.sources {
            let flaws = connection.source_flaws(&source.queue).await.unwrap_or_default();
            warnings.extend(flaws.iter().map(|flaw| flaw.problem(&source.queue).to_string()));
        }
        connection.close().await;
    }
    BrokerView { queues, warnings }
}

fn as_text(overview: &Overview) -> String {
    let mut lines = vec!["Deliveries".to_owned()];
    lines.extend(Status::VARIANTS.iter().map(|kind| {
        format!("  {} {:>10}", status(*kind), or_dash(overview.counts.get(<&str>::from(kind))))
    }));
    lines.extend(
        overview
            .oldest_unfinished_at
            .map(|at| format!("  the oldest unfinished one came at {}", at.0)),
    );
    lines.extend((!overview.queues.is_empty()).then(|| "\nQueues".into()));
    lines.extend(
        overview.queues.iter().map(|queue| {
            format!("  {:28} {:>10}", printable(&queue.name), or_dash(queue.messages))
        }),
    );
    lines.push(format!("\n{:26} {:20} {:>8}  Last result", "Endpoints", "State", "Failures"));
    for endpoint in &overview.endpoints {
        let record = &endpoint.record;
        let state = record
            .paused_by
            .map_or(endpoint.state.to_string(), |cause| format!("paused ({cause})"));
        let last = record.last_at.zip(record.last_status).map(|(at, last)| {
            format!("{} {:3} at {}", status(last), or_dash(record.last_status_code), at.0)
        });
        lines.push(format!(
            "  {:24} {state:20} {:>8}  {}",
            printable(&endpoint.name),
            record.consecutive_failures,
            or_dash(last)
        ));
    }
    lines.extend(overview.warnings.iter().map(|warning| format!("\nwarning: {warning}")));
    lines.join("\n")
}
