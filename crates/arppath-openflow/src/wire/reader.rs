//! Reading a message, where running out of bytes is an error of the part that is being read.

use super::error::{Error, Result, require};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reader<'a> {
    pub(crate) rest: &'a [u8],
    bad_len: Error,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(rest: &'a [u8], bad_len: Error) -> Self {
        Self { rest, bad_len }
    }

    pub(crate) fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(self.bad_len)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| self.bad_len)
    }

    pub(crate) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A number of up to 16 bytes.
    pub(crate) fn number(&mut self, len: usize) -> Result<u128> {
        Ok(self.bytes(len)?.iter().fold(0, |number, &byte| (number << 8) | u128::from(byte)))
    }

    /// Passes over padding.
    pub(crate) fn pad(&mut self, len: usize) -> Result<&mut Self> {
        self.bytes(len).map(|_| self)
    }

    /// Requires that just so much padding is left.
    pub(crate) fn end(&mut self, padding: usize) -> Result {
        require(self.rest.len() == padding, self.bad_len)
    }

    /// Reads all the rest as items that each start with a type and a length, which is a multiple of 8.
    pub(crate) fn items<T>(
        mut self,
        mut read: impl FnMut(u16, Reader<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.rest.is_empty() {
            let (kind, len) = (self.u16()?, usize::from(self.u16()?));
            require(len != 0 && len % 8 == 0, self.bad_len)?;
            items.push(read(kind, Self::new(self.bytes(len - 4)?, self.bad_len))?);
        }
        Ok(items)
    }
}
