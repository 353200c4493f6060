use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::ExitCode;

use futures_util::future::join_all;
use serde_json::value::RawValue;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, record};
use super::publish_plan::{Plan, plan};
use crate::broker::{self, BrokerNodes, OutgoingMessage, Publisher, QueueLayout};
use crate::config::{Config, Secrets};
use crate::error::Problem;
use crate::event::foreign::Foreign;
use crate::event::{
    HEADER_PREFIX, MessageOrigin, NAMED_PROPERTIES, ParseError, RawMessage, json, unpack,
};
use crate::text;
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
    /// With --dry-run, exit 1 if any message would be skipped
    #[arg(long, requires = "dry_run")]
    strict: bool,
    /// Publish through this exchange, and not straight to the queue
    #[arg(long, value_name = "NAME", value_parser = short_text)]
    exchange: Option<String>,
    /// The AMQP routing key [default: the queue's name]
    #[arg(long, value_name = "KEY", value_parser = short_text)]
    routing_key: Option<String>,
    /// An AMQP property, such as type=heart.counted; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = property)]
    property: Vec<(String, String)>,
    /// An AMQP header; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
    header: Vec<(String, String)>,
}

fn short_text(text: &str) -> Result<String, String> {
    if text.len() > 255 { Err("AMQP allows 255 bytes".into()) } else { Ok(text.to_owned()) }
}

fn property(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    let name = name.trim().to_ascii_lowercase().replace('-', "_");
    if !NAMED_PROPERTIES.contains(&name.as_str()) {
        return Err(format!("the properties are {}", NAMED_PROPERTIES.join(", ")));
    }
    Ok((name, short_text(value)?))
}

fn header(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((format!("{HEADER_PREFIX}{}", short_text(name.trim())?), value.to_owned()))
}

impl Args {
    fn origin(&self, queue: &str) -> MessageOrigin {
        let mut origin = MessageOrigin::new(queue, UnixMillis::now());
        origin.set_property("routing_key".into(), self.routing_key.as_deref().unwrap_or(queue));
        origin.set_property("exchange".into(), self.exchange.as_deref().unwrap_or_default());
        for (name, value) in self.property.iter().chain(&self.header) {
            origin.set_property(name.clone(), value);
        }
        origin
    }
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let config =
        if args.dry_run { config.load_with_registry()? } else { config.load(Secrets::Skip)? };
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
    let origin = args.origin(queue);
    let file = args.file.filter(|path| path.as_os_str() != "-");
    let name = file.as_ref().map_or("standard input".into(), |path| path.display().to_string());
    let refuse = |why: String| {
        Problem::new(
            format!("cannot read {name}: {why}"),
            "give one JSON object, an array of them, or JSON Lines; nothing was published",
        )
    };
    let bytes = read(file, MAX_INPUT_BYTES).map_err(|error| refuse(error.to_string()))?;
    let bytes = unpack::decompress(&bytes, MAX_INPUT_BYTES).map_err(|why| match why {
        ParseError::TooLarge(_) => refuse("it is larger than 256 MiB; split it".into()),
        other => refuse(other.to_string()),
    })?;
    if let Some(format) = Foreign::of_bytes(&bytes) {
        return Err(refuse(format!("it is {format}; {}", format.remedy())));
    }
    let input = text::decode(&bytes).map_err(|why| refuse(why.to_string()))?;
    let input = json::mark_non_numbers(&input).map_or(input, Into::into);
    let arrays =
        if config.mapping(queue).reads_arrays() { Arrays::AreMessages } else { Arrays::AreLists };
    let events = split(&input, arrays).map_err(refuse)?;
    let message = |event: &&str| RawMessage {
        origin: origin.clone(),
        bytes: json::unmark_non_numbers(event).into(),
    };
    let messages = events.iter().map(message);
    if !args.dry_run {
        publish(&config, &origin, messages).await?;
        print_line(format!("published {} to {queue:?}", count(events.len(), "event", "events")));
        return Ok(ExitCode::SUCCESS);
    }
    let mut any_skipped = false;
    for plan in messages.flat_map(|raw| plan(&config, &raw)) {
        any_skipped |= plan.reason.is_some();
        if !record(&plan, args.json, Plan::as_text) && !args.strict {
            break;
        }
    }
    Ok(if args.strict && any_skipped { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

#[derive(Clone, Copy, PartialEq)]
enum Arrays {
    AreLists,
    /// As Celery's are.
    AreMessages,
}

pub fn read(file: Option<PathBuf>, max_bytes: usize) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> = match file {
        Some(path) => Box::new(File::open(path)?),
        None => Box::new(io::stdin()),
    };
    let mut bytes = Vec::new();
    source.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > max_bytes {
        return Err(io::Error::other(format!(
            "it is larger than {} MiB; split it",
            max_bytes >> 20
        )));
    }
    Ok(bytes)
}

/// Each event's text, exactly as written.
fn split(input: &str, arrays: Arrays) -> Result<Vec<&str>, String> {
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
        // No list of events has an array in it.
        if arrays == Arrays::AreMessages || elements.iter().any(|it| it.get().starts_with('[')) {
            events.push(value.get());
        } else {
            events.extend(elements.into_iter().map(RawValue::get));
        }
        rest = &rest[values.byte_offset()..];
    }
    let is_object =
        |event: &str| unpack::trim(&unpack::unquoted(event.into())).starts_with(['{', '[']);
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

async fn publish(
    config: &Config,
    origin: &MessageOrigin,
    messages: impl Iterator<Item = RawMessage>,
) -> CommandResult<()> {
    let queue = origin.queue.as_str();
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
    let mut messages = messages.peekable();
    // Straight to a queue, the routing key is the queue's name. Any other needs an exchange.
    let mut detour = None;
    if origin.property("exchange").is_none() && origin.property("routing_key") != Some(queue) {
        let connection = nodes.connect("publish").await?;
        let exchange = connection.exchange_into(queue, &config.broker.prefix).await?;
        detour = Some((connection, exchange));
    }
    let publisher = Publisher::start(nodes, QueueLayout::of(config));
    let mut publish_one = |mut raw: RawMessage| {
        if let Some((_, exchange)) = &detour {
            raw.origin.set_property("exchange".into(), exchange);
        }
        publisher.try_publish(OutgoingMessage::source(raw))
    };
    for index in 0.. {
        if messages.peek().is_none() {
            break;
        }
        let confirms = join_all(messages.by_ref().take(BATCH).map(&mut publish_one));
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
    if let Some((connection, exchange)) = detour {
        connection.delete_exchange(&exchange).await;
        connection.close().await;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::Arrays;

    fn split(input: &str) -> Result<Vec<&str>, String> {
        super::split(input, Arrays::AreLists)
    }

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
