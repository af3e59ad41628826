//! The frame around every control message. All fields are big-endian.
//!
//! ```text
//!  0  destination, source, EtherType
//! 14  version      15  kind         16  body length (2)
//! 18  flags        19  sender port  20  sender (8)
//! 28  nonce (8)    36  counter (8)  44  body, then the signature (16) if flag 1 is set
//! ```

use std::fmt;

use arppath_common::control::{ETHERTYPE, KIND_AT, VERSION, kind};
use arppath_common::{DropReason, MacAddr, PortId};
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::SwitchId;
use crate::message::{MAX_BODY, Message};
use crate::reader::Reader;

const ETHERNET_LEN: usize = 14;
const BODY_AT: usize = 44;
const SIGNED: u8 = 1;
const SIGNATURE_LEN: usize = 16;
const SHORTEST_FRAME: usize = 60;
const _: () = assert!(BODY_AT + MAX_BODY + SIGNATURE_LEN == ETHERNET_LEN + 1280);

/// The key that a fabric's switches share.
#[derive(Clone)]
pub struct Secret(Hmac<Sha256>);

impl Secret {
    /// A key of these bytes.
    pub fn new(key: &[u8]) -> Self {
        Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    /// The digest of a frame from its version on. An Echo Reply is an Echo with one byte changed
    /// by a data plane that has no key, so it is signed as the Echo.
    fn digest(&self, frame: &[u8]) -> Hmac<Sha256> {
        let kind = if frame[KIND_AT] == kind::ECHO_REPLY { kind::ECHO } else { frame[KIND_AT] };
        let mac = self.0.clone().chain_update(&frame[ETHERNET_LEN..KIND_AT]);
        mac.chain_update([kind]).chain_update(&frame[KIND_AT + 1..])
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret")
    }
}

/// Who put a frame on this link. Each hop writes its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) sender: SwitchId,
    pub(crate) port: PortId,
    /// Names the sender's session on this port.
    pub(crate) nonce: u64,
    /// Rises with every frame from the sender.
    pub(crate) counter: u64,
}

pub(crate) fn encode(
    (dst, src): (MacAddr, MacAddr),
    envelope: &Envelope,
    message: &Message,
    secret: Option<&Secret>,
) -> Vec<u8> {
    let body = message.body();
    let mut frame = Vec::with_capacity(BODY_AT + body.len() + SIGNATURE_LEN);
    frame.extend(dst.octets());
    frame.extend(src.octets());
    frame.extend(ETHERTYPE.to_be_bytes());
    frame.extend([VERSION, message.kind()]);
    frame.extend((body.len() as u16).to_be_bytes());
    frame.extend([if secret.is_some() { SIGNED } else { 0 }, envelope.port.get()]);
    for field in [envelope.sender.0, envelope.nonce, envelope.counter] {
        frame.extend(field.to_be_bytes());
    }
    frame.extend(body);
    if let Some(secret) = secret {
        let signature = secret.digest(&frame).finalize().into_bytes();
        frame.extend(&signature[..SIGNATURE_LEN]);
    }
    frame.resize(frame.len().max(SHORTEST_FRAME), 0);
    frame
}

pub(crate) fn decode(
    frame: &[u8],
    secret: Option<&Secret>,
) -> Result<(Envelope, Message), DropReason> {
    let mut reader = Reader(frame);
    reader.bytes(12)?;
    if reader.u16()? != ETHERTYPE {
        return Err(DropReason::ControlMalformed);
    }
    if reader.u8()? != VERSION {
        return Err(DropReason::ControlUnknown);
    }
    let (kind, len, flags) = (reader.u8()?, usize::from(reader.u16()?), reader.u8()?);
    let envelope = Envelope {
        port: reader.port()?,
        sender: SwitchId(reader.u64()?),
        nonce: reader.u64()?,
        counter: reader.u64()?,
    };
    let body = reader.bytes(len)?;
    if let Some(secret) = secret {
        let signature = reader.bytes(SIGNATURE_LEN).ok().filter(|_| flags & SIGNED != 0);
        let digest = secret.digest(&frame[..BODY_AT + len]);
        if signature.is_none_or(|signature| digest.verify_truncated_left(signature).is_err()) {
            return Err(DropReason::ControlUnauthentic);
        }
    }
    Ok((envelope, Message::parse(kind, Reader(body))?))
}

