//! BMv2's type-value objects: values, and references to headers and fields.

use num_bigint::BigInt;
use num_traits::ToPrimitive;

use super::cases::Cases;
use super::headers::{MAX_WIDTH, Member, Stack};
use super::json::{Json, Result};
use super::scope::Scope;
use crate::program::expression::{Expr, Field, Op};

/// The most bits that a value may have on the way to a field.
const MAX_BITS: u32 = 1 << 18;

/// What a type-value object is, with any wrappers taken off.
enum Form<'a> {
    Leaf(&'a str, Json<'a>),
    Operation(&'a str, Json<'a>),
}

fn form(mut json: Json<'_>) -> Result<Form<'_>> {
    loop {
        if let Some(op) = json.find("op") {
            return Ok(Form::Operation(op.text()?, json));
        }
        match json.typed()? {
            ("expression", inner) => json = inner,
            (kind, value) => return Ok(Form::Leaf(kind, value)),
        }
    }
}

/// Whether it stands for a whole header or union, and not for a number.
fn is_whole(json: Json) -> Result<bool> {
    if let Form::Operation("?", choice) = form(json)? {
        return is_whole(choice.get("left")?);
    }
    Ok(matches!(
        form(json)?,
        Form::Leaf("header" | "header_union", _)
            | Form::Operation(
                "dereference_header_stack"
                    | "dereference_stack"
                    | "dereference_union_stack"
                    | "access_union_header",
                _
            )
    ))
}

impl<'a> Scope<'a> {
    /// A number, or a truth as 0 or 1.
    pub(super) fn value(&mut self, json: Json<'a>) -> Result<Expr> {
        let value = self.term(json)?;
        self.spend(json, value.weight() as usize).map(|()| value)
    }

    fn term(&mut self, json: Json<'a>) -> Result<Expr> {
        let value = match form(json)? {
            Form::Leaf("hexstr", value) => value.hex()?.into(),
            Form::Leaf("bool", value) => u64::from(value.0 == true).into(),
            Form::Leaf("runtime_data" | "local", index) => {
                let found = self.parameters.get(index.id()? as usize);
                found.ok_or_else(|| index.fault("the action has no such parameter"))?.field.into()
            }
            Form::Leaf("lookahead", value) => Expr::peek(self.lookahead(value)?),
            // p4c writes an element with a variable index in the place of a name.
            Form::Leaf("field", value) if value.0[1] == "$valid$" && value.0[0].is_object() => self
                .header(value.tuple::<2>()?[0])?
                .read(|&it| Ok(self.headers.all[it].is_valid()))?,
            Form::Leaf("field", value) if value.0[1] == "$valid$" => self.headers.all
                [*value.tuple::<2>()?[0].among(&self.headers.named, "header")?]
            .is_valid(),
            Form::Leaf(..) | Form::Operation("access_field", _) => {
                let members = self.member(json)?;
                members.items.iter().for_each(|it| self.note_read(it.field));
                members.read(|it| Ok(it.value()))?
            }
            Form::Operation(op, json) => self.operation(op, json)?,
        };
        json.check(
            value.bound().bits <= MAX_BITS,
            format_args!("a value may have {MAX_BITS} bits"),
        )?;
        Ok(value)
    }

    pub(super) fn lookahead(&mut self, json: Json) -> Result<Field> {
        let [offset, width] = json.tuple()?;
        let field = Field::packed(offset.number(0..=MAX_WIDTH)?, width.number(0..=MAX_WIDTH)?);
        let peeked =
            self.peeked.as_mut().ok_or_else(|| json.fault("only a parser can look ahead"))?;
        *peeked = field.end().div_ceil(8).max(*peeked);
        Ok(field)
    }

    fn operation(&mut self, op: &str, json: Json<'a>) -> Result<Expr> {
        let right = json.get("right")?;
        let Some(left) = json.find("left") else { return self.unary(op, right) };
        if matches!(op, "==" | "!=" | "==h" | "!=h" | "==u" | "!=u") && is_whole(left)? {
            let equal = self.are_equal(left, right)?;
            return Ok(if op.starts_with('=') { equal } else { equal.not() });
        }
        let (a, b) = (self.term(left)?, self.term(right)?);
        if op == "?" {
            return Ok(self.term(json.get("cond")?)?.choose(a, b));
        }
        binary(op, a, b).ok_or_else(|| {
            json.fault(format_args!(
                "the operator {op:?} is unknown, or cannot have these operands"
            ))
        })
    }

    fn unary(&mut self, op: &str, operand: Json<'a>) -> Result<Expr> {
        Ok(match op {
            "valid" | "valid_union" => {
                let union = self.union(operand)?;
                union.read(|it| {
                    Ok(Expr::any(it.iter().map(|&it| self.headers.all[it].is_valid())))
                })?
            }
            "size_stack" => self.stack(operand)?.next.into(),
            "last_stack_index" => Expr::from(self.stack(operand)?.next).with(Op::Subtract, 1),
            "d2b" | "b2d" => self.term(operand)?.truth(),
            "not" => self.term(operand)?.not(),
            "~" => self.term(operand)?.with(Op::Xor, BigInt::from(-1)),
            "-" => Expr::from(0).with(Op::Subtract, self.term(operand)?),
            _ => {
                return Err(operand
                    .fault(format_args!("the operator {op:?} is unknown, or needs two operands")));
            }
        })
    }

    fn are_equal(&mut self, left: Json<'a>, right: Json<'a>) -> Result<Expr> {
        let [these, those] = self.two_alike(left, right)?;
        let all = &self.headers.all;
        let equal = |a: &[usize], b: &[usize]| {
            Expr::any(a.iter().zip(b).map(|(&a, &b)| all[a].equals(&all[b])))
        };
        these.read(|a| those.read(|b| Ok(equal(a, b))))
    }

    /// Two headers or unions of one type, for an operation on each pair of their cases.
    pub(super) fn two_alike(
        &mut self,
        left: Json<'a>,
        right: Json<'a>,
    ) -> Result<[Cases<Vec<usize>>; 2]> {
        let (these, those) = (self.union(left)?, self.union(right)?);
        if let Some((a, b)) = these.items.first().zip(those.items.first()) {
            let fields = |union: &[usize]| {
                union.iter().map(|&it| self.headers.all[it].members.len() + 1).collect::<Vec<_>>()
            };
            let are_metadata =
                [a, b].iter().any(|it| it.iter().any(|&it| self.headers.all[it].valid.is_none()));
            right.check(
                self.headers.are_alike(a, b) || (are_metadata && fields(a) == fields(b)),
                "the two are of different types",
            )?;
            let weight =
                fields(a).iter().sum::<usize>() * a.len() * these.items.len() * those.items.len();
            self.spend(left, weight)?;
        }
        Ok([these, those])
    }

    pub(super) fn stack(&self, json: Json<'a>) -> Result<&Stack> {
        match form(json)? {
            Form::Leaf("header_stack" | "header_union_stack", name) => {
                name.among(&self.headers.stacks, "stack")
            }
            _ => Err(json.fault("this must be a stack")),
        }
    }

    /// The members of a union, or a header as a union of one.
    pub(super) fn union(&mut self, json: Json<'a>) -> Result<Cases<Vec<usize>>> {
        match form(json)? {
            Form::Leaf("header", name) => {
                Ok(Cases::one(vec![*name.among(&self.headers.named, "header")?]))
            }
            Form::Leaf("header_union", name) => {
                Ok(Cases::one(name.among(&self.headers.unions, "union")?.clone()))
            }
            Form::Operation(
                "dereference_header_stack" | "dereference_stack" | "dereference_union_stack",
                json,
            ) => {
                let (index, stack) =
                    (self.term(json.get("right")?)?, self.stack(json.get("left")?)?);
                let known = index.constant().and_then(|it| stack.elements.get(it.to_usize()?));
                let cases = known
                    .cloned()
                    .map_or_else(|| Cases::by(index, stack.elements.clone()), Cases::one);
                self.spend(json, cases.items.iter().map(Vec::len).sum()).map(|()| cases)
            }
            Form::Operation("?", json) => {
                let [yes, no] = self.two_alike(json.get("left")?, json.get("right")?)?;
                Ok(yes.or_else(self.value(json.get("cond")?)?, no))
            }
            Form::Operation("access_union_header", json) => {
                let place = json.get("right")?;
                self.union(json.get("left")?)?.try_map(|union| Ok(vec![*nth(&union, place)?]))
            }
            _ => Err(json.fault("this must be a header or a union")),
        }
    }

    pub(super) fn header(&mut self, json: Json<'a>) -> Result<Cases<usize>> {
        let only = |union: Vec<usize>| {
            <[usize; 1]>::try_from(union).map_err(|_| json.fault("this must be a header"))
        };
        self.union(json)?.try_map(|union| only(union).map(|[it]| it))
    }

    /// The field that a pair of names stands for.
    pub(super) fn named_member(&self, pair: Json<'a>) -> Result<Member<'a>> {
        let [header, name] = pair.tuple()?;
        self.headers.all[*header.among(&self.headers.named, "header")?].member(name)
    }

    pub(super) fn member(&mut self, json: Json<'a>) -> Result<Cases<Member<'a>>> {
        let (stack, union_member, name) = match form(json)? {
            Form::Leaf("field", pair) => return self.named_member(pair).map(Cases::one),
            Form::Operation("access_field", json) => {
                let (headers, place) = (self.header(json.get("left")?)?, json.get("right")?);
                return headers.try_map(|it| {
                    let header = &self.headers.all[it];
                    // BMv2 keeps the flag as one more field.
                    let is_flag = place.0 == header.members.len();
                    let flag = header.valid.filter(|_| is_flag).map(Member::flag);
                    flag.map_or_else(|| nth(&header.members, place).copied(), Ok)
                });
            }
            Form::Leaf("stack_field", pair) => {
                pair.tuple().map(|[stack, name]| (stack, None, name))?
            }
            Form::Leaf("union_stack_field", three) => {
                three.tuple().map(|[stack, member, name]| (stack, Some(member), name))?
            }
            Form::Leaf(kind, _) | Form::Operation(kind, _) => {
                return Err(json.fault(format_args!("a {kind:?} cannot stand here")));
            }
        };
        let stack = stack.among(&self.headers.stacks, "stack")?;
        let last = Cases::by(
            Expr::from(stack.next).with(Op::Subtract, 1),
            headers_of(stack, union_member, json)?,
        );
        self.spend(json, last.items.len())?;
        last.try_map(|header| self.headers.all[header].member(name))
    }

    /// A field that is written.
    pub(super) fn target(&mut self, json: Json<'a>) -> Result<Cases<Member<'a>>> {
        let members = self.member(json)?;
        members.items.iter().for_each(|&it| self.note_write(it));
        Ok(members)
    }
}

/// Each element of a stack, or this member of each.
pub(super) fn headers_of(stack: &Stack, member: Option<Json>, json: Json) -> Result<Vec<usize>> {
    let place = match member {
        Some(name) => stack.names.iter().position(|it| name.0 == it),
        None => stack.names.is_empty().then_some(0),
    };
    let header = |union: &Vec<usize>| union.get(place?).copied();
    let headers: Option<_> = stack.elements.iter().map(header).collect();
    headers.ok_or_else(|| json.fault("the stack's elements have no such header"))
}

fn nth<'t, T>(items: &'t [T], place: Json) -> Result<&'t T> {
    items.get(place.id()? as usize).ok_or_else(|| place.fault("there is no member in this place"))
}

fn binary(op: &str, a: Expr, b: Expr) -> Option<Expr> {
    let width = || b.constant()?.to_u32().filter(|it| (1..=MAX_WIDTH).contains(it));
    Some(match op {
        "+" => a.with(Op::Add, b),
        "-" => a.with(Op::Subtract, b),
        "*" => a.with(Op::Multiply, b),
        "/" => a.with(Op::Divide, b),
        "%" => a.with(Op::Remainder, b),
        "<<" => a.with(Op::ShiftLeft, b),
        ">>" => a.with(Op::ShiftRight, b),
        "&" => a.with(Op::And, b),
        "|" => a.with(Op::Or, b),
        "^" => a.with(Op::Xor, b),
        "==" | "==b" => a.is(b),
        "!=" | "!=b" => a.is(b).not(),
        "<" => a.with(Op::Less, b),
        ">" => b.with(Op::Less, a),
        ">=" => a.with(Op::Less, b).not(),
        "<=" => b.with(Op::Less, a).not(),
        "and" => Expr::all([a, b]),
        "or" => Expr::any([a, b]),
        "two_comp_mod" => a.signed(width()?),
        "usat_cast" => a.with(Op::Max, 0).with(Op::Min, Expr::ones(width()?)),
        "sat_cast" => {
            let most = Expr::ones(width()? - 1);
            let least = most.clone().with(Op::Xor, BigInt::from(-1));
            a.with(Op::Max, least).with(Op::Min, most).signed(width()?)
        }
        _ => return None,
    })
}
