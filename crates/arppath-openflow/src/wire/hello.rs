//! Agreeing on the version.

use super::error::{self, Result};
use super::header::{HEADER_LEN, Header, VERSION, kind};
use super::reader::Reader;
use super::writer::{self, Writer, message};

const BITMAP: u16 = 1;

pub(crate) fn ours() -> Vec<u8> {
    message(kind::HELLO, 0, |out| out.item(BITMAP, &(1_u32 << VERSION).to_be_bytes()))
}

/// Takes the first message of a peer. If that is no Hello that offers 1.3, gives the answer for it
/// and the reason for the log.
pub(crate) fn agree(header: Header, message: &[u8]) -> Result<(), (Vec<u8>, String)> {
    let offered = bitmap(Reader::new(&message[HEADER_LEN..], error::request::BAD_LEN)).ok();
    // With no bitmap, a peer is taken to speak every version up to its own.
    let offered = offered.unwrap_or((2 << header.version.min(30)) - 1);
    let why = if header.kind != kind::HELLO {
        "it did not start with an OpenFlow Hello; check whether it expects TLS".into()
    } else if offered & (1 << VERSION) != 0 {
        return Ok(());
    } else {
        format!(
            "it offers OpenFlow 1.{}, and this switch speaks only 1.3; give ovs-ofctl or \
             ovs-testcontroller -O OpenFlow13, or an os-ken application \
             OFP_VERSIONS = [ofproto_v1_3.OFP_VERSION]",
            offered.max(2).ilog2() - 1
        )
    };
    let mut answer = writer::error(
        header.xid,
        error::hello::INCOMPATIBLE,
        b"this switch speaks only OpenFlow 1.3",
    );
    // This error is laid out alike in every version, and an older peer reads only its own.
    answer[0] = header.version.clamp(1, VERSION);
    Err((answer, why))
}

fn bitmap(mut elements: Reader) -> Result<u32> {
    loop {
        let (kind, len) = (elements.u16()?, usize::from(elements.u16()?));
        if kind == BITMAP && len >= 8 {
            return elements.u32();
        }
        elements.pad(len.max(1).next_multiple_of(8) - 4)?;
    }
}
