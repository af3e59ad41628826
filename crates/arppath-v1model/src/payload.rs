//! Finding IP behind headers that only the program knows.

use arppath_common::layout::{HEADER_LEN, IPV4, IPV6};
use arppath_common::verifier::{opaque, repeat_while};

const REACH: usize = 256;

/// The type and the offset of the first IP header in `head` whose packet ends where a frame of
/// `len` bytes does. That is the one by which a batch is split.
pub fn find_ip(head: &[u8; REACH + 8], len: usize) -> Option<(u16, usize)> {
    let type_at = |at: usize| {
        let at = opaque(at as u64) as usize % REACH;
        let ends = |field: usize, header: usize| {
            at + header + usize::from(u16::from_be_bytes([head[at + field], head[at + field + 1]]))
                == len
        };
        match head[at] {
            0x45..=0x4f if ends(2, 0) => Some(IPV4),
            0x60..=0x6f if ends(4, 40) => Some(IPV6),
            _ => None,
        }
    };
    // The verifier would follow each value of an offset that it knew.
    let mut at = HEADER_LEN + opaque(len as u64 >> 20) as usize;
    repeat_while((REACH - HEADER_LEN - 1) as u32, || {
        let is_found = type_at(at).is_some();
        at = usize::from((at + usize::from(!is_found)) as u8);
        !is_found
    });
    Some((type_at(at)?, at))
}
