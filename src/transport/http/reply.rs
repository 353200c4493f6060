//! Reads a reply within bounds of size and time. Once there is a status line there is a reply,
//! however the rest turns out: the receiver has run its script, and must not be asked again.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::body::MAX_BODY_BYTES;
use super::head::{self, Framing, Head, StatusLine};
use crate::protocol::{BodyWait, Reply};
use crate::transport::deadline::Deadline;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_INTERIM_REPLIES: usize = 16;
/// Once the status has arrived, a slow body gets only this long, and not the whole timeout.
const MAX_BODY_WAIT: Duration = Duration::from_secs(2);
/// The same, for a body that may have no end that we could recognise.
const MAX_UNCLEAR_BODY_WAIT: Duration = Duration::from_millis(250);

pub struct Received {
    pub reply: Reply,
    /// The reply's end is certain, so the connection can carry another request.
    pub allows_reuse: bool,
}

#[derive(Debug)]
pub enum NoReply {
    Timeout,
    Closed,
    NotHttp,
    /// A TLS record, in answer to plain HTTP.
    Tls,
    Io(io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionAge {
    New,
    Reused,
}

pub async fn read(
    stream: impl AsyncRead + Unpin,
    age: ConnectionAge,
    body_wait: BodyWait,
    deadline: &Deadline,
) -> Result<Received, NoReply> {
    let mut input = Input { stream, bytes: Vec::new(), body_wait, deadline, has_timed_out: false };
    let had_stray_bytes = age == ConnectionAge::Reused && input.skip_stray_bytes().await?;
    let Head { mut reply, framing, format, allows_reuse } = input.final_head().await?;
    let mut body = Vec::new();
    let end = input.body(framing, &mut body).await;
    reply.complete = end.is_ok();
    reply.timed_out = input.has_timed_out;
    reply.broke_off |= matches!(end, Err(NoReply::Closed | NoReply::Io(_)));
    body.truncate(MAX_BODY_BYTES);
    reply.body = format.text(body);
    let is_clean = reply.complete && input.bytes.is_empty() && !had_stray_bytes;
    Ok(Received { reply, allows_reuse: allows_reuse && is_clean })
}

struct Input<'a, R> {
    stream: R,
    /// Read, and not yet used.
    bytes: Vec<u8>,
    body_wait: BodyWait,
    deadline: &'a Deadline,
    has_timed_out: bool,
}

impl<R: AsyncRead + Unpin> Input<'_, R> {
    async fn fill(&mut self) -> Result<(), NoReply> {
        self.bytes.reserve(1024);
        match self.deadline.limit(self.stream.read_buf(&mut self.bytes)).await {
            None => {
                self.has_timed_out = true;
                Err(NoReply::Timeout)
            }
            Some(Ok(0)) => Err(NoReply::Closed),
            // Many servers close TLS without saying so first.
            Some(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(NoReply::Closed)
            }
            Some(Err(error)) => Err(NoReply::Io(error)),
            Some(Ok(_)) => Ok(()),
        }
    }

    fn shorten_wait_to(&self, span: Duration) {
        if self.body_wait == BodyWait::Brief {
            self.deadline.leave_at_most(span);
        }
    }

    /// The last reply may have been longer than it said. Returns whether it was.
    async fn skip_stray_bytes(&mut self) -> Result<bool, NoReply> {
        const START: &[u8] = b"HTTP/1.";
        let mut skipped = 0;
        while skipped <= MAX_BODY_BYTES {
            self.fill().await?;
            let found = self.bytes.windows(START.len()).position(|window| window == START);
            let stray = found.unwrap_or(self.bytes.len().saturating_sub(START.len()));
            self.bytes.drain(..stray);
            skipped += stray;
            if found.is_some() {
                return Ok(skipped > 0);
            }
        }
        Err(NoReply::NotHttp)
    }

    async fn final_head(&mut self) -> Result<Head, NoReply> {
        for _ in 0..MAX_INTERIM_REPLIES {
            let status = self.status().await?;
            if matches!(status, 100 | 102..200) {
                self.take_head().await?;
                continue;
            }
            self.shorten_wait_to(MAX_BODY_WAIT);
            let broke_off = match self.take_head().await {
                Ok(bytes) => return Ok(head::parse(status, &bytes)),
                Err(why) => !matches!(why, NoReply::NotHttp),
            };
            let flaw = if broke_off {
                "the reply's headers were cut short"
            } else {
                "the reply's headers are too large"
            };
            self.bytes.clear();
            let reply = Reply { status, broke_off, flaw: Some(flaw), ..Reply::default() };
            return Ok(Head::unusable(reply, Framing::Length(0)));
        }
        Err(NoReply::NotHttp)
    }

