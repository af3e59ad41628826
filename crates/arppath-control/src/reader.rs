//! Reading the fields of a control frame.

use std::time::Duration;

use arppath_common::{DropReason, Instant, Key, PortId};

/// Takes fields off the front of a frame.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn bytes(&mut self, len: usize) -> Result<&'a [u8], DropReason> {
        self.0.split_off(..len).ok_or(DropReason::ControlMalformed)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], DropReason> {
        self.bytes(N)?.try_into().map_err(|_| DropReason::ControlMalformed)
    }

    pub(crate) fn u8(&mut self) -> Result<u8, DropReason> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, DropReason> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, DropReason> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, DropReason> {
        self.array().map(u64::from_be_bytes)
    }

    pub(crate) fn instant(&mut self) -> Result<Instant, DropReason> {
        self.u64().map(Instant::from_nanos)
    }

    pub(crate) fn duration(&mut self) -> Result<Duration, DropReason> {
        // No real one is near this long, and arithmetic on the rest cannot overflow.
        self.u64().map(|nanos| Duration::from_nanos(nanos.min(1 << 56)))
    }

    pub(crate) fn key(&mut self) -> Result<Key, DropReason> {
        Some(Key::from_bits(self.u64()?))
            .filter(|key| key.mac().is_host())
            .ok_or(DropReason::ControlMalformed)
    }

    /// Items up to the end.
    pub(crate) fn repeated<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Result<T, DropReason>,
    ) -> Result<Vec<T>, DropReason> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(self))).collect()
    }

    pub(crate) fn port(&mut self) -> Result<PortId, DropReason> {
        PortId::new(self.u8()?).ok_or(DropReason::ControlMalformed)
    }
}
