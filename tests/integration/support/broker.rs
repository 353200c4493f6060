//! The RabbitMQ that a test talks to, and a client for it that shares no code with hookhop.

use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use futures_util::future::join_all;
use lapin::options::*;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties};

use super::pki::{Authority, Identity};
use super::{ROOT, block_on, command, free_port, run, wait_for};

pub struct Broker {
    pub url: String,
    pub tls_port: u16,
    /// `None` for `TEST_AMQP_URL`.
    folder: Option<PathBuf>,
    connection: Mutex<Option<Connection>>,
}

pub fn queue_type(name: &str) -> (&'static str, AMQPValue) {
    ("x-queue-type", AMQPValue::LongString(name.into()))
}

pub fn persistent() -> BasicProperties {
    BasicProperties::default().with_delivery_mode(2)
}

impl Broker {
    /// For tests that keep to their own queues.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Broker> = LazyLock::new(|| {
            std::env::var("TEST_AMQP_URL").map_or_else(|_| Broker::start(), Broker::at)
        });
        &SHARED
    }

    pub fn at(url: String) -> Self {
        Self { url, tls_port: 0, folder: None, connection: Mutex::default() }
    }

    /// One of our own, for one test at a time to break.
    pub fn private() -> (&'static Self, MutexGuard<'static, ()>) {
        static PRIVATE: LazyLock<Broker> = LazyLock::new(Broker::start);
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        (&PRIVATE, turn)
    }

    /// It ends, and its folder is deleted, when this process does.
    pub fn start() -> Self {
        let authority = Authority::new();
        Self::with_tls(
            &authority.issue("localhost", 2100),
            &authority,
            "ssl_options.verify = verify_none",
            "",
        )
    }

    /// `settings` are lines of its config, and `plugins` the inside of an Erlang list.
    pub fn with_tls(
        server: &Identity,
        authority: &Authority,
        settings: &str,
        plugins: &str,
    ) -> Self {
        let folder = tempfile::Builder::new().prefix("hookhop-broker-").tempdir().unwrap().keep();
        let tls_port = free_port();
        std::fs::write(folder.join("ca.pem"), authority.pem()).unwrap();
        std::fs::write(folder.join("server.pem"), server.pem()).unwrap();
        std::fs::write(folder.join("plugins"), format!("[{plugins}].")).unwrap();
        let here = folder.display();
        let tls = format!(
            "listeners.ssl.1 = 127.0.0.1:{tls_port}\n{settings}\nssl_options.cacertfile = {here}/ca.pem\n\
             ssl_options.certfile = {here}/server.pem\nssl_options.keyfile = {here}/server.pem\n"
        );
        std::fs::write(folder.join("extra.conf"), tls).unwrap();
        let mut broker = Self {
            url: String::new(),
            tls_port,
            folder: Some(folder),
            connection: Mutex::default(),
        };
        broker.url = broker.restart();
        broker
    }

    fn script(&self, verb: &str, arguments: &[&str]) -> String {
        run(command(format!("{ROOT}/scripts/broker"))
            .arg(verb)
            .arg(self.folder.as_ref().unwrap())
            .args(arguments))
    }

    pub fn restart(&self) -> String {
        self.script("start", &[&std::process::id().to_string()]).trim().to_owned()
    }

    pub fn kill(&self) {
        self.script("kill", &[]);
        *self.connection.lock().unwrap() = None;
    }

    pub fn ctl(&self, arguments: &[&str]) -> String {
        self.script("ctl", arguments)
    }

    pub fn set_max_message_size(&self, bytes: u32) {
        let set = format!(
            "application:set_env(rabbit, max_message_size, {bytes}), persistent_term:put(max_message_size, {bytes})."
        );
        self.ctl(&["eval", &set]);
    }

    /// A folder that is deleted when this process ends, if the broker is our own.
    pub fn scratch(&self) -> PathBuf {
        self.folder.clone().unwrap_or_else(|| tempfile::tempdir().unwrap().keep())
    }

    pub fn ca_file(&self) -> PathBuf {
        self.folder.as_ref().unwrap().join("ca.pem")
    }

    pub fn address(&self) -> String {
        let url: url::Url = self.url.parse().unwrap();
        format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5672))
    }

    /// Another connection to the same broker, whose exclusive queues go when it is dropped.
    pub fn second_client(&self) -> Self {
        Self::at(self.url.clone())
    }

    /// Returns false if another connection has it.
    pub fn declare_exclusive(&self, queue: &str) -> bool {
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        block_on(self.channel().queue_declare(queue.into(), options, FieldTable::default())).is_ok()
    }

    /// Keeps every other consumer off the queue, for as long as this client lives.
    pub fn consume_exclusively(&self, queue: &str) -> lapin::Consumer {
        let options = BasicConsumeOptions { exclusive: true, ..Default::default() };
        let channel = self.channel();
        block_on(channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()))
            .unwrap()
    }

    pub fn channel(&self) -> Channel {
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        if !connection.as_ref().is_some_and(|connection| connection.status().connected()) {
            // A broker that has just started may still drop connections.
            let connect =
                async || Connection::connect(&self.url, ConnectionProperties::default()).await;
            *connection = Some(wait_for("the broker to accept us", || block_on(connect()).ok()));
        }
        // lapin cannot use the number of a channel that the broker once closed.
        (0..2000)
            .find_map(|_| block_on(connection.as_ref().unwrap().create_channel()).ok())
            .unwrap()
    }

    /// With an argument of the user's own, which a redeclaration would trip over.
    pub fn declare(&self, queue: &str, kind: &str) {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString(kind.into()));
        arguments.insert("x-max-length".into(), AMQPValue::LongInt(50_000_000));
        if kind == "quorum" {
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
        }
        block_on(self.channel().queue_declare(
            queue.into(),
            QueueDeclareOptions::durable(),
            arguments,
        ))
        .unwrap();
    }

    /// Exactly as given, in place of any queue of that name.
    pub fn redeclare(
        &self,
        queue: &str,
        options: QueueDeclareOptions,
        arguments: &[(&str, AMQPValue)],
    ) {
        self.delete(queue);
        let mut table = FieldTable::default();
        for (name, value) in arguments {
            table.insert((*name).into(), value.clone());
        }
        block_on(self.channel().queue_declare(queue.into(), options, table)).unwrap();
    }

    /// What a broker of our own has logged so far.
    pub fn log(&self) -> String {
        let files = std::fs::read_dir(self.folder.as_ref().unwrap().join("log")).unwrap();
        let bytes = files.flat_map(|file| std::fs::read(file.unwrap().path())).collect::<Vec<_>>();
        String::from_utf8_lossy(&bytes.concat()).into_owned()
    }

    pub fn publish<B: AsRef<[u8]>>(
        &self,
        queue: &str,
        bodies: impl IntoIterator<Item = B>,
        properties: &BasicProperties,
    ) {
        let channel = self.channel();
        let mut bodies = bodies.into_iter().peekable();
        block_on(channel.confirm_select(ConfirmSelectOptions::default())).unwrap();
        while bodies.peek().is_some() {
            let publish = async |body: B| {
                let options = BasicPublishOptions { mandatory: true, immediate: false };
                let confirm = channel
                    .basic_publish(
                        "".into(),
                        queue.into(),
                        options,
                        body.as_ref(),
                        properties.clone(),
                    )
                    .await
                    .unwrap();
                assert_eq!(confirm.await.unwrap(), lapin::Confirmation::Ack(None));
            };
            block_on(join_all(bodies.by_ref().take(2000).map(publish)));
        }
    }

    /// Ready messages and consumers, or `None` if the queue is missing.
    pub fn look(&self, queue: &str) -> Option<(u32, u32)> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let found =
            block_on(self.channel().queue_declare(queue.into(), options, FieldTable::default()))
                .ok()?;
        Some((found.message_count(), found.consumer_count()))
    }

    #[track_caller]
    pub fn depth(&self, queue: &str) -> u32 {
        self.look(queue).unwrap_or_else(|| panic!("there is no queue {queue}")).0
    }

    pub fn take(&self, queue: &str) -> Option<Vec<u8>> {
        self.take_message(queue).map(|message| message.data)
    }

    pub fn take_message(&self, queue: &str) -> Option<lapin::message::Delivery> {
        block_on(self.channel().basic_get(queue.into(), BasicGetOptions { no_ack: true }))
            .unwrap()
            .map(|message| message.delivery)
    }

    pub fn purge(&self, queue: &str) {
        block_on(self.channel().queue_purge(queue.into(), QueuePurgeOptions::default())).unwrap();
    }

    pub fn delete_exchange(&self, name: &str) {
        block_on(self.channel().exchange_delete(name.into(), Default::default())).unwrap();
    }

    pub fn delete(&self, queue: &str) {
        block_on(self.channel().queue_delete(queue.into(), QueueDeleteOptions::default())).unwrap();
    }
}