    async fn status(&mut self) -> Result<u16, NoReply> {
        const MAX_LINE_BYTES: usize = 4096;
        loop {
            let ending = match head::status_line(&self.bytes) {
                StatusLine::Status(status) => {
                    self.bytes.drain(..self.bytes.len() - self.bytes.trim_ascii_start().len());
                    return Ok(status);
                }
                StatusLine::NotHttp if matches!(self.bytes[..], [0x15 | 0x16, 3, ..]) => {
                    return Err(NoReply::Tls);
                }
                StatusLine::NotHttp => return Err(NoReply::NotHttp),
                StatusLine::Incomplete if self.bytes.len() > MAX_LINE_BYTES => NoReply::NotHttp,
                StatusLine::Incomplete => match self.fill().await {
                    Ok(()) => continue,
                    Err(ending) => ending,
                },
            };
            // A status is clear also without its line break.
            self.bytes.push(b'\n');
            if !matches!(head::status_line(&self.bytes), StatusLine::Status(_)) {
                return Err(ending);
            }
        }
    }

    async fn take_head(&mut self) -> Result<Vec<u8>, NoReply> {
        let mut searched = 0;
        loop {
            if let Some(length) = head::length(&self.bytes, searched) {
                let rest = self.bytes.split_off(length);
                return Ok(std::mem::replace(&mut self.bytes, rest));
            }
            searched = self.bytes.len();
            if searched > MAX_HEAD_BYTES {
                return Err(NoReply::NotHttp);
            }
            self.fill().await?;
        }
    }

    /// After an error, `body` has what came until then.
    async fn body(&mut self, framing: Framing, body: &mut Vec<u8>) -> Result<(), NoReply> {
        let most = match framing {
            Framing::Length(length) => return self.take(length, body).await,
            Framing::Chunked => return self.take_chunks(body).await,
            Framing::UntilClose => usize::MAX,
            Framing::Unclear(most) => {
                self.shorten_wait_to(MAX_UNCLEAR_BODY_WAIT);
                most
            }
        };
        match self.take(most, body).await {
            Err(NoReply::Closed) => Ok(()),
            Err(NoReply::Timeout) if framing != Framing::UntilClose => Ok(()),
            taken => taken,
        }
    }

    async fn take(&mut self, mut count: usize, body: &mut Vec<u8>) -> Result<(), NoReply> {
        loop {
            let available = count.min(self.bytes.len());
            body.extend(self.bytes.drain(..available));
            count -= available;
            if body.len() > MAX_BODY_BYTES {
                return Err(NoReply::NotHttp);
            }
            if count == 0 {
                return Ok(());
            }
            self.fill().await?;
        }
    }

