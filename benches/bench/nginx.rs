//! A receiver that costs next to nothing, and counts each request in its access log.

use std::time::Duration;

use crate::support::pki::Authority;
use crate::support::*;

/// A time with milliseconds, and a line break.
const LINE_BYTES: u64 = 15;

#[derive(Clone, Copy)]
pub enum Hosts {
    One,
    /// Each has its own address and certificate, and closes the connection after each reply.
    Closing(usize),
}

pub struct Nginx {
    pub urls: Vec<String>,
    log: std::path::PathBuf,
    _process: Process,
}

impl Nginx {
    pub fn start(rig: &Rig, hosts: Hosts, tls: Option<&Authority>) -> Self {
        let port = free_port();
        let (count, keep_alive) = match hosts {
            Hosts::One => (1, "keepalive_requests 10000000;"),
            // A lingering close would delay the request's line in the log by seconds.
            Hosts::Closing(count) => (count, "keepalive_timeout 0; lingering_close off;"),
        };
        let mut http = format!(
            "log_format time '$msec'; access_log {} time buffer=64k flush=100ms; {keep_alive}
             ssl_protocols TLSv1.2 TLSv1.3;",
            rig.path("arrivals").display()
        );
        let mut urls = Vec::new();
        for address in (0..count).map(crate::hosts::address) {
            let (scheme, ssl) = tls.map_or(("http", ";".into()), |authority| {
                let pem = format!("{address}.pem");
                rig.write(&pem, authority.issue(&address.to_string(), 2100).pem());
                ("https", format!(" ssl; ssl_certificate {pem}; ssl_certificate_key {pem};"))
            });
            http +=
                &format!("server {{ listen {address}:{port} backlog=4096{ssl} return 200 'ok'; }}");
            urls.push(format!("{scheme}://{address}:{port}/vote"));
        }
        Self { urls, log: rig.path("arrivals"), _process: nginx::start(rig, &http) }
    }

    pub fn count(&self) -> usize {
        (self.log.metadata().unwrap().len() / LINE_BYTES) as usize
    }

    /// From the first request to the last.
    pub fn span(&self) -> Duration {
        let log = std::fs::read_to_string(&self.log).unwrap();
        let [first, last] = [log.lines().next(), log.lines().next_back()]
            .map(|line| line.unwrap().parse::<f64>().unwrap());
        Duration::from_secs_f64(last - first)
    }
}
