use std::process::ExitCode;
use std::sync::Arc;

use super::args::{CommandResult, ConfigFile};
use super::config_text;
use super::output::{count, print_line, print_note, screen_width};
use crate::broker::{self, BrokerNodes, Connection, PrefixLock, QueueLayout, SourceFlaw};
use crate::cluster::{self, ClusterStatus, Founding, PostgresHosts, Seen};
use crate::config::{Config, Secrets};
use crate::daemon::why_log_is_unfit;
use crate::endpoint::DefinedIn;
use crate::engine::Settings;
use crate::error::Problem;
use crate::manage::overview::ClusterView;
use crate::store::{self, Reader};
use crate::text::printable;
use crate::transport::certificate::Role;

/// On a terminal, more than these are only counted.
const MAX_ENDPOINTS_SHOWN: usize = 3;
const MAX_WARNINGS_SHOWN: usize = 6;

#[derive(clap::Args)]
pub struct Args {
    /// Also try the broker, the queues, the audit log and a cluster's PostgreSQL
    #[arg(long)]
    connect: bool,
    /// Print only warnings and errors
    #[arg(long, short)]
    quiet: bool,
}

/// Says what is well at once, and keeps the warnings for the end.
struct Findings {
    quiet: bool,
    warnings: Vec<String>,
    /// A cluster's leader is a consumer that is meant to be there.
    has_leader: bool,
}

impl Findings {
    fn note(&self, line: String) {
        if !self.quiet {
            print_note(line);
        }
    }

    fn print_warnings(&self) {
        let shown =
            if screen_width().is_some() && !self.quiet { MAX_WARNINGS_SHOWN } else { usize::MAX };
        let hidden = self.warnings.len().saturating_sub(shown);
        // Those about single endpoints come first, and matter least.
        self.warnings
            .iter()
            .skip(hidden)
            .for_each(|warning| print_note(format!("warning: {warning}")));
        if hidden > 0 {
            print_note(format!("and {hidden} more; `hookhop check --quiet` lists all warnings"));
        }
    }
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let Settings { config, http, .. } = Settings::new(config.load(Secrets::Read)?)?;
    let nodes = BrokerNodes::new(&config.broker)?;
    let cluster = config.cluster.as_ref().map(ClusterStatus::new).transpose()?;
    if cluster.is_some() {
        PostgresHosts::new(&config)?;
    }
    let mut findings =
        Findings { quiet: args.quiet, warnings: config.warnings.clone(), has_leader: false };
    if !args.quiet {
        print_config(&config);
    }
    for certificate in &http.tls.shared_certificates {
        let trust = match certificate.role {
            Role::Authority => "is a CA, and can sign for any endpoint's host",
            Role::Server | Role::ServerMarkedAsAuthority => "is trusted only as itself",
        };
        findings.note(format!("delivery.ca_file: {:?} {trust}", certificate.subject));
    }
    findings.note(format!("ok: {} is valid", config.path.display()));
    let mut outcome = Ok(());
    if args.connect {
        outcome = async {
            try_log(&config, &findings)?;
            let founding = match &cluster {
                Some(cluster) => try_cluster(&config, cluster, &mut findings).await?,
                None => Founding::Done,
            };
            try_broker(&config, &nodes, founding, &mut findings).await
        }
        .await;
    }
    findings.print_warnings();
    outcome.map(|()| ExitCode::SUCCESS)
}

fn print_config(config: &Config) {
    let mut endpoints = config.endpoints.in_order();
    endpoints.retain(|endpoint| endpoint.source == DefinedIn::File);
    let of_api = config.endpoints.count() - endpoints.len();
    if of_api > 0 {
        print_line(format!("# The registry has {} more: `hookhop endpoint list`", of_api));
    }
    if screen_width().is_some() && endpoints.len() > MAX_ENDPOINTS_SHOWN {
        print_line(format!(
            "{} and {}; `hookhop check | less` prints the whole config",
            count(config.sources.len(), "source", "sources"),
            count(endpoints.len(), "endpoint", "endpoints")
        ));
        return;
    }
    config_text::print_tables(config);
    endpoints.iter().for_each(|endpoint| config_text::print_endpoint(endpoint));
}

