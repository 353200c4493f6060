//! Finds a pooler that lends a server's connection for one transaction at a time. Prepared statements
//! get lost behind it, and nothing in the protocol says that it is there.

use std::collections::BTreeSet;

use tokio_postgres::SimpleQueryMessage;

use super::hosts::PostgresHosts;
use super::session::Session;
use crate::cluster::error::{Error, Result};
use crate::error::Problem;

/// Such a pooler either gives two clients the same process, or gives one client two.
pub async fn refuse_transaction_pooler(hosts: &PostgresHosts) -> Result<()> {
    let (one, other) = tokio::try_join!(Session::connect(hosts), Session::connect(hosts))?;
    let mut seen = BTreeSet::new();
    // Several times, since other clients of a busy pool may hide it once.
    for _ in 0..3 {
        for (client, session) in [(0, &one), (1, &other), (1, &other), (0, &one)] {
            seen.insert((client, process_of(session).await?));
        }
    }
    let processes: BTreeSet<_> = seen.iter().map(|(_, process)| process).collect();
    if seen.len() == 2 && processes.len() == 2 {
        return Ok(());
    }
    Err(Error::Refused(Problem::config(
        format!("{} is a pooler in transaction mode, which hookhop cannot use", one.address()),
        "name PostgreSQL itself in cluster.url, or a pooler in session mode",
    )))
}

/// Leaves nothing behind on the server's connection.
async fn process_of(session: &Session) -> Result<Option<String>> {
    let messages = session.call(session.client().simple_query("SELECT pg_backend_pid()")).await?;
    Ok(messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(String::from),
        _ => None,
    }))
}
