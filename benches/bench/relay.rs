//! The bare relay: consume, sign, POST, and ack each message. It records nothing and never retries.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::select_all;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::{Connection, ConnectionProperties};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::support::receiver::mac;
use crate::support::{Rig, SECRET, pki};

/// The variable that turns the benchmark's binary into the relay.
pub const SETTINGS: &str = "BARE_RELAY";
/// With slow hosts it is fastest with no limit to speak of.
pub const WIDE: usize = 20_000;
/// An ack costs the broker more, the more older messages of its channel are unacked.
const WIDE_CHANNELS: usize = 32;

#[derive(Serialize, Deserialize)]
struct Settings {
    broker: String,
    queue: String,
    /// Server `sN` has the URL at `N`, counted round.
    urls: Vec<String>,
    ca: String,
    open_requests: usize,
}

pub fn command(rig: &Rig, urls: Vec<String>, ca: String, open_requests: usize) -> Command {
    let broker = rig.broker.url.clone();
    let settings = Settings { broker, queue: rig.queue.clone(), urls, ca, open_requests };
    rig.write("relay.json", serde_json::to_string(&settings).unwrap());
    let mut relay = crate::support::command(std::env::current_exe().unwrap());
    relay.env(SETTINGS, rig.path("relay.json"));
    relay
}

#[derive(Serialize, Deserialize)]
struct Vote {
    event: String,
    server_id: String,
    username: String,
    heart_id: String,
    period: String,
    #[serde(default)]
    timestamp: i64,
}

pub fn run(file: &str) {
    let settings: Settings = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    // On two shared cores, one thread is faster than two.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(relay(settings));
}

async fn relay(settings: Settings) {
    let mut tls = pki::client_config(CertificateDer::from_pem_slice(settings.ca.as_bytes()).ok());
    tls.resumption = rustls::client::Resumption::in_memory_sessions(1 << 16);
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy();
    let client = client.timeout(Duration::from_secs(10)).build().unwrap();
    let connection =
        Connection::connect(&settings.broker, ConnectionProperties::default()).await.unwrap();
    let channels = if settings.open_requests == WIDE { WIDE_CHANNELS } else { 1 };
    let prefetch = (settings.open_requests.max(1000) / channels) as u16;
    let consume = async |_| {
        let channel = connection.create_channel().await.unwrap();
        channel.basic_qos(prefetch, BasicQosOptions::default()).await.unwrap();
        let queue = settings.queue.as_str().into();
        let options = BasicConsumeOptions::default();
        channel.basic_consume(queue, "relay".into(), options, Default::default()).await.unwrap()
    };
    let mut messages = select_all(join_all((0..channels).map(consume)).await);
    let places = Arc::new(Semaphore::new(settings.open_requests));
    let urls: Arc<[url::Url]> = settings.urls.iter().map(|url| url.parse().unwrap()).collect();
    while let Some(Ok(message)) = messages.next().await {
        let place = places.clone().acquire_owned().await;
        let client = client.clone();
        let urls = urls.clone();
        tokio::spawn(async move {
            let vote = Vote {
                timestamp: jiff::Timestamp::now().as_second(),
                ..serde_json::from_slice(&message.data).unwrap()
            };
            let body = serde_json::to_string(&vote).unwrap();
            let signature = format!(
                "t={},v1={}",
                vote.timestamp,
                hex::encode(mac(SECRET, &format!("{}.{body}", vote.timestamp)))
            );
            let url = &urls[vote.server_id[1..].parse::<usize>().unwrap() % urls.len()];
            let request = client
                .post(url.clone())
                .header("content-type", "application/json")
                .header("x-mmolove-event", vote.event)
                .header("x-mmolove-signature", signature);
            if let Ok(response) = request.body(body).send().await {
                let _ = response.bytes().await;
            }
            drop(place);
            message.ack(BasicAckOptions::default()).await.unwrap();
        });
    }
}
