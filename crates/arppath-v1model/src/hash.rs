//! The hash algorithms, over the bytes that a program has put in [`Work::out`].

use arppath_common::verifier::{opaque, repeat};
use arppath_common::{Word, fold};

use crate::{Standard, Work};

/// Bytes for each turn of a loop.
const STRIDE: usize = 16;

/// A kind of hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// Any CRC.
    Crc,
    /// The Internet checksum.
    Sum16,
    /// The exclusive or of the 16-bit words.
    Xor16,
    /// The first eight bytes.
    Identity,
}

impl Algorithm {
    /// The inverse of `as u64`.
    pub fn from_code(code: u64) -> Self {
        let is_it = |it: &Self| *it as u64 == code;
        [Self::Crc, Self::Sum16, Self::Xor16].into_iter().find(is_it).unwrap_or(Self::Identity)
    }

    /// Leaves the hash in [`Standard::Result`]. Only a CRC reads `crc`.
    pub fn apply(self, work: &mut Work, crc: &Crc) {
        let paired = |at: usize, byte: u64| byte << (8 * (1 - at % 2));
        let hash = match self {
            Self::Crc if crc.reflects_input.get() != 0 => {
                let next = |sum, _, byte| crc.entry(sum ^ byte) ^ (sum >> 8);
                crc.finish(reduce(work, crc.start.get(), next))
            }
            Self::Crc => {
                let next = |sum: u64, _, byte| crc.entry((sum >> 56) ^ byte) ^ (sum << 8);
                crc.finish(reduce(work, crc.start.get(), next).reverse_bits())
            }
            Self::Sum16 => (!fold(reduce(work, 0, |sum, at, byte| sum + paired(at, byte)))).into(),
            Self::Xor16 => reduce(work, 0, |sum, at, byte| sum ^ paired(at, byte)),
            Self::Identity => {
                let (first, len) = (work.out.as_chunks().0[0], work.job.get(Standard::Emitted));
                u64::from_be_bytes(first).unbounded_shr(64 - 8 * len.min(8) as u32)
            }
        };
        work.job.set(Standard::Result, hash);
    }
}

/// The sum is kept in the job, where the verifier does not follow it.
fn reduce(work: &mut Work, start: u64, next: impl Fn(u64, usize, u64) -> u64) -> u64 {
    work.job.set(Standard::Result, start);
    repeat((work.job.get(Standard::Emitted) as u32).div_ceil(STRIDE as u32), |turn| {
        let turn = opaque(turn.into()) as usize;
        let Some(bytes) = work.out.as_chunks::<STRIDE>().0.get(turn) else { return };
        let left = (work.job.get(Standard::Emitted) as usize).wrapping_sub(turn * STRIDE);
        let bytes = bytes.iter().enumerate().take_while(|&(at, _)| at < left);
        let sum = work.job.get(Standard::Result);
        work.job.set(Standard::Result, bytes.fold(sum, |sum, (at, &it)| next(sum, at, it.into())));
    });
    work.job.get(Standard::Result)
}

/// What tells one CRC from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are those of any catalogue of CRCs")]
pub struct CrcParameters {
    pub width: u32,
    pub polynomial: u64,
    pub initial: u64,
    pub final_xor: u64,
    pub reflects_input: bool,
    pub reflects_output: bool,
}

/// A CRC, ready to use.
#[derive(Debug)]
#[repr(C)]
pub struct Crc {
    start: Word,
    final_xor: Word,
    /// 64 less the width.
    unused_bits: Word,
    reflects_input: Word,
    reflects_output: Word,
    table: [Word; 256],
}

impl Crc {
    /// Makes it this one, of 8 to 64 bits.
    pub fn configure(&self, it: &CrcParameters) {
        // The remainder is in the top bits, or reflected into the bottom ones.
        let mirror = |bits: u64| if it.reflects_input { bits.reverse_bits() } else { bits };
        let unused = 64 - it.width;
        for (byte, entry) in (0..).zip(&self.table) {
            let first = if it.reflects_input { u64::reverse_bits(byte) } else { byte << 56 };
            let divide = |sum: u64, _| (sum << 1) ^ ((sum >> 63) * (it.polynomial << unused));
            entry.set(mirror((0..8).fold(first, divide)));
        }
        self.start.set(mirror(it.initial << unused));
        self.final_xor.set(it.final_xor);
        self.unused_bits.set(unused.into());
        self.reflects_input.set(it.reflects_input.into());
        self.reflects_output.set(it.reflects_output.into());
    }

    fn entry(&self, index: u64) -> u64 {
        // LLVM would leave out a mask that it knows is needless, and Linux 6.1 does not know.
        self.table[opaque(index) as usize % 256].get()
    }

    fn finish(&self, reflected: u64) -> u64 {
        let straight = reflected.reverse_bits() >> (self.unused_bits.get() % 64);
        self.final_xor.get() ^ if self.reflects_output.get() != 0 { reflected } else { straight }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_gives_its_published_check_value() {
        // SAFETY: both are valid with all zeros.
        let (mut work, crc): (Box<Work>, Box<Crc>) =
            unsafe { (Box::new_zeroed().assume_init(), Box::new_zeroed().assume_init()) };
        work.out[..10].copy_from_slice(b"1234567890");
        work.job.set(Standard::Emitted, 9);
        let mut hash = |algorithm: Algorithm| {
            algorithm.apply(&mut work, &crc);
            work.job.get(Standard::Result)
        };
        for (width, polynomial, initial, final_xor, [reflects_input, reflects_output], check) in [
            (16, 0x8005, 0, 0, [true; 2], 0xbb3d),
            (16, 0x1021, 0xffff, 0, [false; 2], 0x29b1),
            (16, 0x1021, 0xb2aa, 0, [true; 2], 0x63d0),
            (12, 0x80f, 0, 0, [false, true], 0xdaf),
            (32, 0x04c1_1db7, 0xffff_ffff, 0xffff_ffff, [true; 2], 0xcbf4_3926),
        ] {
            crc.configure(&CrcParameters {
                width,
                polynomial,
                initial,
                final_xor,
                reflects_input,
                reflects_output,
            });
            assert_eq!(hash(Algorithm::Crc), check);
        }
        assert_eq!(hash(Algorithm::Sum16), 0xf62a);
        assert_eq!(hash(Algorithm::Xor16), 0x3908);
        assert_eq!(hash(Algorithm::Identity), 0x3132_3334_3536_3738);
    }
}
