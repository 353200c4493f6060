//! Rewrites the broker's frames so that lapin can parse them. No I/O.
//!
//! RabbitMQ passes on whatever bytes a producer gave it. lapin fails the whole connection for a
//! short string that is not UTF-8, for a deeply nested header, and for a header frame over the
//! agreed size. One such message would stop every message behind it.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

const METHOD_FRAME: u8 = 1;
const HEADER_FRAME: u8 = 2;
const FRAME_END: u8 = 0xCE;
/// The type, the channel and the size.
const FRAME_START_BYTES: usize = 7;
/// The least frame size that AMQP lets two peers agree on.
const MIN_FRAME_BYTES: usize = 4096;
/// A longer header is nothing that names or routes an event.
const MAX_HEADER_VALUE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
enum Field {
    Fixed(usize),
    ShortString,
    Table,
}

use Field::{Fixed, ShortString, Table};

/// The properties of a message, in the order of their flags.
const PROPERTIES: [Field; 14] = [
    ShortString, // content_type
    ShortString, // content_encoding
    Table,       // headers
    Fixed(1),    // delivery_mode
    Fixed(1),    // priority
    ShortString, // correlation_id
    ShortString, // reply_to
    ShortString, // expiration
    ShortString, // message_id
    Fixed(8),    // timestamp
    ShortString, // type
    ShortString, // user_id
    ShortString, // app_id
    ShortString, // cluster_id
];

/// The length of the frame that `bytes` starts with, once that is known.
pub fn frame_length(bytes: &[u8]) -> Option<usize> {
    let size = ByteReader(bytes.get(3..)?).u32()?;
    Some(size.saturating_add(FRAME_START_BYTES + 1))
}

pub struct FrameRepair {
    /// The largest frame that lapin accepts on this connection.
    frame_max: usize,
}

impl FrameRepair {
    /// `frame_max` is what the URL asks for. The broker may lower it.
    pub fn new(frame_max: Option<u32>) -> Self {
        let asked = frame_max.filter(|bytes| *bytes > 0);
        Self { frame_max: asked.map_or(usize::MAX, |bytes| bytes as usize) }
    }

    /// Appends the whole `frame` to `output`, repaired.
    pub fn push(&mut self, frame: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        if self.push_repaired(frame, output).is_none() {
            output.truncate(start);
            output.extend_from_slice(frame);
        }
    }

    /// `None` for a frame that holds nothing of a producer's.
    fn push_repaired(&mut self, frame: &[u8], output: &mut Vec<u8>) -> Option<()> {
        let payload = ByteReader(frame.get(FRAME_START_BYTES..frame.len().checked_sub(1)?)?);
        output.extend_from_slice(&frame[..3]);
        with_length(output, |output| match frame[0] {
            METHOD_FRAME => self.push_method(payload, output),
            HEADER_FRAME => self.push_content_header(payload, output),
            _ => None,
        })?;
        output.push(FRAME_END);
        Some(())
    }

    fn push_method(&mut self, mut payload: ByteReader<'_>, output: &mut Vec<u8>) -> Option<()> {
        let method = payload.take(4)?;
        output.extend_from_slice(method);
        let fields: &[Field] = match method {
            // basic.deliver: the consumer, the tag and a flag, the exchange, the routing key
            [0, 60, 0, 60] => &[ShortString, Fixed(9), ShortString, ShortString],
            // basic.return: the code, the reason, the exchange, the routing key
            [0, 60, 0, 50] => &[Fixed(2), ShortString, ShortString, ShortString],
            // connection.close and channel.close. The broker cuts a long reason at any byte.
            [0, 10, 0, 50] | [0, 20, 0, 40] => {
                output.extend_from_slice(payload.take(2)?);
                let reason = String::from_utf8_lossy(payload.short_string()?);
                push_short_string(&reason[..reason.floor_char_boundary(255)], output);
                &[Fixed(4)]
            }
            // connection.tune
            [0, 10, 0, 30] => {
                payload.take(2)?;
                let offered = payload.u32().filter(|bytes| *bytes > 0)?;
                self.frame_max = self.frame_max.min(offered);
                return None;
            }
            _ => return None,
        };
        fields.iter().try_for_each(|field| self.push_field(*field, &mut payload, output))
    }