/// Parses a control frame and writes it again, unsigned and in canonical form. For fuzzers.
#[doc(hidden)]
pub fn reencode(frame: &[u8]) -> Result<Vec<u8>, DropReason> {
    let (envelope, message) = decode(frame, None)?;
    Ok(encode((MacAddr::BROADCAST, MacAddr::default()), &envelope, &message, None))
}

#[cfg(test)]
mod tests {
    use arppath_common::Instant;
    use arppath_common::control::NEAREST_SWITCH;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::message::Hello;

    #[rustfmt::skip]
    const HELLO: &[u8] = &[
        0x01, 0x80, 0xc2, 0, 0, 0x0e,   0x02, 0, 0, 0, 0, 0x01,   0x88, 0xb5,
        1, 1,   0, 52,   0, 3,
        0, 0, 0, 0, 0, 0, 0, 0xaa,   0, 0, 0, 0, 0, 0, 0, 0xbb,   0, 0, 0, 0, 0, 0, 0, 0xcc,
        0, 0, 0, 0, 0, 0, 0, 0xdd,   0, 0, 0, 0, 0, 0, 0, 0xee,   0, 0, 0, 0, 0, 0, 0, 0xff,
        0, 0, 0, 0, 0, 0, 0, 0,   0, 0, 0, 0, 0, 0, 0, 7,
        2, b's', b'1',   1,   0, 0, 0, 0, 0, 0, 0, 4,
    ];

    fn hello(secret: Option<&Secret>) -> (Envelope, Message, Vec<u8>) {
        let port = PortId::new(3).unwrap();
        let envelope = Envelope { sender: SwitchId(0xaa), port, nonce: 0xbb, counter: 0xcc };
        let message = Message::Hello(Hello {
            ack: 0xdd,
            clock: 0xee,
            sent_at: Instant::from_nanos(0xff),
            echo: Default::default(),
            device_id: 7,
            name: "s1".into(),
            reservations: vec![4],
            extras: None,
        });
        let frame = encode(
            (NEAREST_SWITCH, MacAddr::from_bits(0x0200_0000_0001)),
            &envelope,
            &message,
            secret,
        );
        (envelope, message, frame)
    }

    #[test]
    fn a_hello_has_the_documented_bytes() {
        let (envelope, message, frame) = hello(None);
        assert_eq!(frame, HELLO);
        assert_eq!(decode(HELLO, None), Ok((envelope, message)));
    }

    #[test]
    fn a_signature_covers_every_byte_after_the_addresses() {
        let secret = Secret::new(b"one");
        let (.., frame) = hello(Some(&secret));
        assert!(decode(&frame, Some(&secret)).is_ok());
        assert_eq!(decode(&frame, Some(&Secret::new(b"two"))), Err(DropReason::ControlUnauthentic));
        assert_eq!(decode(HELLO, Some(&secret)), Err(DropReason::ControlUnauthentic));
        for at in 12..frame.len() {
            let mut changed = frame.clone();
            changed[at] ^= 1;
            assert!(decode(&changed, Some(&secret)).is_err(), "byte {at}");
        }
    }

    #[test]
    fn a_frame_cut_anywhere_is_malformed() {
        for len in 0..HELLO.len() {
            assert_eq!(decode(&HELLO[..len], None), Err(DropReason::ControlMalformed), "{len}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn whatever_parses_is_written_back_the_same(
            kind in 0..23u8,
            body in prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..70),
        ) {
            let mut frame = [&HELLO[..BODY_AT], &body].concat();
            frame[KIND_AT] = kind;
            frame[17] = body.len() as u8;
            if let Ok(parsed) = decode(&frame, None) {
                prop_assert_eq!(decode(&reencode(&frame).unwrap(), None), Ok(parsed));
            }
        }
    }
}
