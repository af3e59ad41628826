//! Where headers and metadata are in a job's state, and what can be done with a whole header.

use std::collections::HashMap;
use std::ops::Range;

use arppath_v1model::Standard;

use super::json::{Json, Names, Result};
use super::order::by_name;
use crate::program::expression::{Expr, Field, Op};
use crate::program::index::scratch;
use crate::program::statement::{Place, Statement};

pub(super) const MAX_WIDTH: u32 = 1 << 14;
const MAX_STACK: usize = 256;

/// The fields that `simple_switch` knows, by the names that it knows them by, with their least widths.
const STANDARD: [(&str, Standard, u32); 14] = [
    ("standard_metadata.ingress_port", Standard::IngressPort, 9),
    ("standard_metadata.egress_spec", Standard::EgressSpec, 9),
    ("standard_metadata.egress_port", Standard::EgressPort, 9),
    ("standard_metadata.instance_type", Standard::InstanceType, 3),
    ("standard_metadata.packet_length", Standard::PacketLength, 32),
    ("standard_metadata.checksum_error", Standard::ChecksumError, 1),
    ("standard_metadata.parser_error", Standard::ParserError, 32),
    ("queueing_metadata.enq_timestamp", Standard::EnqTimestamp, 32),
    ("queueing_metadata.enq_qdepth", Standard::EnqQdepth, 19),
    ("queueing_metadata.deq_qdepth", Standard::DeqQdepth, 19),
    ("intrinsic_metadata.ingress_global_timestamp", Standard::IngressTimestamp, 48),
    ("intrinsic_metadata.egress_global_timestamp", Standard::EgressTimestamp, 48),
    ("intrinsic_metadata.mcast_grp", Standard::McastGrp, 16),
    ("intrinsic_metadata.egress_rid", Standard::EgressRid, 16),
];

/// A field of a header.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub(super) name: &'a str,
    pub(super) field: Field,
    /// That of its header. Metadata has none.
    pub(super) valid: Option<Field>,
    /// How many of its bytes count, if it is a varbit. Those come first.
    pub(super) len: Option<Field>,
}

impl Member<'_> {
    /// That which says whether a header is valid.
    pub(super) fn flag(field: Field) -> Self {
        Self { name: "$valid$", field, valid: None, len: None }
    }

    pub(super) fn value(self) -> Expr {
        let unused = |len| Expr::from(u64::from(self.field.width / 8)).with(Op::Subtract, len);
        let whole = Expr::from(self.field);
        self.len.map_or(whole.clone(), |len| {
            whole.with(Op::ShiftRight, unused(len).with(Op::ShiftLeft, 3))
        })
    }
}

/// A header, or some metadata.
pub(super) struct Header<'a> {
    pub(super) name: &'a str,
    pub(super) kind: &'a str,
    pub(super) members: Vec<Member<'a>>,
    pub(super) valid: Option<Field>,
    /// Its bytes as they are on the wire, with a varbit at its longest.
    pub(super) wire: Range<u32>,
    /// The flags of the others in its union.
    rivals: Vec<Field>,
}

/// A stack of headers, each as a union of one, or of unions.
pub(super) struct Stack {
    pub(super) elements: Vec<Vec<usize>>,
    pub(super) next: Field,
    /// The names of its unions' members.
    pub(super) names: Vec<String>,
}

#[derive(Default)]
pub(super) struct Headers<'a> {
    pub(super) all: Vec<Header<'a>>,
    pub(super) named: Names<'a, usize>,
    pub(super) unions: Names<'a, Vec<usize>>,
    pub(super) stacks: Names<'a, Stack>,
    /// The program's own metadata, and all that the parser clears.
    pub(super) metadata: Range<u32>,
    pub(super) parsed: Range<u32>,
    /// How much of the state is in use.
    pub(super) len: u32,
}

