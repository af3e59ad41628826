//! Where the user's program goes, and what it may call.

use arppath_common::verifier::opaque;
use arppath_v1model::{Algorithm, Crc, Meter, Traits};

use super::maps;
use crate::context::Context;
use crate::global::{global_functions, keep};

/// The agent writes them into the instruction.
pub fn traits() -> Traits {
    let bits;
    // SAFETY: the instruction only sets a register.
    unsafe {
        core::arch::asm!("{0} = {1} ll", out(reg) bits, const Traits::PLACEHOLDER, options(pure, nomem, nostack))
    };
    Traits(bits)
}

/// Each runs some of the program's blocks.
pub trait Holes: Context {
    fn front(&self, blocks: u64) -> u32;
    fn back(&self, blocks: u64) -> u32;
}

global_functions! {
    impl Holes for Context;

    fn front(_hook, blocks) { stand_in(blocks) }
    // Not the same, or LLVM would make one of the two.
    fn back(_hook, blocks) { stand_in(!blocks) }
}

/// Is never run. It calls all that a program may, so that those functions are in the object.
fn stand_in(blocks: u64) -> Option<u32> {
    // SAFETY: the instruction changes nothing. LLVM must think that it may change any memory.
    unsafe { core::arch::asm!("{0} = {0}", in(reg) blocks, options(nostack)) };
    let hashed = arppath_hash(opaque(blocks) as *const Crc, opaque(blocks + 1));
    Some(hashed + arppath_meter(opaque(blocks) as *const Meter, opaque(blocks + 2)))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_hash(crc: *const Crc, algorithm: u64) -> u32 {
    // SAFETY: the verifier sees to it that the pointer is null or to a `Crc`.
    if let (Some(desk), Some(crc)) = (maps::desk(), unsafe { crc.as_ref() }) {
        Algorithm::from_code(algorithm).apply(&mut desk.work, crc);
    }
    keep(algorithm);
    opaque(0) as u32
}

/// Gives the colour.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_meter(meter: *const Meter, units: u64) -> u32 {
    // SAFETY: as above.
    let found = maps::desk().zip(unsafe { meter.as_ref() });
    found.map_or(0, |(desk, meter)| meter.charge(units, desk.work.now) as u32)
}
