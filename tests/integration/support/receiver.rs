//! An HTTP receiver on loopback that records what arrives and can misbehave in any way.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;

use super::wait_until;

#[derive(Clone, Debug)]
pub struct Request {
    /// How many came before it.
    pub index: usize,
    pub at: Instant,
    pub method: String,
    pub target: String,
    pub headers: HashMap<String, String>,
    pub body: String,
}

pub enum Answer {
    Status(u16),
    Body(u16, String),
    /// These bytes, and the connection stays open.
    Raw(Vec<u8>),
    /// These bytes, and then the connection is closed.
    Close(Vec<u8>),
    /// These, 10 ms apart, and the connection stays open.
    Pieces(Vec<Vec<u8>>),
    /// A 200 whose body never ends, with this pause between chunks.
    Endless(Duration),
    /// No answer until [`Receiver::release`], and then this status.
    Hold(u16),
}

type Handler = Box<dyn Fn(&Request) -> Answer + Send + Sync>;

struct Shared {
    handler: Mutex<Arc<Handler>>,
    requests: Mutex<Vec<Request>>,
    released: (Mutex<bool>, Condvar),
    connections: AtomicUsize,
    closed: AtomicBool,
}

pub struct Receiver {
    pub address: SocketAddr,
    pub url: String,
    shared: Arc<Shared>,
}

impl Request {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn id(&self) -> String {
        let body = self.json();
        ["heart_id", "server_event_id", "eventId"]
            .iter()
            .find_map(|key| body[key].as_str())
            .unwrap()
            .to_owned()
    }

    pub fn is_signed_with(&self, secret: &str) -> bool {
        let (time, signature) = self.headers["x-mmolove-signature"]
            .strip_prefix("t=")
            .unwrap()
            .split_once(",v1=")
            .unwrap();
        signature.trim_start_matches("sha256=")
            == hex::encode(mac(secret, &format!("{time}.{}", self.body)))
    }
}

pub fn mac(secret: &str, text: &str) -> Vec<u8> {
    Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .unwrap()
        .chain_update(text)
        .finalize()
        .into_bytes()
        .to_vec()
}

impl Answer {
    pub fn with_header(status: u16, header: &str) -> Self {
        Self::Raw(format!("HTTP/1.1 {status} X\r\n{header}\r\nContent-Length: 0\r\n\r\n").into())
    }
}

impl Receiver {
    pub fn always(status: u16) -> Self {
        Self::new(move |_| Answer::Status(status))
    }

    pub fn checking(secret: &'static str) -> Self {
        Self::new(move |request| {
            Answer::Status(if request.is_signed_with(secret) { 200 } else { 401 })
        })
    }

    pub fn failing_first(count: usize) -> Self {
        Self::new(move |request| Answer::Status(if request.index < count { 500 } else { 200 }))
    }

    pub fn new(handler: impl Fn(&Request) -> Answer + Send + Sync + 'static) -> Self {
        Self::start(0, Box::new(handler), None)
    }

    pub fn on_port(port: u16, status: u16) -> Self {
        Self::start(port, Box::new(move |_| Answer::Status(status)), None)
    }

    /// Works on one request at a time, and also on those whose sender has given up.
    pub fn serial(each: Duration) -> Self {
        let turn = Mutex::new(());
        Self::new(move |_| {
            let _turn = turn.lock().unwrap();
            std::thread::sleep(each);
            Answer::Status(200)
        })
    }

    pub fn tls(config: rustls::ServerConfig) -> Self {
        Self::start(0, Box::new(|_| Answer::Status(200)), Some(Arc::new(config)))
    }

    fn start(port: u16, handler: Handler, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::from(([127, 0, 0, 1], port)).into())
            .and_then(|()| socket.listen(4096))
            .unwrap();
        let listener = TcpListener::from(socket);
        let address = listener.local_addr().unwrap();
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let shared = Arc::new(Shared {
            handler: Mutex::new(Arc::new(handler)),
            requests: Mutex::default(),
            released: Default::default(),
            connections: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
        });
        let acceptor = shared.clone();
        std::thread::spawn(move || {
            for stream in
                listener.incoming().flatten().take_while(|_| !acceptor.closed.load(SeqCst))
            {
                let shared = acceptor.clone();
                let tls = tls.clone();
                shared.connections.fetch_add(1, SeqCst);
                std::thread::spawn(move || match tls {
                    Some(tls) => shared.serve(rustls::StreamOwned::new(
                        rustls::ServerConnection::new(tls).unwrap(),
                        stream,
                    )),
                    None => shared.serve(stream),
                });
            }
        });
        Self { address, url, shared }
    }

    pub fn answer(&self, handler: impl Fn(&Request) -> Answer + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(Box::new(handler));
    }

    /// Answers the held requests, and holds no more.
    pub fn release(&self) {
        *self.shared.released.0.lock().unwrap() = true;
        self.shared.released.1.notify_all();
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn ids(&self) -> Vec<String> {
        self.requests().iter().map(Request::id).collect()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Request> {
        wait_until(&format!("{count} requests"), || self.count() >= count);
        self.requests()
    }

    pub fn gaps(&self) -> Vec<Duration> {
        self.requests().windows(2).map(|pair| pair[1].at - pair[0].at).collect()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        self.release();
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn serve(&self, stream: impl Read + Write) -> Option<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let request = self.record(&mut stream)?;
            let handler = self.handler.lock().unwrap().clone();
            let reply = |status: u16, body: &str| {
                format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len())
                    .into_bytes()
            };
            let bytes = match handler(&request) {
                Answer::Status(status) => reply(status, ""),
                Answer::Body(status, body) => reply(status, &body),
                Answer::Raw(bytes) => bytes,
                Answer::Close(bytes) => return stream.get_mut().write_all(&bytes).ok(),
                Answer::Pieces(pieces) => {
                    for piece in pieces {
                        stream.get_mut().write_all(&piece).ok()?;
                        std::thread::sleep(Duration::from_millis(10));
                    }
                    continue;
                }
                Answer::Endless(pause) => {
                    stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\n\r\n").ok()?;
                    loop {
                        stream.get_mut().write_all(&[b' '; 100]).ok()?;
                        std::thread::sleep(pause);
                    }
                }
                Answer::Hold(status) => {
                    drop(
                        self.released
                            .1
                            .wait_while(self.released.0.lock().unwrap(), |released| !*released),
                    );
                    reply(status, "")
                }
            };
            stream.get_mut().write_all(&bytes).ok()?;
        }
    }

    fn record(&self, stream: &mut impl BufRead) -> Option<Request> {
        let head: Vec<_> =
            stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut start = head.first()?.split(' ').map(str::to_owned);
        let header = |line: &String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
        };
        let headers: HashMap<_, _> = head[1..].iter().filter_map(header).collect();
        let mut body =
            vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
        stream.read_exact(&mut body).ok()?;
        let mut requests = self.requests.lock().unwrap();
        let index = requests.len();
        let body = String::from_utf8(body).unwrap();
        requests.push(Request {
            index,
            at: Instant::now(),
            method: start.next()?,
            target: start.next()?,
            headers,
            body,
        });
        requests.last().cloned()
    }
}
