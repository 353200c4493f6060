use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::value::RawValue;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, record, text};
use crate::broker::{self, BrokerNodes, OutgoingMessage, Publisher, QueueLayout};
use crate::config::{Config, Secrets};
use crate::delivery::{Admission, Delivery, Reason};
use crate::engine::intake::{self, Routed, Seen};
use crate::error::Problem;
use crate::event::{MessageOrigin, ParseError, RawMessage, json, unpack};
use crate::protocol::{Content, SigningContext};
use crate::time::UnixMillis;

const MAX_INPUT_BYTES: usize = 256 << 20;
const BATCH: usize = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// One JSON object, an array of them, or JSON Lines [default: standard input]
    file: Option<PathBuf>,
    /// The source queue [default: the config's first]
    #[arg(long, short)]
    queue: Option<String>,
    /// Print what would be sent where. Needs no broker
    #[arg(long)]
    dry_run: bool,
    /// With --dry-run, print one JSON object a line
    #[arg(long, requires = "dry_run")]
    json: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let config = config.load(Secrets::Skip)?;
    let queue = args
        .queue
        .as_ref()
        .or(config.sources.first().map(|source| &source.queue))
        .filter(|queue| (1..=255).contains(&queue.len()));
    let queue = queue.ok_or_else(|| {
        Problem::usage(
            "there is no queue to publish to",
            "name one with --queue, or add [[sources]] to the config",
        )
    })?;
    let file = args.file.filter(|path| path.as_os_str() != "-");
    let name = file.as_ref().map_or("standard input".into(), |path| path.display().to_string());
    let refuse = |why: String| {
        Problem::new(
            format!("cannot read {name}: {why}"),
            "give one JSON object, an array of them, or JSON Lines; nothing was published",
        )
    };
    let bytes = read(file).map_err(|error| refuse(error.to_string()))?;
    let input = unpack::decompressed_text(&bytes, MAX_INPUT_BYTES).map_err(|why| match why {
        ParseError::TooLarge(_) => refuse("it is larger than 256 MiB; split it".into()),
        ParseError::Encoding(why) => refuse(why.to_string()),
        other => refuse(other.to_string()),
    })?;
    let events = split(&input).map_err(refuse)?;
    if args.dry_run {
        let _ = events
            .iter()
            .flat_map(|event| plan(&config, queue, event))
            .all(|plan| record(&plan, args.json, Plan::as_text));
    } else {
        publish(&config, queue, &events).await?;
        print_line(format!("published {} to {queue:?}", count(events.len(), "event", "events")));
    }
    Ok(ExitCode::SUCCESS)
}

fn read(file: Option<PathBuf>) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> = match file {
        Some(path) => Box::new(File::open(path)?),
        None => Box::new(io::stdin()),
    };
    let mut bytes = Vec::new();
    source.take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Each event's text, exactly as written.
fn split(input: &str) -> Result<Vec<&str>, String> {
    let line_of = |part: &str| {
        input[..part.as_ptr() as usize - input.as_ptr() as usize].matches('\n').count() + 1
    };
    let mut rest = input;
    let mut events = Vec::new();
    loop {
        // Files that were joined have a byte-order mark at each joint.
        rest = unpack::trim(rest);
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let Some(value) = values.next() else { break };
        let value = value.map_err(|error| {
            format!("the JSON that starts on line {} is not valid: {error} of it", line_of(rest))
        })?;
        let elements: Vec<&RawValue> =
            serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
        events.extend(elements.into_iter().map(RawValue::get));
        rest = &rest[values.byte_offset()..];
    }
    let is_object = |event: &str| {
        unpack::json_text(event.as_bytes(), usize::MAX)
            .is_ok_and(|text| unpack::trim(&text).starts_with('{'))
    };
    match events.iter().find(|event| !is_object(event)) {
        Some(other) => Err(format!(
            "line {} has {} where an event should be",
            line_of(other),
            json::describe(other)
        )),
        None if events.is_empty() => Err("it holds no event".into()),
        None => Ok(events),
    }
}

async fn publish(config: &Config, queue: &str, events: &[&str]) -> CommandResult<()> {
    let nodes = BrokerNodes::new(&config.broker)?;
    if config.source(queue).is_some_and(|source| source.declare) {
        let connection = nodes.connect("publish").await?;
        if connection.depth(queue).await == Err(broker::Error::NotFound) {
            connection
                .create_source(queue)
                .await
                .map_err(|error| error.problem(&format!("create queue {queue:?}")))?;
        }
        connection.close().await;
    }
    let publisher = Publisher::start(nodes, QueueLayout::of(config));
    for (index, batch) in events.chunks(BATCH).enumerate() {
        let confirms = join_all(batch.iter().map(|event| {
            publisher.try_publish(OutgoingMessage::source(queue, event.as_bytes().into()))
        }));
        let confirmed = publisher
            .fault
            .or_fail(confirms)
            .await
            .and_then(|verdicts| verdicts.into_iter().collect::<CommandResult<()>>());
        confirmed.map_err(|problem| match index {
            0 => problem,
            _ => Problem {
                what: format!(
                    "{} (the first {} events were published)",
                    problem.what,
                    index * BATCH
                ),
                ..problem
            },
        })?;
    }
    publisher.close().await;
    Ok(())
}