impl<'a> Headers<'a> {
    pub(super) fn read(root: Json<'a>) -> Result<Self> {
        let (types, union_types) =
            (by_name(root.list("header_types")?)?, by_name(root.list("header_union_types")?)?);
        let standard = standard_fields(root)?;
        let mut headers = Self { len: Standard::LEN as u32, ..Self::default() };
        let mut ids = HashMap::new();
        for is_metadata in [true, false] {
            let start = headers.len;
            for json in
                root.list("headers")?.into_iter().filter(|it| it.flag("metadata") == is_metadata)
            {
                let kind = *json.get("header_type")?.among(&types, "header type")?;
                let header = if is_metadata {
                    headers.lay_apart(json, kind, &standard)
                } else {
                    headers.lay_packed(json, kind)
                }?;
                ids.insert(json.get("id")?.id()?, headers.all.len());
                headers.named.insert(header.name, headers.all.len());
                headers.all.push(header);
            }
            headers.len = headers.len.next_multiple_of(8);
            *(if is_metadata { &mut headers.metadata } else { &mut headers.parsed }) =
                start..headers.len;
        }
        headers.read_groups(root, &ids, &union_types)?;
        headers.len = headers.len.next_multiple_of(8);
        headers.parsed.end = headers.len;
        Ok(headers)
    }

    fn read_groups(
        &mut self,
        root: Json<'a>,
        ids: &HashMap<u32, usize>,
        union_types: &Names<'a, Json<'a>>,
    ) -> Result<()> {
        let headers_of = |this: &Self, json: Json| -> Result<Vec<usize>> {
            let header = |id: Json| {
                let found = ids.get(&id.id()?).filter(|&&it| this.all[it].valid.is_some());
                found.copied().ok_or_else(|| id.fault("there is no header with this id"))
            };
            let ids = json.list("header_ids")?;
            json.check(ids.len() <= MAX_STACK, format_args!("this may have {MAX_STACK} headers"))?;
            ids.into_iter().map(header).collect()
        };
        let mut unions = HashMap::new();
        for json in root.list("header_unions")? {
            let members = headers_of(self, json)?;
            for &member in &members {
                let others = members.iter().filter(|&&it| it != member);
                self.all[member].rivals = others.filter_map(|&it| self.all[it].valid).collect();
            }
            unions.insert(json.get("id")?.id()?, members.clone());
            self.unions.insert(json.name()?, members);
        }
        for json in root.list("header_stacks")? {
            let elements = headers_of(self, json)?.into_iter().map(|it| vec![it]).collect();
            self.add_stack(json, elements, Vec::new())?;
        }
        for json in root.list("header_union_stacks")? {
            let union = |id: Json| {
                unions
                    .get(&id.id()?)
                    .cloned()
                    .ok_or_else(|| id.fault("there is no union with this id"))
            };
            let elements = json
                .list("header_union_ids")?
                .into_iter()
                .take(MAX_STACK + 1)
                .map(union)
                .collect::<Result<_>>()?;
            let members =
                json.get("union_type")?.among(union_types, "union type")?.list("headers")?;
            let names = members.into_iter().map(|it| Ok(it.tuple::<2>()?[0].text()?.into()));
            self.add_stack(json, elements, names.collect::<Result<_>>()?)?;
        }
        Ok(())
    }

    fn add_stack(
        &mut self,
        json: Json<'a>,
        elements: Vec<Vec<usize>>,
        names: Vec<String>,
    ) -> Result<()> {
        json.check(
            elements.len() <= MAX_STACK,
            format_args!("a stack may have {MAX_STACK} elements"),
        )?;
        json.check(
            elements.windows(2).all(|it| self.are_alike(&it[0], &it[1])),
            "the stack's elements differ in type",
        )?;
        let next = self.allot(json, 16)?;
        self.stacks.insert(json.name()?, Stack { elements, next, names });
        Ok(())
    }

    pub(super) fn are_alike(&self, these: &[usize], those: &[usize]) -> bool {
        let kind = |&it: &usize| (self.all[it].kind, self.all[it].valid.is_some());
        these.iter().map(kind).eq(those.iter().map(kind))
    }

    /// Makes room for a field of its own.
    pub(super) fn allot(&mut self, json: Json, width: u32) -> Result<Field> {
        let room = Field::room_for(width);
        self.len = self.len.next_multiple_of(room.min(8));
        self.take(json, room).map(|at| Field::alone(at, width))
    }

