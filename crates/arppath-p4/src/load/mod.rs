//! From the JSON that p4c writes for BMv2 to a [`Program`].

mod cases;
mod control;
mod hashes;
mod headers;
mod json;
mod objects;
mod operands;
mod order;
mod parser;
mod primitives;
mod scope;
mod tables;

use arppath_v1model::{DROP_PORT, Job, Standard, Traits, Work, block};

use self::json::{Json, Result};
use self::order::by_name;
use self::scope::Scope;
use crate::program::Program;
use crate::program::expression::Expr;
use crate::program::statement::Statement;

impl Program {
    /// The most bytes of JSON that a program may have.
    pub const MAX_LEN: usize = 16 << 20;

    /// Reads and checks a program.
    pub fn load(text: &str) -> crate::Result<Self> {
        ensure!(
            text.len() <= Self::MAX_LEN,
            Invalid,
            "the program is larger than the limit of 16 MiB"
        );
        let root = json::parse(text)?;
        let program = read(Json(&root)).map_err(|fault| fault.explain(&root))?;
        Ok(Self { source: text.into(), ..program })
    }
}

/// The four parts that `simple_switch` asks for by name.
fn parts_of(root: Json<'_>) -> Result<[Json<'_>; 4]> {
    let version = root.find("__meta__").and_then(|it| it.find("version"));
    let version = version.ok_or_else(|| {
        root.fault("this is not the JSON that p4c writes for BMv2: it has no __meta__.version")
    })?;
    version.check(version.0[0] == 2, "this arppath reads version 2 of BMv2's format")?;
    let part = |list: &str, name: &str| {
        let why = format_args!(
            "the program is not for v1model: it has no {name:?} among its {list}; compile it with --target bmv2 --arch v1model"
        );
        by_name(root.list(list)?)?.get(name).copied().ok_or_else(|| root.fault(why))
    };
    part("headers", "standard_metadata")?;
    Ok([
        part("parsers", "parser")?,
        part("pipelines", "ingress")?,
        part("pipelines", "egress")?,
        part("deparsers", "deparser")?,
    ])
}

fn read(root: Json) -> Result<Program> {
    let [parser, ingress, egress, deparser] = parts_of(root)?;
    let mut scope = Scope::new(root)?;
    scope.read_objects()?;
    let ([stash, restore], digests) = (scope.field_lists()?, scope.digests()?);
    let (actions, [checks, updates]) = (scope.actions()?, scope.checksums()?);
    let (parser, reach) = parser::read(&mut scope, parser, checks)?;
    let blocks = vec![
        (block::RESTORE, restore.into()),
        (block::PARSE, parser),
        (block::INGRESS, control::read(&mut scope, ingress, &actions)?),
        (block::STASH, stash.into()),
        (block::DIGEST, digests.into()),
        (block::EGRESS, control::read(&mut scope, egress, &actions)?),
        (block::DEPARSE, deparse(&mut scope, deparser, updates)?.into()),
    ];
    // A clone may be cut short, and the next copy needs all of the frame again.
    let needs_all = scope.clones || scope.flags & Traits::NEEDS_WIRE_FORM != 0;
    let window = if needs_all { Job::MAX_HEAD as u16 } else { reach };
    Ok(Program {
        traits: Traits::new(scope.flags, window, scope.headers.len as u16),
        blocks,
        ..scope.program
    })
}

fn deparse<'a>(
    scope: &mut Scope<'a>,
    json: Json<'a>,
    mut body: Vec<Statement>,
) -> Result<Vec<Statement>> {
    body.extend(scope.primitives(&json.list("primitives")?)?);
    body.push(Statement::set(Standard::Emitted, 0));
    let mut len = 0;
    for name in json.list("order")? {
        let header = &scope.headers.all[*name.among(&scope.headers.named, "header")?];
        len += header.wire.len().max(1);
        name.check(
            len <= Work::MAX_EMITTED,
            format_args!("a deparser may emit {} bytes", Work::MAX_EMITTED),
        )?;
        body.push(header.emit());
    }
    body.push(Statement::EmitPayload);
    let stays = Expr::any([Standard::Clone.into(), Expr::from(Standard::EgressSpec).is(DROP_PORT)]);
    Ok(vec![Statement::when(stays.not(), body)])
}