    async fn take_chunks(&mut self, body: &mut Vec<u8>) -> Result<(), NoReply> {
        loop {
            let (line, size) = match httparse::parse_chunk_size(&self.bytes) {
                Ok(httparse::Status::Complete(found)) => found,
                Ok(httparse::Status::Partial) if self.bytes.len() < 1024 => {
                    self.fill().await?;
                    continue;
                }
                _ => return Err(NoReply::NotHttp),
            };
            if size == 0 {
                // What is left has the form of a head: a line, any trailers, and an empty line.
                return self.take_head().await.map(drop);
            }
            self.bytes.drain(..line);
            self.take(size.try_into().unwrap_or(usize::MAX), body).await?;
            let mut line_break = Vec::new();
            self.take(2, &mut line_break).await?;
            if line_break != b"\r\n" {
                return Err(NoReply::NotHttp);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::io::AsyncWriteExt;

    use super::*;
    use crate::event::tests::seeded;

    /// The status, the body, whether that is complete, and whether the connection may be reused.
    type Summary = Option<(u16, String, bool, bool)>;

    /// The receiver sends `bytes`, at most `piece` at a time, and then closes.
    fn receive(bytes: &[u8], piece: usize, age: ConnectionAge) -> Summary {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let (ours, mut theirs) = tokio::io::duplex(piece);
        let bytes = bytes.to_vec();
        runtime.spawn(async move { theirs.write_all(&bytes).await });
        let _in_runtime = runtime.enter();
        let deadline =
            &crate::transport::deadline::Stalls::watch().deadline(Duration::from_secs(60));
        let Received { reply, allows_reuse } =
            runtime.block_on(read(ours, age, BodyWait::Brief, deadline)).ok()?;
        Some((reply.status, reply.body, reply.complete, allows_reuse))
    }

    #[test]
    fn a_clear_status_counts_and_only_a_certain_end_allows_reuse() {
        let chunks = "1\r\no\r\n1;x=y\r\nk\r\n0\r\n";
        let cases = [
            ("200 OK\r\nContent-Length: 2\r\n\r\nok".into(), (200, "ok", true, true)),
            ("200 OK\r\nContent-Length: 2, 2\r\n\r\nok".into(), (200, "ok", true, true)),
            ("204\r\n\r\n".into(), (204, "", true, true)),
            ("100 Continue\r\n\r\nHTTP/1.1 204\n\n".into(), (204, "", true, true)),
            (
                format!("200\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}\r\n"),
                (200, "ok", true, true),
            ),
            (
                format!("200\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}A: b\r\n\r\n"),
                (200, "ok", true, true),
            ),
            (
                format!(
                    "200\r\nTransfer-Encoding: chunked\r\nContent-Length: 2\r\n\r\n{chunks}\r\n"
                ),
                (200, "ok", true, false),
            ),
            ("200\r\nTransfer-Encoding: chunked\r\n\r\nok".into(), (200, "", false, false)),
            (
                "200\r\nConnection: Close\r\nContent-Length: 0\r\n\r\n".into(),
                (200, "", true, false),
            ),
            ("204\r\nContent-Length: 2\r\n\r\n".into(), (204, "", true, false)),
            ("204\r\nTransfer-Encoding: chunked\r\n\r\n".into(), (204, "", true, false)),
            (
                "200\r\nContent-Length: 0\r\nContent-Length: 2\r\n\r\nok".into(),
                (200, "ok", true, false),
            ),
            ("200\r\nContent-Length: -1\r\n\r\nok".into(), (200, "ok", true, false)),
            ("200\r\nContent-Length: 9\r\n\r\nok".into(), (200, "ok", false, false)),
            (format!("200\r\n{}\r\nok", "A: b\r\n".repeat(101)), (200, "ok", true, false)),
            ("503 Busy\r\nRetry-Af".into(), (503, "", true, false)),
            ("200 OK".into(), (200, "", true, false)),
        ];
        for (rest, (status, body, complete, allows_reuse)) in cases {
            for piece in [1, 7, 4096] {
                assert_eq!(
                    receive(format!("HTTP/1.1 {rest}").as_bytes(), piece, ConnectionAge::New),
                    Some((status, body.into(), complete, allows_reuse)),
                    "{rest:?} in pieces of {piece}"
                );
            }
        }
    }

    #[test]
    fn what_has_no_status_line_is_no_reply() {
        for bytes in ["", "ok", "HTTP/1.1 20", "HTTP/1.1 2000 OK\r\n\r\n", "HTTP/1.1 100\r\n\r\n"] {
            assert_eq!(receive(bytes.as_bytes(), 64, ConnectionAge::New), None, "{bytes:?}");
        }
    }

    #[test]
    fn the_end_of_the_last_reply_is_skipped() {
        for piece in [1, 64] {
            let found = receive(b"okHTTP/1.1 204\r\n\r\n", piece, ConnectionAge::Reused);
            assert_eq!(found, Some((204, String::new(), true, false)));
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn nothing_after_the_status_line_hides_the_status(
            parts in prop::collection::vec(prop_oneof![
                prop::collection::vec(any::<u8>(), 0..8),
                prop::sample::select(vec!["\r\n", "\r\n\r\n", "Content-Length: ", "Transfer-Encoding: chunked", "0", "2", "f"])
                    .prop_map(Vec::from),
            ], 0..20),
            piece in 1..64usize,
        ) {
            let bytes = [b"HTTP/1.1 200 OK\r\n".to_vec(), parts.concat()].concat();
            prop_assert_eq!(receive(&bytes, piece, ConnectionAge::New).map(|found| found.0), Some(200));
        }
    }
}
