//! eBPF instructions (RFC 9669), with labels.

/// A register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reg(pub(super) u8);

/// One instruction, as the kernel takes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[allow(missing_docs, reason = "they are those of the instruction set")]
pub struct Instruction {
    pub code: u8,
    /// The destination in the low four bits, and the source in the high.
    pub registers: u8,
    pub offset: i16,
    pub immediate: i32,
}

/// What an instruction refers to, outside its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symbol {
    /// The map with the `Work`.
    Desk,
    /// The value of the map with the program's words, and of that with its probes.
    Memory,
    #[allow(missing_docs, reason = "see above")]
    Probes,
    /// One of its hash maps.
    Shelf(usize),
    /// A function of the eBPF object: the hashes, and a meter.
    Hash,
    #[allow(missing_docs, reason = "see above")]
    Meter,
    /// The address of one of [`Compiled::callbacks`](super::Compiled::callbacks).
    Callback(usize),
}

/// Instructions, and the places of those that need a symbol.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Function {
    pub instructions: Vec<Instruction>,
    pub symbols: Vec<(usize, Symbol)>,
}

/// The operations of 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Alu {
    Add = 0x07,
    Sub = 0x17,
    Mul = 0x27,
    Div = 0x37,
    Or = 0x47,
    And = 0x57,
    Lsh = 0x67,
    Rsh = 0x77,
    Mod = 0x97,
    Xor = 0xa7,
    Mov = 0xb7,
    Arsh = 0xc7,
}

/// The conditions of jumps. All but the last two are unsigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Test {
    Equal = 0x15,
    AtLeast = 0x35,
    Differs = 0x55,
    Below = 0xa5,
    AtMost = 0xb5,
    NotLess = 0x75,
    Less = 0xc5,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Source {
    Reg(Reg),
    Immediate(i32),
}

impl From<Reg> for Source {
    fn from(reg: Reg) -> Self {
        Self::Reg(reg)
    }
}

impl From<i32> for Source {
    fn from(value: i32) -> Self {
        Self::Immediate(value)
    }
}

