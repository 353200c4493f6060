//! The table that makes a daemon one machine of a cluster.

use std::path::PathBuf;

use secrecy::ExposeSecret;
use serde_json::json;
use url::Url;

use super::section::Section;
use super::table::table;
use crate::endpoint::url::login_flaw;
use crate::endpoint::validate::label;
use crate::error::Problem;
use crate::secret::{SecretUrl, Secrets};

const MAX_NAME_BYTES: usize = 255;
pub const HOST_BEFORE_PATH: &str = "write postgresql://USER@HOST:PORT/DATABASE; a socket's folder is a HOST with %2F for each /, such as %2Frun%2Fpostgresql";

table! {
    #[derive(PartialEq)]
    pub struct ClusterSettings {
        /// A URL for each host. An error only when secrets were skipped and `url_file` cannot be read.
        hosts [url, url_file]: Result<Vec<SecretUrl>, Problem> =
            |table, _| table.needed_later(hosts(table)) => |hosts| json!({"url": hosts.as_ref().ok()});
        ca_file: Option<PathBuf> = Section::path;
        name: String = machine_name;
        /// The registry's, which a cluster cannot do without.
        key_file []: PathBuf = registry_key;
    }
}

fn machine_name(table: &Section<'_>, key: &str) -> Result<String, Problem> {
    let name = |text: &str| label(text).filter(|it| (1..=MAX_NAME_BYTES).contains(&it.len()));
    Ok(table.parsed(key, "a short name such as \"hooks-a\"", name)?.unwrap_or_else(host_name))
}

fn registry_key(table: &Section<'_>, key: &str) -> Result<PathBuf, Problem> {
    table.whole_config().table("registry")?.path(key)?.ok_or_else(|| {
        table.whole_config().bad(
            "cluster",
            "needs `registry.key_file`, so that PostgreSQL sees no secret",
            "make a key with `openssl rand -hex 32`, and give every machine the same one",
        )
    })
}

fn hosts(table: &Section<'_>) -> Result<Vec<SecretUrl>, Problem> {
    let text = table.secret("url", Secrets::Read)?;
    let hosts = text.as_ref().and_then(|text| url_for_each_host(text.expose_secret().trim()));
    let key = if table.has("url_file") { "url_file" } else { "url" };
    let usual_form = "write postgresql://USER:PASSWORD@HOST1,HOST2:5432/DATABASE, and percent-encode / # ? @ % in the password";
    hosts.ok_or_else(|| match text.as_ref().map(|text| text.expose_secret()) {
        Some(text) if text.contains("?host=") || text.contains("&host=") => {
            table.bad(key, "cannot have `host=`", HOST_BEFORE_PATH)
        }
        Some(_) => table.bad(key, "is not a PostgreSQL URL", usual_form),
        None => table.bad(key, "is missing or empty", usual_form),
    })
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

fn url_for_each_host(text: &str) -> Option<Vec<SecretUrl>> {
    let (scheme, rest) = text.split_once("://")?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let path = tail.split('?').next().unwrap_or_default();
    // An unescaped `/` or `?` in the password pushes the `@` out of the authority.
    let has_stray_login = path.contains('@') || (login.is_empty() && tail.contains('@'));
    if !matches!(scheme, "postgresql" | "postgres") || has_stray_login || tail.contains('#') {
        return None;
    }
    let of_host = |host: &str| {
        let text = format!("{scheme}://{login}{}{tail}", host.trim());
        let url: Url = text.parse().ok()?;
        login_flaw(&text, &url).is_none().then_some(SecretUrl(url))
    };
    hosts.split(',').map(of_host).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_host_gets_the_login_the_database_and_the_options() {
        let urls = url_for_each_host("postgres://me:a,b%40@one:5433,[::1]/db?sslmode=require");
        let urls: Vec<_> = urls.unwrap().iter().map(|url| url.0.to_string()).collect();
        let expected = ["one:5433", "[::1]"]
            .map(|host| format!("postgres://me:a,b%40@{host}/db?sslmode=require"));
        assert_eq!(urls, expected);
    }

    #[test]
    fn a_password_that_breaks_the_url_is_not_taken_for_a_host() {
        for password in ["12/34", "12?34", "12#34", "%ff"] {
            assert_eq!(url_for_each_host(&format!("postgres://me:{password}@host/db")), None);
        }
    }
}