fn try_log(config: &Config, findings: &Findings) -> CommandResult<()> {
    let path = &config.audit.path;
    let state = match Reader::open(path) {
        Ok(_) | Err(store::Error::Older) => "can be written",
        Err(store::Error::Absent) => "can be created",
        Err(error) => return Err(error.problem("read", path)),
    };
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.clone());
    for existing in
        absolute.ancestors().filter(|path| path.exists()).take(if path.exists() { 2 } else { 1 })
    {
        rustix::fs::access(existing, rustix::fs::Access::WRITE_OK)
            .map_err(|errno| store::Error::Io(errno.into()).problem("write", path))?;
    }
    findings.note(format!("ok: the audit log {} {state}", path.display()));
    Ok(())
}

async fn try_cluster(
    config: &Config,
    own: &ClusterStatus,
    findings: &mut Findings,
) -> CommandResult<Founding> {
    let founding = cluster::check(config, own).await?;
    let Seen { members, address } = cluster::look(config).await?;
    findings
        .note(format!("ok: connected to PostgreSQL at {address}, and it takes hookhop's writes"));
    findings.has_leader = members.leader.is_some();
    findings.note(if founding == Founding::Done {
        let view = ClusterView { role: None, leader: members.leader, standbys: members.standbys };
        format!("ok: the registry's key is the cluster's: {}", printable(&view.to_string()))
    } else {
        "ok: this prefix has no cluster yet; its first leader will upload its files".into()
    });
    findings.warnings.extend(members.warnings);
    Ok(founding)
}

async fn try_founding(
    config: &Config,
    connection: Arc<Connection>,
    founding: Founding,
) -> CommandResult<()> {
    let layout = QueueLayout::of(config);
    let lock = PrefixLock::new(connection, layout.prefix.clone());
    let generation =
        Reader::open(&config.audit.path).and_then(|log| log.generation(&layout.prefix));
    let unfit = why_log_is_unfit(&lock, &layout, generation.unwrap_or_default(), founding).await;
    unfit.map_err(|error| error.problem("look at the prefix"))?.map_or(Ok(()), |it| Err(it.into()))
}

async fn try_broker(
    config: &Config,
    nodes: &BrokerNodes,
    founding: Founding,
    findings: &mut Findings,
) -> CommandResult<()> {
    let connection = Arc::new(nodes.connect("check").await?);
    findings.note(format!("ok: connected to the broker at {}", connection.node));
    let checks = async {
        connection.declare_all(&QueueLayout::of(config)).await?;
        findings.note(format!("ok: the queues of prefix {:?} are declared", config.broker.prefix));
        if founding != Founding::Done {
            try_founding(config, connection.clone(), founding).await?;
        }
        for source in &config.sources {
            let queue = &source.queue;
            let flaws = connection.source_flaws(queue).await;
            for flaw in flaws.map_err(|error| error.problem(&format!("inspect queue {queue:?}")))? {
                match flaw {
                    SourceFlaw::Stream | SourceFlaw::AutoDelete => return Err(flaw.problem(queue)),
                    _ => findings.warnings.push(flaw.problem(queue).to_string()),
                }
            }
            let consumers = connection.consumer_count(queue).await;
            findings.note(format!("note: {}", broker::poller_notice(queue)));
            if consumers.is_none() {
                findings.warnings.push(broker::uncounted_consumers(queue));
            } else if consumers
                > Some((store::has_daemon(&config.audit.path) || findings.has_leader).into())
            {
                findings.warnings.push(format!("queue {queue:?} has another consumer; hint: unless that is another hookhop, stop the other consumer, or it keeps some or all of the messages"
                ));
            }
            match connection.depth(queue).await {
                Ok(depth) => {
                    let amount = count(depth as usize, "message", "messages");
                    findings.note(format!("ok: queue {queue:?} has {amount}"));
                }
                Err(broker::Error::NotFound) if source.declare => findings.note(format!("ok: queue {queue:?} will be created")),
                Err(broker::Error::Denied(_)) => findings.warnings.push(format!("this user may not ask about queue {queue:?}; the right to read it is enough to run")),
                Err(error) => {
                    let action = format!("consume queue {queue:?} on vhost {:?}", connection.vhost);
                    return Err(error.source_problem(&action));
                }
            }
        }
        Ok::<_, Problem>(())
    };
    let outcome = checks.await;
    connection.close().await;
    outcome
}
