//! Words PostgreSQL's errors, each with what to do about it.

use std::error::Error as _;

use tokio_postgres::error::{DbError, SqlState};

use crate::cluster::error::Error;
use crate::error::Problem;

const CHECK_THE_SERVER: &str = "check that PostgreSQL runs, and that cluster.url names its primary; events wait in RabbitMQ meanwhile";
const READ_ITS_WORDS: &str = "PostgreSQL runs, and has refused this; its log has the statement. Events wait in RabbitMQ meanwhile";

pub fn failed(action: &str, error: &tokio_postgres::Error) -> Error {
    let words = match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => own_words(refusal),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    };
    let hint = match error.code() {
        Some(&SqlState::INVALID_PASSWORD) => "check the user and the password in cluster.url",
        Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) => {
            "check the user and sslmode in cluster.url, and the server's pg_hba.conf"
        }
        Some(&SqlState::INVALID_CATALOG_NAME) => "create it: createdb --owner USER DATABASE",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE | &SqlState::INVALID_SCHEMA_NAME) => {
            "make the user in cluster.url the owner of its database"
        }
        Some(&SqlState::DUPLICATE_TABLE) => "give hookhop a database of its own",
        Some(&SqlState::LOCK_NOT_AVAILABLE) => {
            "look in pg_locks for what uses hookhop's tables; a migration must wait for a dump to end"
        }
        Some(&SqlState::DISK_FULL) => "free some space on PostgreSQL's disk",
        Some(&SqlState::TOO_MANY_CONNECTIONS) => "allow two connections for each hookhop daemon",
        // Of a connection, of a server that is stopping or starting, and of one that only reads.
        Some(code) if is_of_class(code, &["08", "57", "25"]) => CHECK_THE_SERVER,
        Some(_) => READ_ITS_WORDS,
        // The crate has no other way to tell these.
        None if words.contains("does not support TLS") => {
            "turn its TLS on. On a network that you trust, you can remove sslmode and cluster.ca_file instead"
        }
        None if words.contains("TLS") && words.contains("for name") => {
            "use the host name of its certificate; or write sslmode=verify-ca, which checks no name if the CA is in cluster.ca_file"
        }
        None if words.contains("TLS") => {
            "name the server's CA in cluster.ca_file. Unlike psql, hookhop checks the certificate also with sslmode=require"
        }
        None if words.contains("password missing") => "add the password to cluster.url",
        _ => CHECK_THE_SERVER,
    };
    Error::Unavailable(Problem::new(format!("cannot {action}: {words}"), hint))
}

fn own_words(refusal: &DbError) -> String {
    // The detail of a bad value, or of a broken constraint, quotes a row.
    let detail = refusal.detail().filter(|_| !is_of_class(refusal.code(), &["22", "23"]));
    let parts = [Some(refusal.message()), detail, refusal.hint()].into_iter().flatten();
    parts.map(|part| part.trim_end_matches('.')).collect::<Vec<_>>().join(". ")
}

fn is_of_class(code: &SqlState, classes: &[&str]) -> bool {
    classes.iter().any(|class| code.code().starts_with(class))
}

pub fn silent(action: &str) -> Error {
    Error::Unavailable(Problem::new(
        format!("cannot {action}: it does not answer"),
        CHECK_THE_SERVER,
    ))
}