/// What the daemon would do with one delivery of an event.
#[derive(Default, Serialize)]
struct Plan {
    event: Option<String>,
    event_id: Option<String>,
    endpoint: Option<Arc<str>>,
    method: Option<&'static str>,
    url: Option<String>,
    body: Option<String>,
    /// Why no request would be made.
    reason: Option<Reason>,
    error: Option<String>,
}

fn plan(config: &Config, queue: &str, event: &str) -> Vec<Plan> {
    let origin = MessageOrigin { queue: queue.to_owned(), message_id: None, at: UnixMillis::now() };
    let raw = RawMessage { origin, bytes: event.into() };
    let Routed { deliveries, skip, .. } =
        intake::route(config, &raw, Seen::Never, intake::new_event_id);
    let requests = deliveries.iter().filter_map(|delivery| Plan::of_request(config, delivery));
    let skipped = skip.map(|skip| Plan {
        reason: Some(skip.reason),
        error: Some(skip.words),
        ..Plan::about(&skip.delivery)
    });
    requests.chain(skipped).collect()
}

impl Plan {
    fn about(delivery: &Delivery) -> Self {
        let (event, event_id) =
            delivery.event().map(|event| (event.name.clone(), event.id.clone())).unzip();
        Self { event, event_id, endpoint: delivery.endpoint.clone(), ..Self::default() }
    }

    fn of_request(config: &Config, delivery: &Delivery) -> Option<Self> {
        let endpoint = config.endpoints.get(delivery.endpoint.as_deref()?)?;
        let event = delivery.event()?;
        let plan = Self::about(delivery);
        let unsigned = SigningContext {
            now: UnixMillis::now(),
            delivery_id: "",
            endpoint: "",
            secret: None,
            previous_secret: None,
            key_id: None,
            webhook_id: None,
        };
        let (method, body) = match (
            endpoint.admission(event),
            (endpoint.protocol.build)(event, &unsigned).content,
        ) {
            (Admission::Refuse(reason, words), _) => {
                return Some(Self { reason: Some(reason), error: Some(words), ..plan });
            }
            (Admission::GiveUp(reason), _) => return Some(Self { reason: Some(reason), ..plan }),
            (_, Content::Json(body)) => ("POST", body),
            (_, Content::Query(_)) => {
                ("GET", format!("username={}", event.username().unwrap_or_default()))
            }
        };
        Some(Self {
            method: Some(method),
            url: endpoint.url.as_ref().map(ToString::to_string),
            body: Some(body),
            ..plan
        })
    }

    fn as_text(&self) -> String {
        let [event, id, endpoint, url, body] = [
            self.event.as_deref(),
            self.event_id.as_deref(),
            self.endpoint.as_deref(),
            self.url.as_deref(),
            self.body.as_deref(),
        ]
        .map(text);
        match (self.reason, &self.error) {
            (Some(reason), Some(error)) => {
                format!("{event} {id}: not sent, {reason}: {}", text(Some(error)))
            }
            (Some(reason), None) => format!("{event} {id}: not sent to {endpoint}, {reason}"),
            (None, _) => format!(
                "{event} {id}: {} {url} ({endpoint})\n  {body}",
                self.method.unwrap_or_default()
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn every_usual_layout_gives_the_same_events() {
        let a = r#"{"n":1.10}"#;
        let b = "{\n \"n\": 2\n}";
        for input in [
            format!("{a}\n{b}"),
            format!("\r\n{a}\r\n\r\n{b}\r\n\x1a"),
            format!("[{a},\n {b}]"),
            format!("{a}\n\u{feff}[{b}]"),
        ] {
            assert_eq!(split(&input).unwrap(), [a, b]);
        }
    }

    #[test]
    fn a_refusal_names_the_line() {
        for (input, words) in [
            ("{}\n\n{oops}", "line 3"),
            ("[{},\n7]", "line 2 has a number"),
            ("{}\n\"hi\"", "line 2 has a string"),
            (" \n", "no event"),
        ] {
            assert!(split(input).unwrap_err().contains(words), "{input:?}: {:?}", split(input));
        }
    }
}
