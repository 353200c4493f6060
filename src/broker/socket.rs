//! The socket that lapin reads: TCP or TLS, with each frame repaired on its way in.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use async_compat::Compat;
use async_rs::traits::Reactor;
use async_rs::util::RuntimeParts;
use async_rs::{Runtime, Tokio};
use futures_util::{AsyncRead, AsyncWrite, Stream};
use lapin::ConnectionProperties;
use lapin::tcp::AsyncTcpStream;
use lapin::uri::{AMQPScheme, AMQPUri};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::repair::{FrameRepair, frame_length};
use super::{Error, Result};

const READ_BYTES: usize = 64 << 10;
/// RabbitMQ allows no message of more than 512 MiB, and so no frame.
const MAX_FRAME_BYTES: usize = 513 << 20;

trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// `tls` is needed for `amqps://`.
pub async fn connect(
    uri: &AMQPUri,
    tls: Option<&Arc<ClientConfig>>,
    properties: ConnectionProperties,
) -> Result<lapin::Connection> {
    let host = uri.authority.host.trim_matches(['[', ']']);
    let tcp = TcpStream::connect((host, uri.authority.port)).await.map_err(lapin::Error::from)?;
    match log_in(tcp, uri, tls, properties).await.map_err(Error::from) {
        // That is how a broker refuses a client with no certificate.
        Err(Error::Lost(words)) if uri.scheme == AMQPScheme::AMQPS => Err(Error::Tls(words)),
        outcome => outcome,
    }
}

async fn log_in(
    tcp: TcpStream,
    uri: &AMQPUri,
    tls: Option<&Arc<ClientConfig>>,
    properties: ConnectionProperties,
) -> lapin::Result<lapin::Connection> {
    let host = uri.authority.host.trim_matches(['[', ']']);
    tcp.set_nodelay(true)?;
    let transport: Box<dyn Transport> = match (&uri.scheme, tls) {
        (AMQPScheme::AMQP, _) => Box::new(Compat::new(tcp)),
        (AMQPScheme::AMQPS, Some(tls)) => {
            let name = host.to_owned().try_into().map_err(io::Error::other)?;
            Box::new(Compat::new(TlsConnector::from(tls.clone()).connect(name, tcp).await?))
        }
        (AMQPScheme::AMQPS, None) => return Err(io::Error::other("TLS is not set up").into()),
    };
    let socket = std::sync::Mutex::new(Some(Socket {
        transport,
        repair: FrameRepair::new(uri.query.frame_max),
        input: Vec::new(),
        output: Vec::new(),
        output_read: 0,
    }));
    // We reconnect ourselves, so lapin gets this one socket and no other.
    let hand_over = async move |_, _| match socket.lock().ok().and_then(|mut socket| socket.take())
    {
        Some(socket) => Ok(AsyncTcpStream::Plain(socket)),
        None => Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
    };
    let parts = RuntimeParts::new(Tokio::current(), SocketReactor(Tokio::current()));
    lapin::Connection::connector(uri.clone(), Runtime::new(parts), hand_over, properties).await
}

struct Socket {
    transport: Box<dyn Transport>,
    repair: FrameRepair,
    /// The start of a frame.
    input: Vec<u8>,
    /// Repaired frames, and how much of them lapin has read.
    output: Vec<u8>,
    output_read: usize,
}

impl Socket {
    fn repair_whole_frames(&mut self) -> io::Result<()> {
        self.output.clear();
        self.output.shrink_to(2 * READ_BYTES);
        self.output_read = 0;
        let mut rest = self.input.as_slice();
        while let Some(length) = frame_length(rest) {
            // Frame types are small numbers. Other bytes are not AMQP, so do not wait for their end.
            if rest[0] > 8 || length > MAX_FRAME_BYTES {
                let words = "the server does not speak AMQP 0-9-1 on this port";
                return Err(io::Error::new(io::ErrorKind::InvalidData, words));
            }
            let Some(frame) = rest.split_off(..length) else { break };
            self.repair.push(frame, &mut self.output);
        }
        let used = self.input.len() - rest.len();
        if used > 0 {
            self.input.drain(..used);
            self.input.shrink_to(2 * READ_BYTES);
        }
        Ok(())
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        while self.output_read == self.output.len() {
            // lapin's own buffer serves for the raw bytes too.
            let count = ready!(Pin::new(&mut self.transport).poll_read(context, buffer))?;
            if count == 0 {
                return Poll::Ready(Ok(0));
            }
            self.input.extend_from_slice(&buffer[..count]);
            self.repair_whole_frames()?;
        }
        let count = (&self.output[self.output_read..]).read(buffer)?;
        self.output_read += count;
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_close(context)
    }
}

/// Tokio's timers. lapin takes the type of its socket from here, which is why this exists.
#[derive(Clone, Debug)]
struct SocketReactor(Tokio);

impl Reactor for SocketReactor {
    type TcpStream = Socket;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H: Read + Write + AsFd + AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        self.0.sleep(span)
    }

    fn interval(&self, span: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(span)
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Socket>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
