//! Signals, as messages to the daemon.

use std::io;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use tokio::sync::mpsc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Reload,
    Stop,
}

pub struct Signals(mpsc::Receiver<Signal>);

impl Signals {
    /// SIGXFSZ is caught so that a file size limit is a write error, like a full disk.
    pub fn listen() -> io::Result<Self> {
        let mut caught = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ])?;
        let (sender, receiver) = mpsc::channel(4);
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            for number in caught.forever().filter(|number| *number != SIGXFSZ) {
                let _ = sender.blocking_send(if number == SIGHUP {
                    Signal::Reload
                } else {
                    Signal::Stop
                });
            }
        })?;
        Ok(Self(receiver))
    }

    pub(super) async fn next(&mut self) -> Signal {
        self.0.recv().await.unwrap_or(Signal::Stop)
    }
}
