//! `status` as text: one screen, with the worst first and the warnings last.

use super::output::{count, fit, or_dash, screen_width, status};
use crate::delivery::Status;
use crate::delivery::diagnosis::Code;
use crate::manage::overview::{
    ClusterRole, DaemonView, EndpointView, Overview, ProblemGroup, Summary,
};
use crate::text::printable;

const MAX_PROBLEMS: usize = 8;
/// With no more endpoints than this, all fit the screen.
const FEW_ENDPOINTS: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    OneScreen,
    Everything,
}

impl Detail {
    pub fn max_endpoints(self) -> usize {
        if self == Self::Everything { usize::MAX } else { FEW_ENDPOINTS }
    }
}

pub fn render(Overview { summary: overview, endpoints }: &Overview, detail: Detail) -> String {
    let total = overview.endpoint_counts.values().sum::<i64>() as usize;
    let mut lines = vec![headline(&overview.daemon)];
    lines.extend(
        overview.daemon.config_error.iter().map(|error| format!("The config is broken: {error}")),
    );
    lines.push(String::new());
    let cluster = &overview.daemon.cluster;
    if cluster.role.is_some() || cluster.leader.is_some() || !cluster.standbys.is_empty() {
        let members = cluster.to_string().replace("; ", &format!("\n{:12}", ""));
        lines.extend(format!("Cluster     {members}").lines().map(|line| printable(line).into()));
    }
    lines.extend(summary(overview, detail));
    if !overview.problems.is_empty() {
        let shown = if detail == Detail::Everything { usize::MAX } else { MAX_PROBLEMS };
        lines.push("\nProblems, the worst first".into());
        lines.extend(overview.problems.iter().take(shown).map(problem_line));
        let more = overview.problems.len().saturating_sub(shown);
        lines.extend(
            (more > 0).then(|| format!("  and {}", count(more, "other problem", "other problems"))),
        );
        if overview.problems.iter().any(|group| group.code == Code::EndpointRemoved) {
            lines.push(
                "  `hookhop cancel --endpoint NAME` ends what waits for a removed endpoint.".into(),
            );
        }
    }
    if total > detail.max_endpoints() {
        lines.push("\n`hookhop status --all` lists every endpoint, the worst first, and".into());
        lines.push("`hookhop show --endpoint NAME` says what to do about one.".into());
    } else if total > 0 {
        let width = endpoints.iter().map(|it| it.name.chars().count()).fold(8, usize::max).min(40);
        lines.push(format!(
            "\n{:width$}  {:14} {:>8}  Last result",
            "Endpoint", "State", "Failures"
        ));
        lines.extend(endpoints.iter().map(|endpoint| endpoint_line(endpoint, width)));
    }
    lines.extend(
        overview.daemon.warnings.iter().map(|warning| format!("\nwarning: {}", printable(warning))),
    );
    lines.join("\n")
}

fn headline(daemon: &DaemonView) -> String {
    match daemon {
        DaemonView { running: false, cluster, .. } if cluster.leader.is_some() => {
            "This machine's daemon is not running.".into()
        }
        DaemonView { running: false, .. } => {
            "The daemon is not running. Events wait in their queues.".into()
        }
        DaemonView { ready: None, .. } => "The daemon is running.".into(),
        DaemonView { cluster, obstacles, .. } if cluster.role == Some(ClusterRole::Standby) => {
            match obstacles.as_slice() {
                [] => "The daemon is a standby, and is ready to take over.".into(),
                all => format!(
                    "The daemon is a standby, but cannot take over now: {}",
                    printable(&all.join("; "))
                ),
            }
        }
        DaemonView { ready: Some(false), obstacles, .. } => format!(
            "The daemon is running, but not delivering: {}",
            printable(&obstacles.join("; "))
        ),
        DaemonView { dry_run: true, .. } => "The daemon is in a dry run, and sends nothing.".into(),
        DaemonView { cluster, .. } if cluster.role.is_some() => {
            "The daemon is the leader, and is delivering.".into()
        }
        _ => "The daemon is running and delivering.".into(),
    }
}

fn summary(overview: &Summary, detail: Detail) -> Vec<String> {
    let counts = |statuses: [Status; 3]| {
        statuses
            .map(|it| format!("{} {it}", or_dash(overview.counts.get(&it.to_string()))))
            .join(", ")
    };
    let mut lines = vec![
        format!("Finished    {}", counts([Status::Delivered, Status::Exhausted, Status::Skipped])),
        format!("Unfinished  {}", counts([Status::Failed, Status::Pending, Status::Sending])),
    ];
    if overview.counts.get(&Status::Failed.to_string()).is_some_and(|count| *count > 0) {
        lines.push(format!("{:12}those that failed will be tried again", ""));
    }
    lines.extend(
        overview.oldest_unfinished_at.map(|at| format!("{:12}the oldest came at {}", "", at.0)),
    );
    let states = overview.endpoint_counts.iter().filter(|(_, count)| **count > 0);
    let states: Vec<_> =
        states.map(|(state, count)| format!("{count} {}", state.replace('_', " "))).collect();
    lines.push(format!(
        "Endpoints   {}",
        if states.is_empty() { "none".into() } else { states.join(", ") }
    ));
    // Retries are counted above, as failed.
    let is_wanted = |name: &str| {
        detail == Detail::Everything
            || !(name.contains(".wait.")
                || name.ends_with(".backlog")
                || name.ends_with(".recheck"))
    };
    let queues = overview.queues.iter().filter(|queue| is_wanted(&queue.name));
    for (index, queue) in queues.enumerate() {
        let label = if index == 0 { "Queues" } else { "" };
        lines.push(format!("{label:12}{} in {}", or_dash(queue.messages), printable(&queue.name)));
    }
    lines
}

fn problem_line(group: &ProblemGroup) -> String {
    let more = if group.count > group.endpoints.len() { ", …" } else { "" };
    let line = format!(
        "  {}: {} ({}{more})",
        count(group.count, "endpoint", "endpoints"),
        group.title,
        group.endpoints.join(", ")
    );
    fit(&line, screen_width().unwrap_or(usize::MAX).min(200)).trim_end().to_owned()
}

fn endpoint_line(endpoint: &EndpointView, width: usize) -> String {
    let record = &endpoint.record;
    let last = match (endpoint.diagnosis, record.last_status) {
        (Some(code), _) => code.title().into(),
        (None, Some(last)) => status(last).trim_end().to_owned(),
        (None, None) => "-".into(),
    };
    let code = record.last_status_code.map(|code| format!(", {code}")).unwrap_or_default();
    let at = record
        .last_at
        .map(|at| format!(", {:.16}", at.0.to_string().replace('T', " ")))
        .unwrap_or_default();
    format!(
        "{:width$}  {:14} {:>8}  {last}{code}{at}",
        printable(&endpoint.name),
        endpoint.state,
        record.consecutive_failures
    ) + &since_line(endpoint).map(|words| format!("\n{:width$}  {words}", "")).unwrap_or_default()
}

fn since_line(EndpointView { record, owed, .. }: &EndpointView) -> Option<String> {
    let since = match record.pause_author.as_deref().zip(record.paused_at) {
        Some((by, at)) => Some(format!("paused by {} at {}", printable(by), at.0)),
        None => record.failing_since.map(|at| format!("failing since {}", at.0)),
    };
    let parts: Vec<_> =
        since.into_iter().chain((*owed > 0).then(|| format!("{owed} owed"))).collect();
    (!parts.is_empty()).then(|| parts.join("; "))
}
