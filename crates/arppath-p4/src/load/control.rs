//! Ingress and egress: each table and each condition is a node.

use arppath_v1model::{Meter, Standard};

use super::headers::Member;
use super::json::{Json, Names, Result};
use super::order::{Order, by_name, in_order};
use super::scope::Scope;
use super::tables::{Actions, actions_of};
use crate::program::expression::{Expr, Op};
use crate::program::index::scratch::{self, CHOICE, ENTRY, SLOT};
use crate::program::index::{Index, choice};
use crate::program::statement::{Access, Graph, Note, Statement};
use crate::program::{Array, Table};

struct Control<'s, 'a> {
    scope: &'s mut Scope<'a>,
    name: &'a str,
    actions: &'s Actions,
    order: Order<'a>,
    /// The place of each profile, and what hashes for it.
    profiles: Names<'a, (usize, Option<Statement>)>,
    /// The place of the node that is being read.
    place: usize,
}

pub(super) fn read<'a>(scope: &mut Scope<'a>, json: Json<'a>, actions: &Actions) -> Result<Graph> {
    let tables = json.list("tables")?;
    let nodes =
        by_name([tables.clone(), json.list("conditionals")?, json.list("action_calls")?].concat())?;
    let order = in_order(json.find("init_table"), &nodes, successors)?;
    let mut profiles = Names::new();
    for profile in json.list("action_profiles")? {
        let name = profile.name()?;
        scope.spend(profile, tables.len() / 16)?;
        let own: Vec<_> =
            tables.iter().filter(|it| it.0["action_profile"] == name).copied().collect();
        let hash = profile.find("selector").map(|it| scope.hash(it, name)).transpose()?;
        profiles.insert(name, (scope.add_profile(profile, &own, actions)?, hash));
    }
    let mut control = Control { scope, name: json.name()?, actions, order, profiles, place: 0 };

    // Even a table that no frame can reach takes entries.
    let mut lookups = Names::new();
    for table in tables {
        lookups.insert(table.name()?, control.lookup(table)?);
    }
    let mut graph = Graph::default();
    for (place, node) in control.order.nodes.clone().into_iter().enumerate() {
        control.place = place;
        graph.nodes.push(match lookups.remove(node.name()?) {
            Some((table, lookup)) => [lookup, control.dispatch(node, table)?].concat(),
            None => control.branch(node)?,
        });
    }
    Ok(graph)
}

