//! The bare relay: consume, sign, POST, and ack each message. It records nothing and never retries.

use std::sync::Arc;

use futures_util::StreamExt;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::{Connection, ConnectionProperties};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::support::receiver::mac;
use crate::support::{SECRET, pki};

/// The variable that turns the benchmark's binary into the relay.
pub const SETTINGS: &str = "BARE_RELAY";
const PREFETCH: u16 = 1000;

#[derive(Serialize, Deserialize)]
pub struct Settings {
    pub broker: String,
    pub queue: String,
    pub url: String,
    pub ca: String,
    pub open_requests: usize,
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

pub fn run(settings: &str) {
    let settings: Settings = serde_json::from_str(settings).unwrap();
    // On two shared cores, one thread is faster than two.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(relay(settings));
}

async fn relay(settings: Settings) {
    let tls = pki::client_config(CertificateDer::from_pem_slice(settings.ca.as_bytes()).ok());
    let client =
        reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().build().unwrap();
    let connection =
        Connection::connect(&settings.broker, ConnectionProperties::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    channel.basic_qos(PREFETCH, BasicQosOptions::default()).await.unwrap();
    let mut messages = channel
        .basic_consume(
            settings.queue.into(),
            "relay".into(),
            BasicConsumeOptions::default(),
            Default::default(),
        )
        .await
        .unwrap();
    let places = Arc::new(Semaphore::new(settings.open_requests));
    let url: url::Url = settings.url.parse().unwrap();
    while let Some(Ok(message)) = messages.next().await {
        let place = places.clone().acquire_owned().await;
        let request = client.post(url.clone());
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
            let request = request
                .header("content-type", "application/json")
                .header("x-mmolove-event", vote.event)
                .header("x-mmolove-signature", signature);
            request
                .body(body)
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap()
                .bytes()
                .await
                .unwrap();
            drop(place);
            message.ack(BasicAckOptions::default()).await.unwrap();
        });
    }
}