    fn take(&mut self, json: Json, len: u32) -> Result<u32> {
        let most = scratch::KEY - Standard::LEN as u32;
        json.check(
            self.len + len <= scratch::KEY,
            format_args!("the headers and metadata take more than the limit of {most} bytes"),
        )?;
        self.len += len;
        Ok(self.len - len)
    }

    fn lay_apart(
        &mut self,
        json: Json<'a>,
        kind: Json<'a>,
        standard: &Known<'a>,
    ) -> Result<Header<'a>> {
        let (header, mut members) = (json.name()?, Vec::new());
        for (name, width, is_signed) in fields_of(kind)? {
            let field = match (standard.get(&(header, name)), width) {
                (Some(&(which, least)), Some(width)) if (least..=64).contains(&width) => {
                    Field::standard(which, width)
                }
                (Some(_), _) => {
                    return Err(kind.fault(format_args!(
                        "{name} does not have the width that it has in v1model"
                    )));
                }
                (None, Some(width)) => Field { is_signed, ..self.allot(json, width)? },
                (None, None) => {
                    let len = kind.get("max_length")?.number(0..=MAX_WIDTH / 8)?;
                    Field::packed(8 * self.take(json, len)?, 8 * len)
                }
            };
            let len = width.is_none().then(|| self.allot(json, 16)).transpose()?;
            members.push(Member { name, field, valid: None, len });
        }
        Ok(Header {
            name: header,
            kind: kind.name()?,
            members,
            valid: None,
            wire: 0..0,
            rivals: Vec::new(),
        })
    }

    /// Its flag and the length of any varbit follow its bytes.
    fn lay_packed(&mut self, json: Json<'a>, kind: Json<'a>) -> Result<Header<'a>> {
        let fields = fields_of(kind)?;
        let fixed: u32 = fields.iter().filter_map(|it| it.1).sum();
        kind.check(fixed.is_multiple_of(8), "a header must be a whole number of bytes")?;
        let varbits = fields.iter().filter(|it| it.1.is_none()).count();
        kind.check(varbits <= 1, "a header may have one varbit")?;
        let len = if varbits == 0 {
            fixed / 8
        } else {
            kind.get("max_length")?.number(fixed / 8..=(fixed + MAX_WIDTH) / 8)?
        };
        let start = self.take(json, len + 3)?;
        let (valid, count) =
            (Some(Field::alone(start + len, 1)), Field::alone(start + len + 1, 16));
        let (mut bit, mut members) = (8 * start, Vec::new());
        for (name, width, is_signed) in fields {
            kind.check(width.is_some() || bit % 8 == 0, "a varbit must start at a whole byte")?;
            let field = Field { is_signed, ..Field::packed(bit, width.unwrap_or(8 * len - fixed)) };
            members.push(Member { name, field, valid, len: width.is_none().then_some(count) });
            bit = field.end();
        }
        Ok(Header {
            name: json.name()?,
            kind: kind.name()?,
            members,
            valid,
            wire: start..start + len,
            rivals: Vec::new(),
        })
    }
}

/// The standard fields, by the program's names for them.
type Known<'a> = HashMap<(&'a str, &'a str), (Standard, u32)>;

fn standard_fields(root: Json) -> Result<Known> {
    let mut aliases = Names::new();
    for alias in root.list("field_aliases")? {
        let [name, target] = alias.tuple()?;
        let [header, field] = target.tuple()?;
        aliases.insert(name.text()?, (header.text()?, field.text()?));
    }
    let place = |name: &'static str| aliases.get(name).copied().or(name.split_once('.'));
    Ok(STANDARD
        .into_iter()
        .filter_map(|(name, which, least)| Some((place(name)?, (which, least))))
        .collect())
}

/// Each field's name, its width unless it is a varbit, and whether it is signed.
fn fields_of(kind: Json<'_>) -> Result<Vec<(&str, Option<u32>, bool)>> {
    let (fields, mut all) = (kind.list("fields")?, Vec::new());
    kind.check(fields.len() <= 4096, "a type may have 4096 fields")?;
    for field in fields {
        let parts = field.items()?;
        let [name, width, ..] = parts[..] else {
            return Err(field.fault("a field needs a name and a width"));
        };
        let width = if width.0 == "*" { None } else { Some(width.number(0..=MAX_WIDTH)?) };
        all.push((
            name.text()?,
            width,
            width > Some(0) && parts.get(2).is_some_and(|it| it.0 == true),
        ));
    }
    Ok(all)
}

