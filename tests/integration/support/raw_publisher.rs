//! Publishes bytes that lapin cannot write, as other AMQP clients do.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use percent_encoding::percent_decode_str;

use super::Broker;

pub struct RawPublisher(BufReader<TcpStream>);

#[derive(Clone, Default)]
pub struct RawMessage {
    pub exchange: Vec<u8>,
    pub routing_key: Vec<u8>,
    /// Each property's place among the flags, from 0, and its bytes.
    pub properties: std::collections::BTreeMap<u8, Vec<u8>>,
    pub body: String,
}

pub fn short_string(bytes: &[u8]) -> Vec<u8> {
    [&[u8::try_from(bytes.len()).unwrap()], bytes].concat()
}

pub fn long_string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

impl RawPublisher {
    pub fn connect(broker: &Broker) -> Self {
        let url: url::Url = broker.url.parse().unwrap();
        let decoded = |text: &str| percent_decode_str(text).collect::<Vec<_>>();
        let stream = TcpStream::connect(broker.address()).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
        let mut this = Self(BufReader::new(stream));
        this.0.get_mut().write_all(b"AMQP\0\0\x09\x01").unwrap();
        this.expect([10, 10]);
        let login = [vec![], decoded(url.username()), decoded(url.password().unwrap())].join(&0);
        let start_ok =
            [long_string(b""), short_string(b"PLAIN"), long_string(&login), short_string(b"en_US")];
        this.send(0, [10, 11], &start_ok.concat());
        let tune = this.expect([10, 30]);
        this.send(0, [10, 31], &[&tune[..6], &[0, 0]].concat());
        let vhost =
            decoded(url.path().strip_prefix('/').filter(|path| !path.is_empty()).unwrap_or("/"));
        this.send(0, [10, 40], &[short_string(&vhost), vec![0, 0]].concat());
        this.expect([10, 41]);
        this.call([20, 10], &[0]);
        this.call([85, 10], &[0]);
        this
    }

    /// Declares a fanout exchange that is deleted with its last binding, and binds `queue` to it.
    pub fn bind(&mut self, exchange: &[u8], queue: &str) {
        let [exchange, queue, kind] = [exchange, queue.as_bytes(), b"fanout"].map(short_string);
        self.call([40, 10], &[&[0, 0], &exchange[..], &kind, &[0b110, 0, 0, 0, 0]].concat());
        self.call([50, 20], &[&[0, 0], &queue[..], &exchange, &[0; 6]].concat());
    }

    /// Persistent, and confirmed.
    pub fn publish(&mut self, message: &RawMessage) {
        let route = [short_string(&message.exchange), short_string(&message.routing_key)].concat();
        self.send(1, [60, 40], &[&[0, 0], &route[..], &[1]].concat());
        let mut properties = message.properties.clone();
        properties.insert(3, vec![2]);
        let flags: u16 = properties.keys().map(|place| 0x8000 >> place).sum();
        let size = (message.body.len() as u64).to_be_bytes();
        let values: Vec<_> = properties.into_values().flatten().collect();
        self.frame(2, 1, &[&[0, 60, 0, 0], &size[..], &flags.to_be_bytes(), &values].concat());
        self.frame(3, 1, message.body.as_bytes());
        self.expect([60, 80]);
    }

    fn call(&mut self, [class, method]: [u8; 2], arguments: &[u8]) {
        self.send(1, [class, method], arguments);
        self.expect([class, method + 1]);
    }

    fn send(&mut self, channel: u8, [class, method]: [u8; 2], arguments: &[u8]) {
        self.frame(1, channel, &[&[0, class, 0, method], arguments].concat());
    }

    fn frame(&mut self, kind: u8, channel: u8, payload: &[u8]) {
        let frame = [&[kind, 0, channel], &long_string(payload)[..], &[0xCE]].concat();
        self.0.get_mut().write_all(&frame).unwrap();
    }

    #[track_caller]
    fn expect(&mut self, [class, method]: [u8; 2]) -> Vec<u8> {
        let mut start = [0; 7];
        self.0.read_exact(&mut start).unwrap();
        let mut rest = vec![0; u32::from_be_bytes(start[3..].try_into().unwrap()) as usize + 1];
        self.0.read_exact(&mut rest).unwrap();
        assert_eq!(rest[..4], [0, class, 0, method], "{}", rest.escape_ascii());
        rest.split_off(4)
    }

    pub fn close(mut self) {
        self.send(0, [10, 50], &[0, 200, 0, 0, 0, 0, 0]);
        self.expect([10, 51]);
    }
}
