//! Stands between hookhop and a server, to lose what a connection loses when it breaks.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::Broker;

const METHOD_FRAME: u8 = 1;
/// The class and the method of `basic.ack`.
const BASIC_ACK: [u8; 4] = [0, 60, 0, 80];

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    drops_acks: AtomicBool,
    dropped_acks: AtomicUsize,
    sockets: Mutex<Vec<TcpStream>>,
}

impl Relay {
    pub fn to(broker: &Broker) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = broker.address();
        let url = broker.url.replace(&address, &listener.local_addr().unwrap().to_string());
        let shared = Arc::<Shared>::default();
        let acceptor = shared.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let server = TcpStream::connect(&address).unwrap();
                let both = || [&client, &server].map(|socket| socket.try_clone().unwrap());
                acceptor.sockets.lock().unwrap().extend(both());
                let [mut to, mut from] = both();
                std::thread::spawn(move || io::copy(&mut from, &mut to));
                let shared = acceptor.clone();
                std::thread::spawn(move || shared.pass_frames(client, server));
            }
        });
        Self { url, shared }
    }

    pub fn drop_acks(&self) {
        self.shared.drops_acks.store(true, SeqCst);
    }

    pub fn dropped_acks(&self) -> usize {
        self.shared.dropped_acks.load(SeqCst)
    }

    /// Ends the open connections. New ones lose nothing.
    pub fn cut(&self) {
        for socket in self.shared.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        self.shared.drops_acks.store(false, SeqCst);
    }
}

impl Shared {
    fn pass_frames(&self, mut client: TcpStream, mut server: TcpStream) -> io::Result<()> {
        let mut protocol_header = [0; 8];
        client.read_exact(&mut protocol_header)?;
        server.write_all(&protocol_header)?;
        loop {
            let mut head = [0; 7];
            client.read_exact(&mut head)?;
            let mut rest = vec![0; u32::from_be_bytes(head[3..].try_into().unwrap()) as usize + 1];
            client.read_exact(&mut rest)?;
            let is_ack = head[0] == METHOD_FRAME && rest.starts_with(&BASIC_ACK);
            if is_ack && self.drops_acks.load(SeqCst) {
                self.dropped_acks.fetch_add(1, SeqCst);
            } else {
                server.write_all(&[&head[..], &rest].concat())?;
            }
        }
    }
}
