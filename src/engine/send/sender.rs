//! One request: sign it and send it. `exchange` makes a record of how it ended.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use url::{Position, Url};

use super::attempt::{Attempt, not_made};
use super::exchange::Exchange;
use crate::delivery::Delivery;
use crate::delivery::diagnosis;
use crate::delivery::scheduler::RequestEnd;
use crate::endpoint::Endpoint;
use crate::engine::Settings;
use crate::error::Problem;
use crate::fault::Fault;
use crate::mutex::locked;
use crate::protocol::{Content, Wire};
use crate::time::UnixMillis;
use crate::transport::{self, Greeted, HttpClient, Reuse, WriteGate};

/// Longer than a lane waits between its tries while our fault lasts.
const FAULT_FORGOTTEN_AFTER: Duration = Duration::from_secs(20);

/// Where requests go. The simulation has receivers of its own.
pub trait Sender: Send + Sync {
    fn send<'a>(
        &'a self,
        settings: &'a Settings,
        delivery: &'a Delivery,
        reuse: Reuse,
        gate: Option<WriteGate<'a>>,
    ) -> BoxFuture<'a, Attempt>;
}

/// The real network, and whether a fault of our own keeps us from it.
pub struct Network {
    pub fault: Fault,
    /// The endpoint that last met the fault. The fault is over when its request gets out.
    last_blocked_endpoint: Mutex<Option<(Arc<str>, Instant)>>,
}

impl Network {
    pub fn new() -> Self {
        Self {
            fault: Fault::new("requests can be made again"),
            last_blocked_endpoint: Mutex::default(),
        }
    }

    fn update_fault(&self, delivery: &Delivery, attempt: &Attempt) {
        let mut blocked = locked(&self.last_blocked_endpoint);
        let is_over = |(endpoint, at): &mut (Arc<str>, Instant)| {
            delivery.endpoint.as_ref() == Some(endpoint) || at.elapsed() > FAULT_FORGOTTEN_AFTER
        };
        if attempt.request_end() == RequestEnd::OwnFault {
            *blocked = delivery.endpoint.clone().map(|endpoint| (endpoint, Instant::now()));
            let what = attempt.detail.error.clone().unwrap_or_default();
            self.fault.raise(Problem::new(what, diagnosis::OWN_FAULT_ADVICE));
        } else if blocked.take_if(is_over).is_some() {
            self.fault.clear();
        }
    }
}

impl Sender for Network {
    fn send<'a>(
        &'a self,
        settings: &'a Settings,
        delivery: &'a Delivery,
        reuse: Reuse,
        gate: Option<WriteGate<'a>>,
    ) -> BoxFuture<'a, Attempt> {
        Box::pin(async move {
            // What stops a request there is no fault of the network's.
            let is_stopped = &AtomicBool::new(false);
            let gate = gate.map(|it| it.inspect_err(|_| is_stopped.store(true, Relaxed)).boxed());
            let endpoint = settings.endpoint(delivery);
            let attempt = make(&settings.http, endpoint, delivery, reuse, gate, None).await;
            if !is_stopped.load(Relaxed) {
                self.update_fault(delivery, &attempt);
            }
            attempt
        })
    }
}

/// `shown` gets the request with its secrets masked.
pub async fn make(
    http: &HttpClient,
    endpoint: Option<&Endpoint>,
    delivery: &Delivery,
    reuse: Reuse,
    gate: Option<WriteGate<'_>>,
    shown: Option<&mut String>,
) -> Attempt {
    let target = endpoint
        .and_then(|endpoint| Some((endpoint, &endpoint.url.as_ref()?.0, delivery.event()?)));
    let Some((endpoint, url, event)) = target else {
        return not_made("the endpoint has no URL");
    };
    let delivery_id = delivery.id.to_string();
    let signer = endpoint.signer(&delivery_id, UnixMillis::now());
    let request = (endpoint.protocol.build)(event, &signer);
    if let Some(shown) = shown {
        *shown = transport::show_request(&request, endpoint, url, &http.user_agent);
    }
    let filled_url = request
        .target
        .as_ref()
        .and_then(|target| Url::parse(&format!("{}{target}", &url[..Position::BeforePath])).ok());
    let is_get = matches!(request.content, Content::Query(_));
    let started = Instant::now();
    let result = match endpoint.protocol.wire {
        Wire::None => return not_made("the contract makes no request"),
        Wire::Http => http.send(endpoint, url, request, reuse, gate).await.map(Ok),
        Wire::Tcp { greeting, packet, .. } => {
            Box::pin(async {
                let server = Greeted::connect(http, endpoint, greeting).await?;
                match packet(&server.greeting, event, &signer) {
                    Ok(packet) => server.send(&packet, gate).await.map(Ok),
                    Err(not_sent) => Ok(Err(not_sent)),
                }
            })
            .await
        }
    };
    let sent_to = filled_url.as_ref().unwrap_or(url);
    let exchange = Exchange { endpoint, event, signer, sent_to, is_get, took: started.elapsed() };
    match result {
        Ok(Ok(reply)) => exchange.replied(&reply),
        Ok(Err(not_sent)) => exchange.not_sent(&not_sent),
        Err(failure) => exchange.failed(&failure),
    }
}
