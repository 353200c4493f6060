use std::path::Path;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::{print_note, record};
use super::status_text::{self, Detail};
use crate::broker::{BrokerNodes, QueueLayout};
use crate::cluster;
use crate::config::{self, Config, Secrets};
use crate::manage::commands::{Request, ask_daemon};
use crate::manage::overview::{self, DaemonView, Overview};
use crate::store::{self, Reader};

#[derive(clap::Args)]
pub struct Args {
    /// List every endpoint and every queue
    #[arg(long)]
    all: bool,
    /// Print one JSON object, with every endpoint
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    database: LogFile,
}

pub async fn run(args: Args, file: &ConfigFile) -> CommandResult {
    let detail = if args.all || args.json { Detail::Everything } else { Detail::OneScreen };
    let overview = match &args.database.db {
        Some(path) => from_log(path, None)?,
        None => from_daemon_or_files(file, detail).await?,
    };
    record(&overview, args.json, |overview| status_text::render(overview, detail));
    Ok(ExitCode::SUCCESS)
}

async fn from_daemon_or_files(file: &ConfigFile, detail: Detail) -> CommandResult<Overview> {
    let path = config::likely_audit_path(&file.path()?);
    match ask_daemon(&path, Request::Status { max_endpoints: detail.max_endpoints() }).await {
        Ok(Some(overview)) => return Ok(overview),
        Err(refusal) => print_note(format!("warning: {}", refusal.problem)),
        Ok(None) => {}
    }
    match file.load(Secrets::Skip) {
        Ok(mut config) => {
            if let Err(problem) = crate::engine::add_registry(&mut config) {
                print_note(format!("warning: {problem}"));
            }
            let mut overview = from_log(&config.audit.path, Some(&config))?;
            ask_broker(&config, &mut overview).await;
            if config.cluster.is_some() {
                ask_cluster(&config, &mut overview.summary.daemon).await;
            }
            Ok(overview)
        }
        Err(problem) => {
            let mut overview = from_log(&path, None).map_err(|_| problem.clone())?;
            overview.summary.daemon.config_error = Some(problem.to_string());
            Ok(overview)
        }
    }
}

fn from_log(path: &Path, config: Option<&Config>) -> CommandResult<Overview> {
    let overview = match Reader::open(path) {
        Err(store::Error::Absent) if config.is_some() => Overview::read(None, config),
        opened => opened.and_then(|reader| {
            let mut overview = Overview::read(Some(&reader), config)?;
            overview.count_owed(&reader, config).map(|()| overview)
        }),
    };
    let mut overview = overview.map_err(|error| error.problem("read", path))?;
    overview.summary.daemon.running = store::has_daemon(path);
    Ok(overview)
}

async fn ask_broker(config: &Config, overview: &mut Overview) {
    let connection = async { BrokerNodes::new(&config.broker)?.connect("status").await }.await;
    let connection =
        connection.inspect_err(|problem| print_note(format!("warning: {problem}"))).ok();
    overview.summary.queues =
        overview::queues(connection.as_ref(), config, &QueueLayout::of(config)).await;
    let Some(connection) = connection else { return };
    for source in &config.sources {
        let flaws = connection.source_flaws(&source.queue).await.unwrap_or_default();
        let warnings = flaws.iter().map(|flaw| flaw.problem(&source.queue).to_string());
        overview.summary.daemon.warnings.extend(warnings);
    }
    connection.close().await;
}

async fn ask_cluster(config: &Config, daemon: &mut DaemonView) {
    match cluster::look(config).await {
        Ok(seen) => {
            daemon.cluster.leader = seen.members.leader;
            daemon.cluster.standbys = seen.members.standbys;
            daemon.warnings.extend(seen.members.warnings);
        }
        Err(problem) => print_note(format!("warning: {problem}")),
    }
}
