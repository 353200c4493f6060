//! One exchange over plain TCP: a greeting, one packet, and a reply, within bounds of time and size.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::deadline::Deadline;
use super::http::{HttpClient, Stream};
use super::{Failure, WriteGate, gate};
use crate::delivery::FailureCause;
use crate::endpoint::Endpoint;
use crate::protocol::{Greeting, Reply};

const MAX_LINE_BYTES: usize = 4096;
/// Some servers greet with no line end, or not at all, and close after 4 s.
const MAX_WAIT_FOR_UNNEEDED_GREETING: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, PartialEq, Eq)]
enum LineEnd {
    Whole,
    Closed,
    Reset,
    TooLong,
    Timeout,
}

pub struct Greeted {
    stream: BufReader<Stream>,
    deadline: Deadline,
    timeout: Duration,
    pub greeting: String,
    /// Set if the greeting has not ended, to what it starts with.
    unfinished_greeting: Option<&'static str>,
}

impl Greeted {
    /// Connects as a request would: past the address guard, and through the proxy if there is one.
    pub async fn connect(
        client: &HttpClient,
        endpoint: &Endpoint,
        Greeting { starts, is_needed }: Greeting,
    ) -> Result<Self, Failure> {
        let deadline = client.stalls.deadline(endpoint.timeout);
        let opened = client.open_tcp(endpoint, &deadline).await;
        let stream = opened.map_err(|failure| failure.unless_stalled(&deadline))?;
        let mut this = Self {
            stream: BufReader::with_capacity(512, stream),
            deadline,
            timeout: endpoint.timeout,
            greeting: String::new(),
            unfinished_greeting: None,
        };
        if !is_needed {
            this.deadline.leave_at_most(MAX_WAIT_FOR_UNNEEDED_GREETING);
        }
        let (line, end) = this.line().await;
        // The server may have closed meanwhile, and version 1 would take that for success.
        if this.deadline.has_stalled() {
            return Err(Failure::of_stall());
        }
        let may_be_greeting =
            line.bytes().zip(starts.bytes()).all(|(found, expected)| found == expected);
        let (cause, words) = match end {
            LineEnd::Whole if line.starts_with(starts) => {
                return Ok(Self { greeting: line, ..this });
            }
            LineEnd::Timeout if may_be_greeting && !is_needed => {
                return Ok(Self { greeting: line, unfinished_greeting: Some(starts), ..this });
            }
            LineEnd::Closed | LineEnd::Reset if may_be_greeting => {
                (FailureCause::Closed, "connection closed before a greeting".into())
            }
            LineEnd::Timeout if line.is_empty() => {
                (FailureCause::Silent, "timeout: the server sent no greeting".into())
            }
            LineEnd::Timeout if may_be_greeting => {
                (FailureCause::Timeout, "timeout: the greeting did not end".into())
            }
            _ => (
                FailureCause::NoGreeting,
                format!("not a greeting: {:?}", crate::text::first(&line, 60)),
            ),
        };
        Err(Failure::new(cause, words))
    }

    /// The reply has a whole timeout of its own. An empty one is a close, unless it has `timed_out`.
    pub async fn send(
        mut self,
        packet: &[u8],
        gate: Option<WriteGate<'_>>,
    ) -> Result<Reply, Failure> {
        gate::pass(gate, &self.deadline).await?;
        // Version 1 would take a close from before the packet for a success.
        let has_closed = matches!(self.stream.fill_buf().now_or_never(), Some(Ok([]) | Err(_)));
        self.deadline = self.deadline.renewed(self.timeout);
        let write = async {
            self.stream.write_all(packet).await?;
            self.stream.flush().await
        };
        if has_closed || !matches!(self.deadline.limit(write).await, Some(Ok(()))) {
            return Err(Failure::new(
                FailureCause::Closed,
                "connection closed before the packet was sent",
            ));
        }
        let (body, end) = self.reply().await;
        let broke_off = end == LineEnd::Reset && body.is_empty();
        let flaw = broke_off.then_some("the connection was reset before a reply");
        let timed_out = end == LineEnd::Timeout;
        let greeting = self.greeting;
        Ok(Reply {
            flaw,
            greeting,
            body,
            complete: !timed_out,
            timed_out,
            broke_off,
            ..Reply::default()
        })
    }

    /// The greeting, or its end, may come only now. A reply can follow it on the same line.
    async fn reply(&mut self) -> (String, LineEnd) {
        let (mut line, end) = self.line().await;
        let Some(starts) = self.unfinished_greeting else { return (line, end) };
        let reply = line.split_off(line.find('{').unwrap_or(line.len()));
        let whole_greeting = format!("{}{line}", self.greeting);
        let had_its_version = self.greeting.contains(' ');
        if !whole_greeting.starts_with(starts) || (had_its_version && !line.is_empty()) {
            return (line + &reply, end);
        }
        self.greeting = whole_greeting;
        if reply.is_empty() && end == LineEnd::Whole { self.line().await } else { (reply, end) }
    }

    async fn line(&mut self) -> (String, LineEnd) {
        let mut bytes = Vec::new();
        let mut limited = (&mut self.stream).take(MAX_LINE_BYTES as u64);
        let end = match self.deadline.limit(limited.read_until(b'\n', &mut bytes)).await {
            None => LineEnd::Timeout,
            Some(Err(_)) => LineEnd::Reset,
            Some(_) if bytes.ends_with(b"\n") => LineEnd::Whole,
            Some(_) if bytes.len() == MAX_LINE_BYTES => LineEnd::TooLong,
            Some(_) => LineEnd::Closed,
        };
        (String::from_utf8_lossy(&bytes).trim().to_owned(), end)
    }
}
