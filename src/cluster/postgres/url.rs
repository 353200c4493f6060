//! Reads one host's part of `cluster.url`. For a part that psql takes and we do not, it says what to write.

use crate::config::HOST_BEFORE_PATH;
use crate::error::Problem;
use crate::secret::SecretUrl;

const OTHER_PLACES: [(&str, &str); 3] = [
    ("sslrootcert", "take it out, and name that file in cluster.ca_file"),
    ("sslcert", "take it out, and log in with a password"),
    ("sslkey", "take it out, and log in with a password"),
];

pub fn parse(url: &SecretUrl) -> Result<tokio_postgres::Config, Problem> {
    let has = |key| url.0.query_pairs().any(|(found, _)| found == key);
    let not_taken =
        |key, hint| Problem::config(format!("`cluster.url` cannot have `{key}=`"), hint);
    if let Some((key, hint)) = OTHER_PLACES.into_iter().find(|(key, _)| has(*key)) {
        return Err(not_taken(key, hint));
    }
    // The crate only asks whether TLS is required. Our own verifier checks the certificate.
    let text = (url.0.as_str())
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require");
    let host: tokio_postgres::Config = text.parse().map_err(|error: tokio_postgres::Error| {
        let why = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        Problem::config(
            format!("`cluster.url` cannot be used: {why}"),
            "take that out; sslmode may be disable, prefer, require, verify-ca or verify-full",
        )
    })?;
    // The crate adds these to what stands before the path, where psql replaces that.
    if host.get_hosts().len() > 1 {
        return Err(not_taken("host", HOST_BEFORE_PATH));
    } else if host.get_ports().len() > 1 {
        return Err(not_taken("port", HOST_BEFORE_PATH));
    }
    Ok(host)
}

pub fn checks_only_the_ca(url: &SecretUrl) -> bool {
    url.0.query_pairs().any(|(key, value)| key == "sslmode" && value == "verify-ca")
}
