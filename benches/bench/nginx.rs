//! A receiver that costs next to nothing, and counts each request in its access log.

use std::time::Duration;

use crate::support::pki::Authority;
use crate::support::*;

/// A time with milliseconds, and a line break.
const LINE_BYTES: u64 = 15;

pub struct Nginx {
    pub url: String,
    log: std::path::PathBuf,
    _process: Process,
}

impl Nginx {
    pub fn start(rig: &Rig, tls: Option<&Authority>) -> Self {
        let port = free_port();
        let here = rig.path("").display().to_string();
        let (scheme, ssl) = tls.map_or(("http", ";"), |authority| {
            rig.write("nginx.pem", authority.issue("127.0.0.1", 2100).pem());
            ("https", " ssl; ssl_certificate nginx.pem; ssl_certificate_key nginx.pem;")
        });
        let server =
            format!("server {{ listen 127.0.0.1:{port} backlog=4096{ssl} return 200 'ok'; }}");
        let http = format!(
            "log_format time '$msec'; access_log {here}arrivals time buffer=64k flush=100ms; keepalive_requests 10000000; {server}"
        );
        let process = nginx::start(rig, &http);
        Self {
            url: format!("{scheme}://127.0.0.1:{port}/vote"),
            log: rig.path("arrivals"),
            _process: process,
        }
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
