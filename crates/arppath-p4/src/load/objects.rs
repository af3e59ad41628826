//! What a program declares beside its tables: arrays, externs, lists of fields and digests.

use std::collections::BTreeMap;

use arppath_v1model::{Meter, Standard, Traits};

use super::headers::{MAX_WIDTH, emit};
use super::json::{Json, Result};
use super::scope::Scope;
use crate::program::expression::{Expr, Field};
use crate::program::index::scratch::{MAX_STAGED, STAGING};
use crate::program::statement::Statement;
use crate::program::{Array, Cells, Digest};

impl<'a> Scope<'a> {
    pub(super) fn read_objects(&mut self) -> Result<()> {
        let root = self.root;
        let indirect = |key| Ok(root.list(key)?.into_iter().filter(|it| !it.flag("is_direct")));
        let array = |json: Json, cells, width| {
            Ok(Array { name: json.name()?.into(), cells, width, table: None, counts_bytes: true })
        };
        for json in indirect("counter_arrays")? {
            let cells = self.cells(json, json.get("size")?.id()?, 16)?;
            self.counters.insert(json.name()?, self.program.counters.len());
            self.program.counters.push(array(json, cells, 0)?);
        }
        for json in indirect("meter_arrays")? {
            let cells = self.cells(json, json.get("size")?.id()?, size_of::<Meter>())?;
            self.meters.insert(json.name()?, self.program.meters.len());
            self.add_meter(json, cells, None)?;
        }
        for json in root.list("register_arrays")? {
            let width = json.get("bitwidth")?.number(0..=MAX_WIDTH)?;
            let cells = self.cells(json, json.get("size")?.id()?, width.div_ceil(8) as usize)?;
            self.registers.insert(json.name()?, self.program.registers.len());
            self.program.registers.push(array(json, cells, width)?);
        }
        for json in root.list("extern_instances")? {
            let kind = json.get("type")?.text()?;
            if kind != "ArpPath" {
                // p4c gives the line of a call, and none for the instance.
                return Err(call_of(root, kind).unwrap_or(json).fault(format_args!(
                    "the extern {kind} is unknown; besides v1model's there is only ArpPath"
                )));
            }
            self.flags |= Traits::USES_PATHS | Traits::COPIES | Traits::NEEDS_CLOCK;
            self.externs.insert(json.name()?, kind);
        }
        for json in root.list("calculations")? {
            let hash = self.hash(json, json.name()?)?;
            self.calculations.insert(json.name()?, hash);
        }
        Ok(())
    }

    /// Says whether it goes by bytes.
    pub(super) fn add_meter(
        &mut self,
        json: Json,
        cells: Cells,
        table: Option<usize>,
    ) -> Result<bool> {
        json.get("rate_count")?.number(2..=2)?;
        let counts_bytes = json.get("type")?.text()? == "bytes";
        self.flags |= Traits::NEEDS_CLOCK | Traits::IS_STATEFUL;
        self.need_wire_form("it has a meter".into());
        self.program.meters.push(Array {
            name: json.name()?.into(),
            cells,
            width: 0,
            table,
            counts_bytes,
        });
        Ok(counts_bytes)
    }

    /// Gives the two blocks by which a copy keeps the fields of a list.
    pub(super) fn field_lists(&mut self) -> Result<[Vec<Statement>; 2]> {
        let cleared = self.headers.metadata.clone();
        let [mut stash, mut restore] =
            [Vec::new(), vec![Statement::Zero { at: cleared.start, len: cleared.len() as u32 }]];
        let mut shadows = BTreeMap::new();
        for (json, number) in self.root.list("field_lists")?.into_iter().zip(1..) {
            self.field_lists.insert(json.get("id")?.id()?, number);
            let mut pairs = Vec::new();
            for element in json.list("elements")?.into_iter().filter(|it| it.0["type"] == "field") {
                let field = self.named_member(element.get("value")?)?.field;
                self.spend(element, 2 + field.width as usize / 64)?;
                let shadow = shadows
                    .get(&field)
                    .copied()
                    .map_or_else(|| self.headers.allot(json, field.width), Ok)?;
                shadows.insert(field, shadow);
                pairs.push((field, shadow));
            }
            let is_chosen = Expr::from(Standard::KeptList).is(number);
            stash.push(Statement::when(
                is_chosen.clone(),
                pairs.iter().map(|&(field, shadow)| Statement::set(shadow, field)).collect(),
            ));
            restore.push(Statement::when(
                is_chosen,
                pairs.iter().map(|&(field, shadow)| Statement::set(field, shadow)).collect(),
            ));
        }
        Ok([stash, restore])
    }

    /// Gives the block that emits a digest, with each field in whole bytes.
    pub(super) fn digests(&mut self) -> Result<Vec<Statement>> {
        let mut block = vec![Statement::set(Standard::Emitted, 0)];
        for json in self.root.list("learn_lists")? {
            let (id, mut body, mut widths, mut len) =
                (json.get("id")?.id()?, Vec::new(), Vec::new(), 0);
            for element in json.list("elements")? {
                let width = match element.typed()? {
                    ("field", pair) => self.named_member(pair)?.field.width,
                    _ => element.get("bitwidth")?.number(0..=MAX_WIDTH)?,
                };
                len += width.div_ceil(8);
                element.check(
                    len <= MAX_STAGED,
                    format_args!("a digest may have {MAX_STAGED} bytes"),
                )?;
                body.push(Statement::set(
                    Field::packed(8 * (STAGING + len) - width, width),
                    self.value(element)?,
                ));
                widths.push(width);
            }
            body.insert(0, Statement::Zero { at: STAGING, len });
            body.extend(emit(STAGING, len, u64::from(len).into()));
            body.push(Statement::Goto(None));
            block.push(Statement::when(Expr::from(Standard::Digest).is(u64::from(id)), body));
            self.program.digests.push(Digest { name: json.name()?.into(), widths, id });
        }
        Ok(block)
    }
}

/// The first call of an extern's method.
fn call_of<'a>(root: Json<'a>, kind: &str) -> Option<Json<'a>> {
    let start = format!("_{kind}_");
    let actions = root.list("actions").ok()?.into_iter();
    let mut primitives = actions.filter_map(|it| it.list("primitives").ok()).flatten();
    primitives.find(|it| it.0["op"].as_str().is_some_and(|it| it.starts_with(&start)))
}
