//! Two thousand receivers on loopback addresses of their own, as slow and as broken as real ones.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::free_port;

#[derive(Clone, PartialEq)]
pub enum Behaviour {
    /// Each reply takes a random number of milliseconds in this range.
    Answers(Range<u64>),
    Silent,
    Refuses,
}

pub const QUICK: Behaviour = Behaviour::Answers(50..300);

pub fn internet_mix(host: usize) -> Behaviour {
    match host % 20 {
        0..14 => QUICK,
        14..17 => Behaviour::Answers(1000..3000),
        17 => Behaviour::Answers(5000..9000),
        18 => Behaviour::Silent,
        _ => Behaviour::Refuses,
    }
}

pub fn address(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 1, (host / 250) as u8, (host % 250) as u8 + 1)
}

pub struct Arrival {
    pub host: usize,
    /// Both since the hosts started.
    pub published: Duration,
    pub arrived: Duration,
}

pub struct Hosts {
    pub port: u16,
    pub started: Instant,
    pub arrivals: Arc<Mutex<Vec<Arrival>>>,
    _runtime: tokio::runtime::Runtime,
}

impl Hosts {
    pub fn start(behaviours: &[Behaviour]) -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let port = free_port();
        let started = Instant::now();
        let arrivals = Arc::<Mutex<Vec<Arrival>>>::default();
        for (host, behaviour) in behaviours.iter().cloned().enumerate() {
            if behaviour == Behaviour::Refuses {
                continue;
            }
            let listener = runtime.block_on(TcpListener::bind((address(host), port))).unwrap();
            let server = Server { host, behaviour, started, arrivals: arrivals.clone() };
            runtime.spawn(async move {
                while let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(server.clone().serve(stream));
                }
            });
        }
        Self { port, started, arrivals, _runtime: runtime }
    }

    /// An id that says when its vote was published.
    pub fn heart_id(&self, number: u32) -> String {
        format!("{:020}-{number:015}", self.started.elapsed().as_micros())
    }
}

#[derive(Clone)]
struct Server {
    host: usize,
    behaviour: Behaviour,
    started: Instant,
    arrivals: Arc<Mutex<Vec<Arrival>>>,
}

impl Server {
    async fn serve(self, mut stream: TcpStream) -> Option<()> {
        let mut request = Vec::with_capacity(1024);
        while stream.read_buf(&mut request).await.ok()? > 0 {
            if !request.ends_with(b"}") {
                continue;
            }
            let id = str::from_utf8(&request).ok()?.split_once(r#""heart_id":""#)?.1;
            let published = Duration::from_micros(id[..20].parse().ok()?);
            let arrived = self.started.elapsed();
            self.arrivals.lock().unwrap().push(Arrival { host: self.host, published, arrived });
            request.clear();
            let millis = match &self.behaviour {
                Behaviour::Answers(range) => fastrand::u64(range.clone()),
                Behaviour::Silent | Behaviour::Refuses => continue,
            };
            tokio::time::sleep(Duration::from_millis(millis)).await;
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").await.ok()?;
        }
        None
    }
}