    fn push_content_header(&self, mut payload: ByteReader<'_>, output: &mut Vec<u8>) -> Option<()> {
        // The class, the weight and the body's size.
        output.extend_from_slice(payload.take(12)?);
        let flags_at = output.len();
        output.extend([0, 0]);
        let stated = payload.take(2).map_or(0, |flags| u16::from_be_bytes([flags[0], flags[1]]));
        let mut kept = 0u16;
        for (index, field) in PROPERTIES.into_iter().enumerate() {
            let flag = 0x8000 >> index;
            if stated & flag == 0 {
                continue;
            }
            if self.push_field(field, &mut payload, output).is_none() {
                break;
            }
            kept |= flag;
        }
        output[flags_at..flags_at + 2].copy_from_slice(&kept.to_be_bytes());
        Some(())
    }

    /// Appends nothing if the field is cut short.
    fn push_field(
        &self,
        field: Field,
        input: &mut ByteReader<'_>,
        output: &mut Vec<u8>,
    ) -> Option<()> {
        match field {
            Fixed(length) => output.extend_from_slice(input.take(length)?),
            ShortString => push_short_string(&as_text(input.short_string()?), output),
            Table => {
                let table = ByteReader(input.long_string()?);
                // The other properties take under 3 KiB at their longest.
                let room = self.frame_max.max(MIN_FRAME_BYTES) - (3 << 10);
                with_length(output, |output| {
                    push_plain_headers(table, output.len().saturating_add(room), output);
                    Some(())
                });
            }
        }
        Some(())
    }
}

/// Copies the headers that are text or numbers, as long as `output` stays within `limit`.
fn push_plain_headers(mut table: ByteReader<'_>, limit: usize, output: &mut Vec<u8>) {
    while let Some((name, value)) = table.header() {
        let name = as_text(name);
        let is_plain = !matches!(value[0], b'F' | b'A') && value.len() <= MAX_HEADER_VALUE_BYTES;
        if is_plain && output.len() + 1 + name.len() + value.len() <= limit {
            push_short_string(&name, output);
            output.extend_from_slice(value);
        }
    }
}

/// Bytes that are not UTF-8 are spelt so that values that differ stay different.
pub(super) fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) if bytes.len() <= 125 => format!("hex:{}", hex::encode(bytes)).into(),
        // In hex it would not fit a short string.
        Err(_) => format!("sha256:{}", hex::encode(Sha256::digest(bytes))).into(),
    }
}

fn push_short_string(text: &str, output: &mut Vec<u8>) {
    output.push(text.len() as u8);
    output.extend_from_slice(text.as_bytes());
}

/// Puts the length of what `push` appends in front of it.
fn with_length(output: &mut Vec<u8>, push: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> Option<()> {
    let at = output.len();
    output.extend([0; 4]);
    push(output)?;
    let length = (output.len() - at - 4) as u32;
    output[at..at + 4].copy_from_slice(&length.to_be_bytes());
    Some(())
}

struct ByteReader<'a>(&'a [u8]);

impl<'a> ByteReader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn u32(&mut self) -> Option<usize> {
        Some(u32::from_be_bytes(self.take(4)?.try_into().ok()?) as usize)
    }

    fn short_string(&mut self) -> Option<&'a [u8]> {
        let length = self.take(1)?[0];
        self.take(length.into())
    }

    fn long_string(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()?;
        self.take(length)
    }

    /// A table's next name, and its value with the type in front. Nested values are not entered.
    fn header(&mut self) -> Option<(&'a [u8], &'a [u8])> {
        let name = self.short_string()?;
        let length = match self.0.first()? {
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'u' | b'U' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'l' | b'L' | b'd' | b'T' => 8,
            b'S' | b'x' | b'A' | b'F' => ByteReader(&self.0[1..]).u32()?.checked_add(4)?,
            _ => return None,
        };
        Some((name, self.take(length.checked_add(1)?)?))
    }
}

