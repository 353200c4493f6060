//! What can be refused of a stranger's endpoint at once, with no look-up and no connection.

use super::certificate::ListedCertificate;
use super::{guard, resolver};
use crate::config::Config;
use crate::endpoint::{Endpoint, keys};
use crate::error::Problem;

pub fn precheck(config: &Config, endpoint: &Endpoint) -> Result<(), Problem> {
    let name = &endpoint.name;
    if let Some(pem) = endpoint.values.text(&keys::CA_PEM) {
        ListedCertificate::all_in(pem, name)?;
    }
    match endpoint.url.as_ref().and_then(|url| resolver::literal_address(&url.0)) {
        Some(address) if !guard::permits(address, &config.registry.allow_networks) => {
            Err(Problem {
                field: Some("url".into()),
                ..Problem::new(
                    format!(
                        "`endpoints.{name}.url` has the address {address}, which is not public"
                    ),
                    "use an address that the internet can reach",
                )
            })
        }
        _ => Ok(()),
    }
}
