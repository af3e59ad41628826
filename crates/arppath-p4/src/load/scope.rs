//! All that is known of a program while it is loaded.

use std::collections::HashMap;

use arppath_v1model::{Books, Standard, Traits};

use super::headers::{Headers, Member};
use super::json::{Json, Names, Result};
use crate::program::expression::Field;
use crate::program::index::Index;
use crate::program::statement::Statement;
use crate::program::{Cells, Part, Program};

/// 256 MiB.
const MAX_WORDS: u64 = 1 << 25;
/// How many operations a program may have, with each use of a stack's index counted for each element.
const MAX_WEIGHT: u64 = 1 << 20;
const MAX_INDEXES: usize = 4096;
const MAX_RECORDS: u64 = 1 << 24;

pub(super) struct Scope<'a> {
    pub(super) root: Json<'a>,
    pub(super) program: Program,
    pub(super) headers: Headers<'a>,
    /// The flags of the program's [`Traits`].
    pub(super) flags: u64,
    /// The places of these in the program's lists.
    pub(super) counters: Names<'a, usize>,
    pub(super) meters: Names<'a, usize>,
    pub(super) registers: Names<'a, usize>,
    /// For each, what leaves its hash in the result.
    pub(super) calculations: Names<'a, Statement>,
    /// The type of each.
    pub(super) externs: Names<'a, &'a str>,
    /// One more than the place of each list of fields that a copy may keep, by its id.
    pub(super) field_lists: HashMap<u32, u64>,
    /// Those of the action that is being read.
    pub(super) parameters: Vec<Part>,
    /// While a parser is read, how many bytes past the cursor its present operation looks at.
    pub(super) peeked: Option<u32>,
    /// Whether it may clone.
    pub(super) clones: bool,
    weight: u64,
}

impl<'a> Scope<'a> {
    pub(super) fn new(root: Json<'a>) -> Result<Self> {
        Ok(Self {
            root,
            program: Program { words: (size_of::<Books>() / 8) as u32, ..Program::default() },
            headers: Headers::read(root)?,
            flags: 0,
            counters: Names::new(),
            meters: Names::new(),
            registers: Names::new(),
            calculations: Names::new(),
            externs: Names::new(),
            field_lists: HashMap::new(),
            parameters: Vec::new(),
            peeked: None,
            clones: false,
            weight: 0,
        })
    }

    /// Counts operations toward the limit.
    pub(super) fn spend(&mut self, json: Json, weight: usize) -> Result<()> {
        self.weight += weight as u64;
        json.check(
            self.weight <= MAX_WEIGHT,
            format_args!("the program has more than the limit of {MAX_WEIGHT} operations"),
        )
    }

    /// Makes room in the shared memory.
    pub(super) fn cells(&mut self, json: Json, len: u32, bytes: usize) -> Result<Cells> {
        let (start, stride) = (self.program.words, bytes.div_ceil(8).max(1) as u32);
        let end = u64::from(start) + u64::from(len) * u64::from(stride);
        json.check(
            end <= MAX_WORDS,
            "the counters, meters and registers take more than the limit of 256 MiB",
        )?;
        self.program.words = end as u32;
        Ok(Cells { start, stride, len })
    }

    pub(super) fn add_index(&mut self, json: Json, index: Index) -> Result<usize> {
        let indexes = &mut self.program.indexes;
        indexes.push(index);
        json.check(
            indexes.len() <= MAX_INDEXES,
            format_args!("a program may have {MAX_INDEXES} tables"),
        )?;
        let records: u64 = indexes.iter().map(|it| u64::from(it.capacity)).sum();
        json.check(
            records <= MAX_RECORDS,
            format_args!("the tables' sizes add up to more than the limit of {MAX_RECORDS}"),
        )?;
        Ok(indexes.len() - 1)
    }

    pub(super) fn note_read(&mut self, field: Field) {
        let is_any =
            |these: &[Standard]| these.iter().any(|&it| Field::from(it).end() == field.end());
        if is_any(&[Standard::EnqQdepth, Standard::DeqQdepth]) {
            self.flags |= Traits::READS_QUEUES;
        } else if is_any(&[
            Standard::EnqTimestamp,
            Standard::IngressTimestamp,
            Standard::EgressTimestamp,
        ]) {
            self.flags |= Traits::NEEDS_CLOCK;
        } else if is_any(&[Standard::PacketLength]) {
            self.need_wire_form("it reads packet_length".into());
        }
    }

    pub(super) fn note_write(&mut self, member: Member) {
        if member.field.end() == Field::from(Standard::McastGrp).end() {
            self.flags |= Traits::COPIES;
        }
        if member.valid.is_none() || member.field.width != 16 {
            return;
        }
        let name = member.name.to_lowercase();
        if name.contains("len") {
            // A length that is right for a batch is wrong for each of its segments.
            self.need_wire_form(format!("it writes the length field {}", member.name));
        } else if name.contains("sum") && self.may_be_unfinished(member) {
            self.need_wire_form(format!("it writes the checksum {}", member.name));
        }
    }

    /// Whether a field is where UDP or TCP has its checksum, which a host may leave to its NIC.
    fn may_be_unfinished(&self, member: Member) -> bool {
        const OFFSETS: [u32; 2] = [6, 16];
        let header = self.headers.all.iter().find(|it| it.valid == member.valid);
        header
            .is_some_and(|it| OFFSETS.iter().any(|at| member.field.bit == 8 * (it.wire.start + at)))
    }

    pub(super) fn need_wire_form(&mut self, why: String) {
        self.flags |= Traits::NEEDS_WIRE_FORM;
        self.program.needs_wire_form.get_or_insert(why);
    }
}
