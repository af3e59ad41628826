//! Writing messages.

use std::time::Duration;

use arppath_common::rules::Count;
use bytes::BufMut;

use super::error::Error;
use super::header::{HEADER_LEN, MAX_LEN, VERSION, kind};

/// The header of a multipart message, with the common one.
pub(crate) const MULTIPART_LEN: usize = 16;

/// What messages are made of. Each method gives the writer back, so that a structure reads as a list.
pub(crate) trait Writer: BufMut + Sized {
    fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.put_slice(bytes);
        self
    }

    fn pad(&mut self, len: usize) -> &mut Self {
        self.put_bytes(0, len);
        self
    }

    /// Text in a field of `len` bytes, which ends with a zero.
    fn text(&mut self, text: &str, len: usize) -> &mut Self {
        let text = &text[..text.floor_char_boundary(len - 1)];
        self.bytes(text.as_bytes()).pad(len - text.len())
    }

    fn duration(&mut self, time: Duration) -> &mut Self {
        self.u32(time.as_secs() as u32).u32(time.subsec_nanos())
    }

    fn count(&mut self, Count { frames, bytes }: Count) -> &mut Self {
        self.u64(frames).u64(bytes)
    }

    /// A type, a length, the value, and padding to a multiple of 8.
    fn item(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        let len = 4 + value.len();
        self.u16(kind).u16(len as u16).bytes(value).pad(len.next_multiple_of(8) - len)
    }
}

impl Writer for Vec<u8> {}

/// The bytes that `write` makes.
pub(crate) fn written(write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    write(&mut bytes);
    bytes
}

/// Bytes that hold their own length at `offset`, where `write` leaves two bytes for it.
pub(crate) fn sized(offset: usize, write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Vec<u8> {
    let mut bytes = written(write);
    bytes.truncate(MAX_LEN);
    let len = (bytes.len() as u16).to_be_bytes();
    bytes[offset..offset + 2].copy_from_slice(&len);
    bytes
}

/// A whole message. One that ends with too long a frame is cut short.
pub(crate) fn message(
    kind: u8,
    xid: u32,
    body: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Vec<u8> {
    sized(2, |out| body(out.u8(VERSION).u8(kind).pad(2).u32(xid)))
}

/// `data` is the request, or words.
pub(crate) fn error(xid: u32, Error(kind, code): Error, data: &[u8]) -> Vec<u8> {
    message(kind::ERROR, xid, |out| out.u16(kind).u16(code).bytes(data))
}

/// A reply in as many messages as its entries need.
pub(crate) fn multipart(
    xid: u32,
    kind: u16,
    entries: impl IntoIterator<Item = Vec<u8>>,
) -> Vec<u8> {
    const _: () = assert!(MULTIPART_LEN == HEADER_LEN + 8);
    let (mut all, mut body) = (Vec::new(), Vec::new());
    let mut flush = |body: &mut Vec<u8>, has_more: bool| {
        let part = message(kind::MULTIPART_REPLY, xid, |out| {
            out.u16(kind).u16(has_more.into()).pad(4).bytes(body)
        });
        all.extend(part);
        body.clear();
    };
    for entry in entries {
        if MULTIPART_LEN + body.len() + entry.len() > MAX_LEN {
            flush(&mut body, true);
        }
        body.extend(entry);
    }
    flush(&mut body, false);
    all
}
