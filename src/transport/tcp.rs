//! One exchange over plain TCP: a greeting, one packet, and a reply, within bounds of time and size.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{Instant, timeout_at};

use super::Failure;
use super::http::{HttpClient, Stream};
use crate::delivery::FailureCause;
use crate::endpoint::Endpoint;
use crate::protocol::Reply;

const MAX_LINE_BYTES: usize = 4096;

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
    deadline: Instant,
    pub greeting: String,
}

impl Greeted {
    /// Connects as a request would: past the address guard, and through the proxy if there is one.
    pub async fn connect(
        client: &HttpClient,
        endpoint: &Endpoint,
        starts: &str,
    ) -> Result<Self, Failure> {
        let deadline = Instant::now() + endpoint.timeout;
        let stream = client.open_tcp(endpoint, deadline).await?;
        let mut this = Self {
            stream: BufReader::with_capacity(512, stream),
            deadline,
            greeting: String::new(),
        };
        let (line, end) = this.line().await;
        let may_be_greeting =
            line.bytes().zip(starts.bytes()).all(|(found, expected)| found == expected);
        let (cause, words) = match end {
            LineEnd::Whole if line.starts_with(starts) => {
                return Ok(Self { greeting: line, ..this });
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

    /// A reply that is not `complete` did not come in time. An empty one is a close.
    pub async fn send(mut self, packet: &[u8]) -> Result<Reply, Failure> {
        let write = async {
            self.stream.write_all(packet).await?;
            self.stream.flush().await
        };
        if !matches!(timeout_at(self.deadline, write).await, Ok(Ok(()))) {
            return Err(Failure::new(
                FailureCause::Closed,
                "connection closed before the packet was sent",
            ));
        }
        let (body, end) = self.line().await;
        let flaw = (end == LineEnd::Reset && body.is_empty())
            .then_some("the connection was reset before a reply");
        Ok(Reply { flaw, body, complete: end != LineEnd::Timeout, ..Reply::default() })
    }

    async fn line(&mut self) -> (String, LineEnd) {
        let mut bytes = Vec::new();
        let mut limited = (&mut self.stream).take(MAX_LINE_BYTES as u64);
        let end = match timeout_at(self.deadline, limited.read_until(b'\n', &mut bytes)).await {
            Err(_) => LineEnd::Timeout,
            Ok(Err(_)) => LineEnd::Reset,
            Ok(_) if bytes.ends_with(b"\n") => LineEnd::Whole,
            Ok(_) if bytes.len() == MAX_LINE_BYTES => LineEnd::TooLong,
            Ok(_) => LineEnd::Closed,
        };
        (String::from_utf8_lossy(&bytes).trim().to_owned(), end)
    }
}
