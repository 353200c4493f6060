//! Recognises formats that hookhop does not read, so that an error can name the real cause.

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Foreign {
    #[strum(to_string = "in the form of Symfony Messenger's own serialiser")]
    Symfony,
    #[strum(to_string = "in the form of PHP's serialize()")]
    Php,
    #[strum(to_string = "a batch of Spring AMQP")]
    SpringBatch,
    #[strum(to_string = "in the form of Java's serialiser")]
    Java,
    #[strum(to_string = "{0}")]
    Serialised(&'static str),
    #[strum(to_string = "compressed with {0}")]
    Compressed(&'static str),
}

impl Foreign {
    /// No JSON starts like one of these, in any encoding.
    pub fn of_bytes(bytes: &[u8]) -> Option<Self> {
        Some(match bytes {
            // It adds slashes, and then uses base64 unless all is UTF-8.
            _ if bytes.starts_with(br#"O:36:\"Symfony"#)
                || bytes.starts_with(b"TzozNjpcIlN5bWZvbn") =>
            {
                Self::Symfony
            }
            [b'O' | b'a', b':', b'0'..=b'9', ..] => Self::Php,
            // Each message has its length in front.
            [0, 0, _, _, b'{' | b'[', ..] => Self::SpringBatch,
            [0xAC, 0xED, 0, ..] => Self::Java,
            [0x80, 2..=5, ..] => Self::Serialised("a Python pickle"),
            [0x81..=0x9F | 0xDC | 0xDE, ..] => Self::Serialised("MessagePack"),
            [b'<', ..] => Self::Serialised("XML or HTML"),
            [b'P', b'K', 3, 4, ..] => {
                Self::Serialised("a zip file, such as an xlsx or ods workbook")
            }
            [0xD0, 0xCF, 0x11, 0xE0, ..] => Self::Serialised("an xls workbook"),
            _ if bytes.starts_with(b"SQLite format") => Self::Serialised("a SQLite database"),
            [0x1F, 0x8B, ..] => Self::Compressed("gzip"),
            [b'B', b'Z', b'h', ..] => Self::Compressed("bzip2"),
            [0xFD, b'7', b'z', b'X', b'Z', ..] => Self::Compressed("xz"),
            [0x28, 0xB5, 0x2F, 0xFD, ..] => Self::Compressed("zstd"),
            [0x04, 0x22, 0x4D, 0x18, ..] => Self::Compressed("LZ4"),
            _ => return None,
        })
    }

    /// By a content type or encoding, for formats whose bytes have no mark.
    pub fn of_label(label: &str) -> Option<Self> {
        let label = label.to_ascii_lowercase();
        [
            ("protobuf", Self::Serialised("Protocol Buffers")),
            ("avro", Self::Serialised("Avro")),
            ("cbor", Self::Serialised("CBOR")),
            ("yaml", Self::Serialised("YAML")),
            ("brotli", Self::Compressed("Brotli")),
            ("snappy", Self::Compressed("Snappy")),
        ]
        .into_iter()
        .find_map(|(word, format)| label.contains(word).then_some(format))
    }

    /// For a producer.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Symfony => {
                "set the transport's serializer to messenger.transport.symfony_serializer"
            }
            Self::Php => "publish json_encode() of it",
            Self::SpringBatch => "publish with a RabbitTemplate, and not a BatchingRabbitTemplate",
            Self::Java => "use the Jackson JSON message converter",
            Self::Serialised(_) => "publish JSON",
            Self::Compressed(_) => "publish it plain, or compress it once with gzip or zlib",
        }
    }
}