#[cfg(test)]
mod tests {
    use amq_protocol::frame::{AMQPFrame, parse_frame};
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::event::tests::seeded;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&[kind, 0, 1][..], &long(payload), &[FRAME_END]].concat()
    }

    fn short(bytes: &[u8]) -> Vec<u8> {
        [&[bytes.len() as u8], bytes].concat()
    }

    fn long(bytes: &[u8]) -> Vec<u8> {
        [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
    }

    fn content_header(flags: u16, properties: &[u8]) -> Vec<u8> {
        frame(HEADER_FRAME, &[&[0, 60][..], &[0; 10], &flags.to_be_bytes(), properties].concat())
    }

    fn repaired(frame: &[u8], frame_max: u32) -> Vec<u8> {
        let mut output = Vec::new();
        FrameRepair::new(Some(frame_max)).push(frame, &mut output);
        assert_eq!(frame_length(&output), Some(output.len()));
        output
    }

    /// What lapin makes of a frame once it is repaired.
    fn parsed(frame: &[u8]) -> AMQPFrame {
        let output = repaired(frame, MIN_FRAME_BYTES as u32);
        assert!(output.len() <= MIN_FRAME_BYTES);
        parse_frame(output.as_slice()).unwrap().1
    }

    fn short_strings() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![
            vec(any::<u8>(), 0..4),
            vec(any::<u8>(), 0..256),
            "[a-z]{0,255}".prop_map(Vec::from)
        ]
    }

    fn tables() -> impl Strategy<Value = Vec<u8>> {
        let value = prop_oneof![
            vec(any::<u8>(), 0..300).prop_map(|text| [b"S", &long(&text)[..]].concat()),
            (0..200usize).prop_map(|depth| {
                (0..depth).fold(b"V".to_vec(), |inner, _| [b"A", &long(&inner)[..]].concat())
            }),
            (prop::sample::select(b"tbBsuUIifDlLdTSxAFV".to_vec()), vec(any::<u8>(), 0..9))
                .prop_map(|(kind, bytes)| [vec![kind], bytes].concat()),
        ];
        let entry =
            (short_strings(), value).prop_map(|(name, value)| [short(&name), value].concat());
        vec(entry, 0..30).prop_map(|entries| long(&entries.concat()))
    }

    #[test]
    fn plain_headers_survive_beside_huge_and_nested_ones() {
        let plain = [short(b"x-server"), b"S".into(), long(b"s1")].concat();
        let huge = [short(b"huge"), b"S".into(), long(&[b'x'; 200_000])].concat();
        let nested = [short(b"nested"), b"F".into(), long(&plain)].concat();
        let with = |table: &[u8]| content_header(0x2080, &[long(table), short(b"id")].concat());
        assert_eq!(repaired(&with(&[huge, nested, plain.clone()].concat()), 131_072), with(&plain));
    }

    proptest! {
        #![proptest_config(seeded(std::env::var("FUZZ_CASES").map_or(400, |cases| cases.parse().unwrap())))]

        #[test]
        fn lapin_reads_any_properties_and_ids_that_differ_stay_different(
            flags in any::<u16>(),
            texts in vec(short_strings(), 14),
            table in tables(),
        ) {
            let flags = flags | 0x0080;
            let message_id = |id: &[u8]| {
                let fields = PROPERTIES.iter().zip(&texts).enumerate().filter(|(index, _)| flags & (0x8000 >> index) != 0);
                let bytes: Vec<_> = fields.flat_map(|(index, (field, text))| match field {
                    _ if index == 8 => short(id),
                    Fixed(length) => vec![0xFF; *length],
                    ShortString => short(text),
                    Table => table.clone(),
                }).collect();
                let AMQPFrame::Header(_, header) = parsed(&content_header(flags, &bytes)) else { panic!() };
                header.properties.message_id().clone().unwrap().to_string()
            };
            prop_assert_eq!(message_id(&texts[0]) == message_id(&texts[1]), texts[0] == texts[1]);
            prop_assert_eq!(message_id("Zoë".as_bytes()), "Zoë");
        }

        #[test]
        fn lapin_reads_a_content_header_however_it_is_damaged(
            flags in any::<u16>(),
            bytes in prop_oneof![tables(), vec(any::<u8>(), 0..600)],
            changes in vec(any::<(prop::sample::Index, u8)>(), 0..4),
        ) {
            let mut bytes = bytes;
            for (place, byte) in changes.iter().take(bytes.len()) {
                *place.get_mut(&mut bytes) = *byte;
            }
            for flags in [flags, 0x2000] {
                prop_assert!(matches!(parsed(&content_header(flags, &bytes)), AMQPFrame::Header(..)));
            }
        }

        #[test]
        fn lapin_reads_any_exchange_routing_key_or_reason(a in short_strings(), b in short_strings()) {
            let payloads = [
                [vec![0, 60, 0, 60], short(b"tag"), vec![0; 9], short(&a), short(&b)].concat(),
                [vec![0, 60, 0, 50, 1, 56], short(b"NO_ROUTE"), short(&a), short(&b)].concat(),
                [vec![0, 20, 0, 40, 1, 148], short(&a), vec![0; 4]].concat(),
            ];
            for payload in payloads {
                prop_assert!(matches!(parsed(&frame(METHOD_FRAME, &payload)), AMQPFrame::Method(..)));
            }
        }

        #[test]
        fn any_frame_stays_a_frame(kind in 0..4u8, payload in vec(prop_oneof![Just(0), Just(60), any::<u8>()], 0..40)) {
            prop_assert_eq!(repaired(&frame(kind, &payload), 0).last().copied(), Some(FRAME_END));
        }
    }
}
