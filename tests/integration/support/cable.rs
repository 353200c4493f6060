//! A network path to a server, which can be cut, reset or slowed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

pub struct Cable {
    pub address: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    refuses: bool,
    /// In each direction.
    delay: Duration,
    open: Vec<Weak<TcpStream>>,
}

impl Cable {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let this =
            Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let (server, state) = (server.to_owned(), this.state.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut now = state.lock().unwrap();
                if now.refuses {
                    continue;
                }
                let Ok(server) = TcpStream::connect(&server) else { continue };
                let [client, server] = [client, server].map(Arc::new);
                now.open.extend([&client, &server].map(Arc::downgrade));
                for [from, to] in [[client.clone(), server.clone()], [server, client]] {
                    let state = state.clone();
                    std::thread::spawn(move || Self::pass(&from, &to, &state));
                }
            }
        });
        this
    }

    /// Nothing passes, and neither end is told.
    pub fn cut(&self) {
        self.state.lock().unwrap().is_cut = true;
    }

    /// Ends each connection, and each new one at once.
    pub fn reset(&self) {
        let mut state = self.state.lock().unwrap();
        state.refuses = true;
        for socket in state.open.drain(..).filter_map(|it| it.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub fn slow_down(&self, round_trip: Duration) {
        self.state.lock().unwrap().delay = round_trip / 2;
    }

    /// What was sent during a cut arrives now, as TCP has it.
    pub fn mend(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.refuses, state.delay) = (false, false, Duration::ZERO);
    }

    fn pass(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>) {
        let _ = to.set_nodelay(true);
        let mut bytes = vec![0; 1 << 20];
        loop {
            let count = from.read(&mut bytes).unwrap_or(0);
            let delay = state.lock().unwrap().delay;
            std::thread::sleep(delay);
            while state.lock().unwrap().is_cut {
                std::thread::sleep(Duration::from_millis(10));
            }
            if count == 0 || to.write_all(&bytes[..count]).is_err() {
                let _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.mend();
    }
}
