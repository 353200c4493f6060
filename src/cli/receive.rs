use std::net::SocketAddr;
use std::process::ExitCode;

use secrecy::ExposeSecret;

use super::args::{CommandResult, ConfigFile};
use super::output::{print_note, record, text};
use crate::config::Secrets;
use crate::error::Problem;
use crate::receiver::{self, ReceiverOptions, RequestReport};
use crate::web::server;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8787")]
    listen: SocketAddr,
    /// A secret to verify with; may be repeated [default: those of the config's endpoints on this port]
    #[arg(long)]
    secret: Vec<String>,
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
    let secrets = if args.secret.is_empty() {
        configured_secrets(config, args.listen.port())?
    } else {
        args.secret
    };
    let report: fn(&RequestReport) = if args.json {
        |arrival| _ = record(arrival, true, as_text)
    } else {
        |arrival| _ = record(arrival, false, as_text)
    };
    let (listener, address) = server::bind(args.listen, "--listen").await?;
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

fn configured_secrets(config: &ConfigFile, port: u16) -> CommandResult<Vec<String>> {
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
    let secrets: Vec<_> = on_port
        .filter_map(|endpoint| Some(endpoint.secret.as_ref()?.expose_secret().to_owned()))
        .collect();
    if secrets.is_empty() { Err(lacking()) } else { Ok(secrets) }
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
