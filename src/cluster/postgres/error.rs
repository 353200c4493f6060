//! Words PostgreSQL's errors, each with what to do about it.

use std::error::Error as _;

use tokio_postgres::error::SqlState;

use crate::cluster::error::Error;
use crate::error::Problem;

const CHECK_THE_SERVER: &str = "check that PostgreSQL runs, and that cluster.url names its primary; events wait in RabbitMQ meanwhile";

pub fn failed(action: &str, error: &tokio_postgres::Error) -> Error {
    // Only the message: an error's detail may quote a row.
    let words = match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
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
        Some(&SqlState::DISK_FULL) => "free some space on PostgreSQL's disk",
        Some(&SqlState::TOO_MANY_CONNECTIONS) => "allow two connections for each hookhop daemon",
        // The crate has no other way to tell these.
        None if words.contains("does not support TLS") => {
            "turn its TLS on. On a network that you trust, you can remove sslmode and cluster.ca_file instead"
        }
        None if words.contains("TLS") => {
            "name the server's CA in cluster.ca_file, and use the host name of its certificate"
        }
        None if words.contains("password missing") => "add the password to cluster.url",
        _ => CHECK_THE_SERVER,
    };
    Error::Unavailable(Problem::new(format!("cannot {action}: {words}"), hint))
}

pub fn silent(action: &str) -> Error {
    Error::Unavailable(Problem::new(
        format!("cannot {action}: it does not answer"),
        CHECK_THE_SERVER,
    ))
}