fn successors(node: Json<'_>) -> Result<Vec<Json<'_>>> {
    let by_action = node
        .find("next_tables")
        .and_then(|it| it.0.as_object())
        .into_iter()
        .flat_map(|it| it.values());
    let others =
        ["base_default_next", "false_next", "true_next", "next_node"].map(|key| node.find(key));
    Ok(others.into_iter().flatten().chain(by_action.filter(|it| !it.is_null()).map(Json)).collect())
}

impl<'a> Control<'_, 'a> {
    fn goto(&self, name: Option<Json<'a>>) -> Result<Statement> {
        let Some(name) = name else { return Ok(Statement::Goto(None)) };
        let place = self.order.place(name)?;
        name.check(place > self.place, "a control cannot loop")?;
        Ok(Statement::Goto(Some(place)))
    }

    /// A condition, or the call of an action.
    fn branch(&mut self, json: Json<'a>) -> Result<Vec<Statement>> {
        if let Some(id) = json.find("action_id") {
            let action = self.actions.get(&id.id()?).filter(|it| it.0.parameters.is_empty());
            let (_, call) =
                action.ok_or_else(|| id.fault("there is no such action with no parameters"))?;
            return Ok(vec![call.clone(), self.goto(json.find("next_node"))?]);
        }
        let source = json.0["source_info"]["source_fragment"].as_str().unwrap_or(json.name()?);
        let arm = |outcome: bool| {
            let note = Statement::note(format!("{}: if ({source}) is {outcome}", self.name));
            Ok(vec![note, self.goto(json.find(&format!("{outcome}_next")))?])
        };
        let (yes, no) = (arm(true)?, arm(false)?);
        Ok(vec![Statement::If(self.scope.value(json.get("expression")?)?, yes, no)])
    }

    /// Adds a table, and gives its place and all that it does before its action.
    fn lookup(&mut self, json: Json<'a>) -> Result<(usize, Vec<Statement>)> {
        let profile = json
            .find("action_profile")
            .map(|it| it.among(&self.profiles, "action profile"))
            .transpose()?
            .cloned();
        let (place, members) =
            self.scope.add_table(json, profile.as_ref().map(|it| it.0), self.actions)?;
        let on_hit = self.direct_cells(json, place)?;
        let (program, table) = (&self.scope.program, &self.scope.program.tables[place]);
        if is_fixed(table) {
            return Ok((place, Vec::new()));
        }
        let mut body = build_key(table, &members, &program.indexes[table.index]);
        body.extend([Statement::Lookup(table.index), Statement::set(ENTRY, SLOT)]);
        let pieces = vec![format!("{}: table {} hits entry ", self.name, table.name)];
        let hit = Statement::Note(Note { pieces, values: vec![handle()], is_logged: false }.into());
        let miss = Statement::note(format!("{}: table {} misses", self.name, table.name));
        body.push(Statement::If(ENTRY.into(), [vec![hit], on_hit].concat(), vec![miss]));
        body.extend(profile.map(|(profile, hash)| select(program.profiles[profile].index, hash)));
        Ok((place, body))
    }

    /// Makes room for an entry's counter and meter, and gives what a hit does with them.
    fn direct_cells(&mut self, json: Json<'a>, place: usize) -> Result<Vec<Statement>> {
        let (scope, name) = (&mut *self.scope, json.name()?);
        let Table { size, hits, .. } = scope.program.tables[place];
        let mut body = Vec::from_iter(hits.map(|it| Statement::Cell(it, handle(), Access::Touch)));
        if json.flag("with_counters") {
            let counters = scope.root.list("counter_arrays")?;
            scope.spend(json, counters.len() / 16)?;
            let named =
                counters.into_iter().find(|it| it.flag("is_direct") && it.0["binding"] == name);
            let (name, cells) =
                (named.map_or(Ok(name), Json::name)?.into(), scope.cells(json, size, 16)?);
            scope.program.tables[place].counter = Some(scope.program.counters.len());
            scope.program.counters.push(Array {
                name,
                cells,
                width: 0,
                table: Some(place),
                counts_bytes: true,
            });
            body.push(Statement::Cell(cells, handle(), Access::Count));
        }
        if let Some(name) = json.find("direct_meters") {
            let meters = by_name(scope.root.list("meter_arrays")?)?;
            scope.spend(json, meters.len())?;
            let meter = *name.among(&meters, "meter")?;
            let target = scope.named_member(meter.get("result_target")?)?;
            let cells = scope.cells(json, size, size_of::<Meter>())?;
            let counts_bytes = scope.add_meter(meter, cells, Some(place))?;
            scope.note_write(target);
            scope.program.tables[place].meter = Some(scope.program.meters.len() - 1);
            body.push(Statement::Cell(
                cells,
                handle(),
                Access::Meter { to: target.field, counts_bytes },
            ));
        }
        Ok(body)
    }

    /// Runs the action that was found, and goes on.
    fn dispatch(&self, json: Json<'a>, place: usize) -> Result<Vec<Statement>> {
        let (table, next) = (&self.scope.program.tables[place], json.get("next_tables")?);
        let after = |action: Option<&str>| {
            let listed = action.filter(|&it| next.0.get(it).is_some());
            let usual = listed.map_or(json.find("base_default_next"), |it| next.find(it));
            let on = |outcome| {
                self.goto(if next.0.get(outcome).is_some() { next.find(outcome) } else { usual })
            };
            Ok(match next.0.get("__HIT__").or(next.0.get("__MISS__")) {
                Some(_) if !is_fixed(table) => {
                    Statement::If(ENTRY.into(), vec![on("__HIT__")?], vec![on("__MISS__")?])
                }
                _ => on("__MISS__")?,
            })
        };
        let mut body = Vec::new();
        for (action, call) in actions_of(json, self.actions)? {
            let place = table.actions.iter().position(|it| it.name == action.name).unwrap_or(0);
            let run = vec![call.clone(), after(Some(&action.name))?];
            match table.default.as_ref().filter(|_| is_fixed(table)) {
                Some(default) if default.action == place => {
                    let arguments = table.actions[place].parameters.iter().zip(&default.arguments);
                    let set = arguments.map(|(it, value)| {
                        Statement::set(it.field, num_bigint::BigInt::from(value.clone()))
                    });
                    return Ok(set.chain(run).collect());
                }
                Some(_) => {}
                None => body.push(Statement::when(Expr::from(CHOICE).is(place as u64 + 1), run)),
            }
        }
        body.push(after(None)?);
        Ok(body)
    }
}

/// Whether it always does the same, as those do that p4c makes of plain statements.
fn is_fixed(table: &Table) -> bool {
    table.keys.is_empty() && table.default.is_some() && table.is_default_fixed[1]
}

fn handle() -> Expr {
    Expr::from(ENTRY).with(Op::Subtract, 1).with(Op::And, u64::from(u32::MAX))
}

/// A field of a header that is not valid counts as 0.
fn build_key(table: &Table, members: &[Member], index: &Index) -> Vec<Statement> {
    let part = |(key, member): (&crate::program::Key, &Member)| {
        let mut value = Expr::from(member.field);
        if key.mask.count_ones() != u64::from(key.part.width) {
            value = value.with(Op::And, num_bigint::BigInt::from(key.mask.clone()));
        }
        Statement::when(
            member.valid.map_or(1.into(), Expr::from),
            vec![Statement::set(key.part.field, value)],
        )
    };
    let clear = Statement::Zero { at: scratch::KEY, len: index.key_len };
    std::iter::once(clear).chain(table.keys.iter().zip(members).map(part)).collect()
}

/// Goes from a member or a group to an action.
fn select(index: usize, hash: Option<Statement>) -> Statement {
    let at = |place: Expr| vec![Statement::set(Index::PLACE, place), Statement::Lookup(index)];
    let is_from = |least: u64, field| Expr::from(field).with(Op::Less, least).not();
    let mut body = [vec![Statement::set(Index::CHOSEN, CHOICE)], at(0.into())].concat();
    if let Some(hash) = hash {
        let chosen = at(Expr::from(Standard::Result).with(Op::Remainder, CHOICE).with(Op::Add, 1));
        // The group may have shrunk since its size was read.
        let first = Statement::when(Expr::from(SLOT).not(), at(1.into()));
        body.push(Statement::when(
            is_from(choice::GROUP, Index::CHOSEN),
            [vec![hash], chosen, vec![first]].concat(),
        ));
    }
    Statement::when(is_from(choice::MEMBER, CHOICE), body)
}
