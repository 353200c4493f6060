//! Plays a Votifier plugin: version 2 with the tokens, and version 1 if it has a private key.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::report::RequestReport;
use crate::protocol::rsa::{BLOCK_BYTES, RsaKey};
use crate::protocol::{votifier, votifier_v1};
use crate::store::Rfc3339;
use crate::time::UnixMillis;

const MAX_CONNECTIONS: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct VotifierServer {
    pub tokens: Vec<String>,
    pub private_key: Option<RsaKey>,
    pub fail_first: u64,
    pub report: fn(&RequestReport),
}

impl VotifierServer {
    pub async fn serve(self, listener: TcpListener) {
        let this = Arc::new(self);
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        for number in 0.. {
            let place = places.clone().acquire_owned().await;
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let this = this.clone();
            tokio::spawn(async move {
                (tokio::time::timeout(TIMEOUT, this.answer(stream, number)).await, place)
            });
        }
    }

    async fn answer(&self, mut stream: TcpStream, number: u64) -> std::io::Result<()> {
        let challenge = uuid::Uuid::new_v4().simple().to_string();
        stream.write_all(format!("VOTIFIER 2 {challenge}\n").as_bytes()).await?;
        let mut block = [0; BLOCK_BYTES];
        stream.read_exact(&mut block[..2]).await?;
        let (protocol, vote) = if block.starts_with(&votifier::MAGIC) {
            let mut message = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut message).await?;
            (votifier::PROTOCOL.name, self.verify(&message, &challenge))
        } else {
            stream.read_exact(&mut block[2..]).await?;
            (votifier_v1::PROTOCOL.name, self.decrypt(&block))
        };
        let outcome = if number < self.fail_first {
            Err("internal error")
        } else {
            vote.as_ref().map_err(|error| *error)
        };
        let reply = match outcome {
            Ok(_) => json!({"status": "ok"}),
            Err(error) => json!({"status": "error", "cause": "hookhop receive", "error": error}),
        };
        (self.report)(&RequestReport {
            at: Rfc3339(UnixMillis::now()),
            method: "TCP".into(),
            path: String::new(),
            protocol: Some(protocol),
            verified: vote.is_ok(),
            status_code: if outcome.is_ok() { 200 } else { 400 },
            reply: reply.clone(),
            body: vote.unwrap_or_default(),
        });
        stream.write_all(format!("{reply}\r\n").as_bytes()).await
    }

    fn verify(&self, message: &[u8], challenge: &str) -> Result<String, &'static str> {
        let message: Value =
            serde_json::from_slice(message).map_err(|_| "the message is not JSON")?;
        let payload = message["payload"].as_str().unwrap_or_default();
        if !self
            .tokens
            .iter()
            .any(|token| message["signature"] == votifier::signature(token.as_bytes(), payload))
        {
            return Err("the signature is not valid");
        }
        let vote: Value = serde_json::from_str(payload).unwrap_or_default();
        if vote["challenge"] == challenge {
            Ok(payload.into())
        } else {
            Err("the challenge is not ours")
        }
    }

    fn decrypt(&self, block: &[u8; BLOCK_BYTES]) -> Result<String, &'static str> {
        let key = self.private_key.as_ref().ok_or("only v2 is accepted without --private-key")?;
        let text = key
            .decrypt(block)
            .filter(|text| text.starts_with(b"VOTE\n"))
            .ok_or("cannot decrypt the vote")?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }
}
