//! Looking a key up in the kernel's maps. `state/mirror.rs` says how they are laid out.

use super::assembler::{Alu, Label, Symbol, Test};
use super::fields::{R0, R1, R2, R3, R4, STACK, TURNS, WORK, limbs_of, state};
use super::values::{Limb, Values, spare, spares};
use crate::program::index::scratch::{FOUND, KEY, RANK, SLOT, TAG_LEN};
use crate::program::index::{Index, Search};
use crate::state::mirror::{Placing, probe};

pub(super) const MAP_LOOKUP_ELEM: i32 = 1;
const LOOP: i32 = 181;
/// So many probes are tried in a plain loop, which the verifier follows to its end, and which costs no call.
const MAX_UNROLLED: u32 = 64;

// The spare words of a lookup.
/// One more than the place of the next probe.
const NEXT: u32 = 0;
/// The key for the map, which the ends of a range follow.
const PROBED: u32 = 1;

pub(super) struct Lookup<'a> {
    pub(super) index: &'a Index,
    pub(super) placing: Placing,
}

impl Lookup<'_> {
    /// Whether it calls [`callback`](Self::callback). A parser needs the register that counts a plain loop.
    pub(super) fn needs_callback(&self) -> bool {
        self.index.search == Search::Masked || self.placing.probes > MAX_UNROLLED
    }

    pub(super) fn emit(&self, code: &mut Values, callback: usize) {
        let (found, none) = (code.asm.label(), code.asm.label());
        if self.index.search == Search::Exact {
            // The kernel reads whole words, and would have to wait for one that is stored in parts.
            code.asm.load(R1, state(KEY + TAG_LEN), 4);
            code.asm.alu(Alu::Lsh, R1, 32);
            code.asm.set(R2, (self.placing.tag + 1).into());
            code.asm.alu(Alu::Or, R1, R2);
            code.asm.store(spare(PROBED), R1, 8);
            code.asm.copy(spare(PROBED + 1), state(KEY + 8), self.index.key_len - 8);
            self.ask(code);
            code.asm.jump_if(R0, Test::Differs, 0, found);
        } else {
            code.asm.refer(R1, Symbol::Probes, 8 * self.placing.head as u32);
            code.asm.load(R1, (R1, 0), 8);
            code.asm.store(spare(NEXT), R1, 8);
            self.search(code, callback, [found, none]);
        }
        self.otherwise(code, [found, none]);
    }

    /// Jumps with a record in `R0`, or with one in its place, or goes on with none.
    fn search(&self, code: &mut Values, callback: usize, [found, done]: [Label; 2]) {
        if self.needs_callback() {
            code.asm.store(state(RANK.bit / 8), -1, 8);
            code.asm.store(state(SLOT.bit / 8), 0, 8);
            code.asm.store((STACK, -8), WORK, 8);
            code.asm.set(R1, self.placing.probes.into());
            code.asm.refer(R2, Symbol::Callback(callback), 0);
            code.asm.alu(Alu::Mov, R3, STACK);
            code.asm.alu(Alu::Add, R3, -8);
            code.asm.set(R4, 0);
            code.asm.call_helper(LOOP);
            code.load(R1, Limb::Field(SLOT));
            code.asm.jump_if(R1, Test::Differs, 0, done);
            return;
        }
        let [again, next, end] = [(); 3].map(|()| code.asm.label());
        code.asm.set(TURNS, self.placing.probes.into());
        code.asm.place(again);
        self.probe(code, [next, end]);
        code.asm.jump_if(R0, Test::Differs, 0, found);
        code.asm.place(next);
        code.asm.alu(Alu::Sub, TURNS, 1);
        code.asm.jump_if(TURNS, Test::Differs, 0, again);
        code.asm.place(end);
    }

    /// Looks for the default, and takes whatever has been found.
    fn otherwise(&self, code: &mut Values, [found, done]: [Label; 2]) {
        code.asm.zero(spare(PROBED), self.index.key_len);
        code.asm.store(spare(PROBED), self.placing.tag.cast_signed(), TAG_LEN);
        self.ask(code);
        code.asm.jump_if(R0, Test::Differs, 0, found);
        code.asm.zero(state(FOUND), self.index.record_len);
        code.asm.jump(done);
        code.asm.place(found);
        self.take(code);
        code.asm.place(done);
    }

    /// The body of the loop over the probes, as `bpf_loop` calls it. It gives 1 to end the loop.
    pub(super) fn callback(&self, code: &mut Values) {
        let [next, end] = [(); 2].map(|()| code.asm.label());
        code.asm.load(WORK, (R2, 0), 8);
        self.probe(code, [next, end]);
        code.asm.jump_if(R0, Test::Equal, 0, next);
        code.asm.load(R1, (R0, 0), 8);
        code.asm.swap(R1, 8);
        code.load(R2, Limb::Field(RANK));
        code.asm.jump_if(R1, Test::AtLeast, R2, next);
        self.take(code);
        if self.index.search == Search::Prefix {
            code.asm.jump(end);
        }
        code.asm.place(next);
        code.asm.exit(0);
        code.asm.place(end);
        code.asm.exit(1);
    }

    /// Tries the next probe, and leaves any record in `R0`.
    fn probe(&self, code: &mut Values, [skip, end]: [Label; 2]) {
        let word = |at: u32| (R4, 8 * at.cast_signed());
        code.asm.load(R3, spare(NEXT), 8);
        code.asm.alu(Alu::Sub, R3, 1);
        code.asm.jump_if(R3, Test::AtLeast, self.placing.probes.cast_signed(), end);
        code.asm.alu(Alu::Mov, R1, R3);
        code.asm.alu(Alu::Mul, R1, 8 * self.placing.stride.cast_signed());
        code.asm.refer(R4, Symbol::Probes, 8 * self.placing.probe(0) as u32);
        code.asm.alu(Alu::Add, R4, R1);
        code.asm.load(R1, word(probe::NEXT), 8);
        code.asm.store(spare(NEXT), R1, 8);
        if self.index.search == Search::Masked {
            code.asm.load(R1, word(probe::BEST), 8);
            code.load(R2, Limb::Field(RANK));
            code.asm.jump_if(R1, Test::AtLeast, R2, skip);
        }
        let words = self.index.key_len / 8;
        let (mut ends_at, end_word) = (probe::MASK + words, PROBED + words);
        for &field in &self.index.ranges {
            let value: Vec<_> = limbs_of(field).map(Limb::Field).collect();
            let end = spares(end_word, value.len());
            for [low, high] in [[&end, &value], [&value, &end]] {
                for limb in (0..value.len() as u32).rev() {
                    code.asm.copy(spare(end_word + limb), word(ends_at), 8);
                    ends_at += 1;
                }
                code.branch_less(high, low, false, true, skip);
            }
        }
        for at in 0..words {
            code.asm.load(R1, state(KEY + 8 * at), 8);
            code.asm.load(R2, word(probe::MASK + at), 8);
            code.asm.alu(Alu::And, R1, R2);
            if at == 0 {
                // The tag is the first four bytes, which on a little-endian machine are the low ones.
                code.asm.alu(Alu::Add, R3, (self.placing.tag + 1).cast_signed());
                code.asm.alu(Alu::Or, R1, R3);
            }
            code.asm.store(spare(PROBED + at), R1, 8);
        }
        self.ask(code);
    }

    fn ask(&self, code: &mut Values) {
        code.asm.refer(R1, Symbol::Shelf(self.placing.shelf), 0);
        code.asm.alu(Alu::Mov, R2, WORK);
        code.asm.alu(Alu::Add, R2, spare(PROBED).1);
        code.asm.call_helper(MAP_LOOKUP_ELEM);
    }

    fn take(&self, code: &mut Values) {
        code.asm.alu(Alu::Mov, R1, R0);
        code.asm.copy(state(FOUND), (R1, 0), self.index.record_len);
    }
}