/// A register and an offset.
pub(super) type Address = (Reg, i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label(usize);

const JUMP: u8 = 0x05;
const EXIT: u8 = 0x95;
const CALL: u8 = 0x85;
const LOAD: u8 = 0x61;
const LOAD_WIDE: u8 = 0x18;
const STORE: u8 = 0x63;
const STORE_IMMEDIATE: u8 = 0x62;
const MOVE_HALF: u8 = 0xbc;
const SWAP: u8 = 0xdc;
const FROM_REGISTER: u8 = 0x08;

#[derive(Default)]
pub(super) struct Assembler {
    code: Vec<(Instruction, Option<Label>, Option<Symbol>)>,
    /// Where each label is, and whether anything jumps to it.
    labels: Vec<(usize, bool)>,
    /// Nothing leads here. The verifier refuses instructions that cannot be reached, so they are left out.
    is_dead: bool,
    /// The length of the code when a label was last placed.
    joined_at: usize,
    /// An offset has not fitted its instruction.
    has_overflowed: bool,
}

fn size_code(bytes: u32) -> u8 {
    match bytes {
        1 => 0x10,
        2 => 0x08,
        4 => 0x00,
        _ => 0x18,
    }
}

impl Assembler {
    pub(super) fn len(&self) -> usize {
        self.code.len()
    }

    fn push(&mut self, code: u8, to: Reg, source: Source, offset: i32) {
        let (from, immediate) = match source {
            Source::Reg(from) => (from.0, 0),
            Source::Immediate(value) => (0, value),
        };
        if !self.is_dead {
            self.has_overflowed |= i16::try_from(offset).is_err();
            self.code.push((
                Instruction {
                    code,
                    registers: to.0 | (from << 4),
                    offset: offset as i16,
                    immediate,
                },
                None,
                None,
            ));
        }
    }

    fn operate(&mut self, code: u8, to: Reg, source: Source) {
        self.push(
            if let Source::Reg(_) = source { code | FROM_REGISTER } else { code },
            to,
            source,
            0,
        );
    }

    pub(super) fn alu(&mut self, op: Alu, to: Reg, source: impl Into<Source>) {
        match source.into() {
            Source::Immediate(0)
                if matches!(
                    op,
                    Alu::Add | Alu::Or | Alu::Xor | Alu::Lsh | Alu::Rsh | Alu::Arsh
                ) => {}
            source => self.operate(op as u8, to, source),
        }
    }

    pub(super) fn set(&mut self, to: Reg, value: u64) {
        if let Ok(small) = i32::try_from(value.cast_signed()) {
            return self.alu(Alu::Mov, to, small);
        }
        self.push(LOAD_WIDE, to, (value as i32).into(), 0);
        self.push(0, Reg(0), ((value >> 32) as i32).into(), 0);
    }

    /// Loads a map, the address of a byte of its value, or that of a callback.
    pub(super) fn refer(&mut self, to: Reg, symbol: Symbol, byte: u32) {
        self.push(LOAD_WIDE, to, 0.into(), 0);
        self.name_last(None, Some(symbol));
        self.push(0, Reg(0), byte.cast_signed().into(), 0);
    }

    /// Turns so many bytes from big-endian, or into that, and clears the others.
    pub(super) fn swap(&mut self, reg: Reg, bytes: u32) {
        let bits = (8 * bytes).cast_signed();
        let has_just_swapped = self.last(1).is_some_and(|it| {
            it == Instruction { code: SWAP, registers: reg.0, offset: 0, immediate: bits }
        });
        let others_are_clear = bytes == 8
            || self.last(2).is_some_and(|it| {
                (it.code, it.registers & 0xf) == (LOAD | size_code(bytes), reg.0)
            });
        if has_just_swapped && others_are_clear {
            self.code.pop();
        } else if bytes > 1 {
            self.push(SWAP, reg, bits.into(), 0);
        }
    }

    /// Keeps the low 32 bits.
    pub(super) fn halve(&mut self, reg: Reg) {
        self.push(MOVE_HALF, reg, reg.into(), 0);
    }

    /// Takes back the last instruction if it stores a whole register there. That register has the value.
    pub(super) fn unstore(&mut self, from: Reg, at: Address) -> bool {
        self.has_just_stored(from, at) && self.code.pop().is_some()
    }

    fn has_just_stored(&self, from: Reg, (base, offset): Address) -> bool {
        let registers = base.0 | (from.0 << 4);
        self.last(1).is_some_and(|it| {
            (it.code, it.registers, it.offset.into()) == (STORE | size_code(8), registers, offset)
        })
    }

    /// The instruction so many places back, if every way to here leads through it.
    fn last(&self, back: usize) -> Option<Instruction> {
        let at =
            self.len().checked_sub(back).filter(|&at| at >= self.joined_at && !self.is_dead)?;
        Some(self.code[at].0)
    }

    pub(super) fn load(&mut self, to: Reg, (base, offset): Address, bytes: u32) {
        if bytes != 8 || !self.has_just_stored(to, (base, offset)) {
            self.push(LOAD | size_code(bytes), to, base.into(), offset);
        }
    }

    pub(super) fn store(&mut self, (base, offset): Address, source: impl Into<Source>, bytes: u32) {
        let source = source.into();
        self.push(
            if let Source::Reg(_) = source { STORE } else { STORE_IMMEDIATE } | size_code(bytes),
            base,
            source,
            offset,
        );
    }

    pub(super) fn add_atomically(&mut self, (base, offset): Address, value: Reg) {
        self.push(0xdb, base, value.into(), offset);
    }

    pub(super) fn call_helper(&mut self, number: i32) {
        self.push(CALL, Reg(0), number.into(), 0);
    }

    pub(super) fn call(&mut self, function: Symbol) {
        self.call_helper(0);
        self.name_last(None, Some(function));
    }

    pub(super) fn exit(&mut self, result: i32) {
        self.alu(Alu::Mov, Reg(0), result);
        self.push(EXIT, Reg(0), 0.into(), 0);
        self.is_dead = true;
    }

    pub(super) fn label(&mut self) -> Label {
        self.labels.push((0, false));
        Label(self.labels.len() - 1)
    }

    pub(super) fn place(&mut self, label: Label) {
        let is_used = self.labels[label.0].1;
        // A jump to the next instruction is none.
        if self.joined_at < self.len()
            && self.code.last().is_some_and(|it| (it.0.code, it.1) == (JUMP, Some(label)))
        {
            self.code.pop();
        }
        self.labels[label.0].0 = self.len();
        self.is_dead &= !is_used;
        if !self.is_dead {
            self.joined_at = self.len();
        }
    }

    pub(super) fn jump(&mut self, to: Label) {
        self.push(JUMP, Reg(0), 0.into(), 0);
        self.name_last(Some(to), None);
        self.is_dead = true;
    }

    pub(super) fn jump_if(&mut self, left: Reg, test: Test, right: impl Into<Source>, to: Label) {
        self.operate(test as u8, left, right.into());
        self.name_last(Some(to), None);
    }

    fn name_last(&mut self, label: Option<Label>, symbol: Option<Symbol>) {
        if let Some(last) = self.code.last_mut().filter(|_| !self.is_dead) {
            (last.1, last.2) = (label, symbol);
            label.into_iter().for_each(|label| self.labels[label.0].1 = true);
        }
    }

    /// Fails if a jump or an offset is too long.
    pub(super) fn finish(self) -> Option<Function> {
        let mut function = Function::default();
        for (at, (mut instruction, label, symbol)) in self.code.into_iter().enumerate() {
            if let Some(label) = label {
                instruction.offset =
                    (self.labels[label.0].0 as i64 - at as i64 - 1).try_into().ok()?;
            }
            function.instructions.push(instruction);
            function.symbols.extend(symbol.map(|it| (at, it)));
        }
        (!self.has_overflowed).then_some(function)
    }
}
