use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use super::args::{CommandResult, ConfigFile};
use super::output::{print_note, record, text};
use crate::config::Secrets;
use crate::endpoint::Endpoint;
use crate::error::Problem;
use crate::protocol::Wire;
use crate::protocol::rsa::RsaKey;
use crate::receiver::{self, ReceiverOptions, RequestReport, VotifierServer};
use crate::web::server;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8787")]
    listen: SocketAddr,
    /// A secret to verify with; may be repeated [default: those of the config's endpoints on this port]
    #[arg(long)]
    secret: Vec<String>,
    /// Be a Votifier server [default: if the config's endpoints on this port are Votifier's]
    #[arg(long)]
    votifier: bool,
    /// Be a Votifier server that takes version 1 too, with this private key
    #[arg(long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    /// Fail the first N requests
    #[arg(long, value_name = "N", default_value_t = 0)]
    fail_first: u64,
    /// The status that those requests get
    #[arg(long, value_name = "CODE", default_value_t = 500, value_parser = clap::value_parser!(u16).range(300..600))]
    fail_status: u16,
    /// Print one JSON object for each request
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let mut is_votifier = args.votifier || args.private_key.is_some();
    let mut secrets = args.secret;
    if secrets.is_empty() && args.private_key.is_none() {
        let endpoints = configured_endpoints(config, args.listen.port())?;
        is_votifier |=
            endpoints.iter().all(|endpoint| matches!(endpoint.protocol.wire, Wire::Tcp { .. }));
        secrets =
            endpoints.iter().filter_map(|endpoint| endpoint.secret()).map(Into::into).collect();
        if secrets.is_empty() {
            secrets.push(String::new());
        }
    }
    let private_key = args.private_key.as_deref().map(read_private_key).transpose()?;
    let report: fn(&RequestReport) = if args.json {
        |arrival| _ = record(arrival, true, as_text)
    } else {
        |arrival| _ = record(arrival, false, as_text)
    };
    let (listener, address) = server::bind(args.listen, "--listen").await?;
    if is_votifier {
        print_note(format!("listening on votifier://{address}"));
        VotifierServer { tokens: secrets, private_key, fail_first: args.fail_first, report }
            .serve(listener)
            .await;
        return Ok(ExitCode::SUCCESS);
    }
    print_note(format!("listening on http://{address}"));
    let options = ReceiverOptions {
        secrets,
        fail_first: args.fail_first,
        fail_status: args.fail_status,
        report,
    };
    server::serve(listener, receiver::router(options), 512).await;
    Ok(ExitCode::SUCCESS)
}

fn read_private_key(path: &Path) -> CommandResult<RsaKey> {
    let key = crate::text::read_file(path).ok().and_then(|text| RsaKey::private(&text));
    key.ok_or_else(|| {
        Problem::usage(
            format!("{} holds no RSA-2048 private key", path.display()),
            "name a Votifier plugin's rsa/private.key, or a PKCS #8 PEM file",
        )
    })
}

fn configured_endpoints(config: &ConfigFile, port: u16) -> CommandResult<Vec<Arc<Endpoint>>> {
    let lacking = || {
        Problem::usage(
            "there is no secret to verify with",
            format!("give --secret, or a config with an endpoint on port {port}"),
        )
    };
    config.path().map_err(|_| lacking())?;
    let mut config = config.load(Secrets::Read)?;
    crate::engine::add_registry(&mut config)?;
    let on_port = config.endpoints.iter().filter(|endpoint| {
        endpoint.url.as_ref().is_some_and(|url| url.0.port_or_known_default() == Some(port))
    });
    let usable: Vec<_> = on_port.filter(|endpoint| endpoint.flaw.is_none()).cloned().collect();
    if usable.is_empty() { Err(lacking()) } else { Ok(usable) }
}

fn as_text(arrival: &RequestReport) -> String {
    let verdict = if arrival.verified { "verified" } else { "NOT verified" };
    let [protocol, path, body] =
        [arrival.protocol, Some(&arrival.path), Some(&arrival.body)].map(text);
    format!(
        "{}  {} {path}  {protocol}  {verdict}  -> {}  {body}",
        arrival.at.0, arrival.method, arrival.status_code
    )
}