impl<'a> Header<'a> {
    pub(super) fn member(&self, name: Json) -> Result<Member<'a>> {
        let text = name.text()?;
        let flag = self.valid.filter(|_| text == "$valid$").map(Member::flag);
        let found = flag.or_else(|| self.members.iter().find(|it| it.name == text).copied());
        found.ok_or_else(|| name.fault(format_args!("{} has no field {text:?}", self.name)))
    }

    pub(super) fn is_valid(&self) -> Expr {
        self.valid.map_or(1.into(), Expr::from)
    }

    pub(super) fn varbit(&self) -> Option<(Field, Field)> {
        self.members.iter().find_map(|it| Some((it.field, it.len?)))
    }

    /// How many bytes it has besides a varbit.
    pub(super) fn fixed_len(&self) -> u32 {
        self.wire.len() as u32 - self.varbit().map_or(0, |it| it.0.width / 8)
    }

    /// Its length on the wire.
    pub(super) fn len(&self) -> Expr {
        let fixed = Expr::from(u64::from(self.fixed_len()));
        self.varbit().map_or(fixed.clone(), |(_, len)| fixed.with(Op::Add, len))
    }

    /// The runs of bytes that it has on the wire: where each starts, its room, and its length.
    pub(super) fn runs(&self) -> Vec<(u32, u32, Expr)> {
        let fixed = |run: Range<u32>| (run.start, run.len() as u32, (run.len() as u64).into());
        let Some((field, len)) = self.varbit() else { return vec![fixed(self.wire.clone())] };
        let (start, end) = (field.bit / 8, field.end() / 8);
        let runs = [
            fixed(self.wire.start..start),
            (start, end - start, len.into()),
            fixed(end..self.wire.end),
        ];
        runs.into_iter().filter(|run| run.1 > 0).collect()
    }

    pub(super) fn validate(&self) -> Vec<Statement> {
        let rivals = self.rivals.iter().map(|&flag| Statement::set(flag, 0));
        rivals.chain(self.valid.map(|flag| Statement::set(flag, 1))).collect()
    }

    pub(super) fn invalidate(&self) -> Vec<Statement> {
        self.valid.map(|flag| Statement::set(flag, 0)).into_iter().collect()
    }

    /// Makes it like another of its type. One that is not valid gives it only that.
    pub(super) fn assign(&self, other: &Self) -> Vec<Statement> {
        let Some(valid) = other.valid.filter(|_| self.valid.is_some()) else {
            let pairs = self.members.iter().zip(&other.members);
            return pairs
                .map(|(to, from)| Statement::set(to.field, from.field))
                .chain(self.validate())
                .collect();
        };
        let [to, from] = [self, other].map(|it| Place::State(it.wire.start));
        let copy = Statement::Copy { to, from, len: self.wire.len() as u32 + 3 };
        vec![Statement::If(valid.into(), [vec![copy], self.validate()].concat(), self.invalidate())]
    }

    /// Emits it, if it is valid.
    pub(super) fn emit(&self) -> Statement {
        let runs = self.runs().into_iter().flat_map(|(at, room, len)| emit(at, room, len));
        Statement::when(self.is_valid(), runs.collect())
    }

    /// As in BMv2, two are equal only if both are valid.
    pub(super) fn equals(&self, other: &Self) -> Expr {
        let pairs = self.members.iter().zip(&other.members).map(|(a, b)| a.value().is(b.value()));
        Expr::all(
            [self.is_valid(), other.is_valid(), self.len().is(other.len())]
                .into_iter()
                .chain(pairs),
        )
    }
}

/// Emits `len` bytes of the state, of which there may be as many as `room`.
pub(super) fn emit(at: u32, room: u32, len: Expr) -> [Statement; 2] {
    let copy = Statement::Copy { to: Place::Out, from: Place::State(at), len: room };
    [copy, Statement::change(Standard::Emitted, Op::Add, len)]
}
