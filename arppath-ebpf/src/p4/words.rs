//! Copying a few bytes of a frame a word at a time, which takes less than a call of a helper.

use arppath_common::verifier::opaque;

use crate::context::Context;

/// The most that is copied so.
pub const SHORT: usize = 96;
const WORD: usize = size_of::<u64>();

/// Copies a frame's first `len` bytes, if they are few and directly readable.
pub fn load<const N: usize>(hook: &impl Context, to: &mut [u8; N], len: usize) -> Option<()> {
    const { assert!(N >= SHORT) };
    let to = to.as_mut_ptr();
    // SAFETY: the word is within both. Volatile, or LLVM would copy it byte by byte.
    each(hook, len, |word, at| unsafe {
        to.add(at).cast::<u64>().write_volatile(word.read_volatile())
    })
}

/// Overwrites them, and does not update a NIC's sum of the frame.
pub fn store<const N: usize>(hook: &impl Context, from: &[u8; N], len: usize) -> Option<()> {
    const { assert!(N >= SHORT) };
    let from = from.as_ptr();
    // SAFETY: as in `load`.
    each(hook, len, |word, at| unsafe {
        word.write_volatile(from.add(at).cast::<u64>().read_volatile())
    })
}

/// Visits words that cover `len` bytes, each with its offset. The last may overlap.
fn each(hook: &impl Context, len: usize, visit: impl Fn(*mut u64, usize)) -> Option<()> {
    let (head, last) = (hook.head(len), opaque((len as u64).wrapping_sub(WORD as u64)) as usize);
    (last <= SHORT - WORD).then_some(())?;
    visit(head.pointer(last)?, last);
    // With fixed bounds, since Linux 6.1 cannot tell where any other loop ends.
    for at in (0..SHORT - WORD).step_by(WORD) {
        if at >= opaque(last as u64) as usize {
            break;
        }
        visit(head.pointer(at)?, at);
    }
    Some(())
}
