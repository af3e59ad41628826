//! Which of a program's objects each id of its P4Info stands for.

use std::collections::BTreeMap;

use arppath_p4::Program;
use arppath_p4::program::{Action, Array, Call};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage};

use super::codec::{kind_of, number};
use crate::wire::config::v1::{self as info, P4Info, Preamble};
use crate::wire::{DESCRIPTORS, v1 as p4};
use crate::{Result, Status};

/// For each id, what the P4Info says of it, and its place in the program.
pub(super) struct Bound<T>(BTreeMap<u32, (T, usize)>, &'static str);

impl<T: Clone> Bound<T> {
    fn new<'n>(
        what: &'static str,
        all: &[T],
        preamble: fn(&T) -> &Option<Preamble>,
        names: impl Iterator<Item = &'n String>,
    ) -> Result<Self, String> {
        let places: BTreeMap<_, _> = names.zip(0..).collect();
        let bind = |it: &T| {
            let Preamble { id, name, .. } = preamble(it).clone().unwrap_or_default();
            let place =
                places.get(&name).ok_or_else(|| format!("the program has no {what} {name}"))?;
            Ok((id, (it.clone(), *place)))
        };
        Ok(Self(all.iter().map(bind).collect::<Result<_, String>>()?, what))
    }

    pub(super) fn get(&self, id: u32) -> Result<(&T, usize)> {
        let (it, place) = self.0.get(&id).ok_or_else(|| {
            Status::not_found(format!("the P4Info has no {} with the id {id}", self.1))
        })?;
        Ok((it, *place))
    }

    /// The one with this id, or with 0 all of them.
    pub(super) fn select(&self, id: u32) -> Result<Vec<(u32, &T, usize)>> {
        if id != 0 {
            return self.get(id).map(|(it, place)| vec![(id, it, place)]);
        }
        Ok(self.0.iter().map(|(&id, (it, place))| (id, it, *place)).collect())
    }

    pub(super) fn at(&self, place: usize) -> Option<(u32, &T)> {
        self.0.iter().find(|it| it.1.1 == place).map(|(&id, (it, _))| (id, it))
    }
}

pub(super) struct Binding {
    pub(super) info: P4Info,
    pub(super) tables: Bound<info::Table>,
    pub(super) profiles: Bound<info::ActionProfile>,
    pub(super) counters: Bound<info::Counter>,
    pub(super) meters: Bound<info::Meter>,
    pub(super) registers: Bound<info::Register>,
    pub(super) value_sets: Bound<info::ValueSet>,
    pub(super) digests: Bound<info::Digest>,
    actions: BTreeMap<u32, (String, info::Action)>,
    action_ids: BTreeMap<String, u32>,
}

/// A P4Info in any of the three forms that p4c writes, as the binary one.
pub fn read_p4info(bytes: &[u8]) -> Result<Vec<u8>, String> {
    if P4Info::decode(bytes).is_ok_and(|it| it != P4Info::default()) {
        return Ok(bytes.into());
    }
    let text = arppath_text::decode(bytes).map_err(|_| "this is no P4Info")?;
    let pool = DescriptorPool::decode(DESCRIPTORS).map_err(|why| why.to_string())?;
    let descriptor =
        pool.get_message_by_name("p4.config.v1.P4Info").ok_or("there is no such message")?;
    let message = if text.trim_start().starts_with('{') {
        DynamicMessage::deserialize(descriptor, &mut serde_json::Deserializer::from_str(&text))
            .map_err(|why| why.to_string())
    } else {
        check_nesting(&text)?;
        DynamicMessage::parse_text_format(descriptor, &text).map_err(|why| why.to_string())
    };
    message.map(|it| it.encode_to_vec()).map_err(|why| format!("this is no P4Info: {why}"))
}

/// The parser of text has no limit of its own.
fn check_nesting(text: &str) -> Result<(), String> {
    let step = |depth: usize, byte| match byte {
        b'{' | b'<' => Some(depth + 1).filter(|&it| it <= 100),
        b'}' | b'>' => Some(depth.saturating_sub(1)),
        _ => Some(depth),
    };
    let unquoted = text.lines().flat_map(|line| line.split('"').step_by(2)).flat_map(str::bytes);
    { unquoted }
        .try_fold(0, step)
        .map(drop)
        .ok_or_else(|| "the P4Info nests deeper than 100".into())
}

impl Binding {
    pub(super) fn new(encoded: &[u8], program: &Program) -> Result<Self, String> {
        let info = P4Info::decode(encoded).map_err(|why| format!("this is no P4Info: {why}"))?;
        fn names(all: &[Array]) -> impl Iterator<Item = &String> {
            all.iter().map(|it| &it.name)
        }
        let action = |it: &info::Action| {
            it.preamble.as_ref().map(|preamble| (preamble.id, (preamble.name.clone(), it.clone())))
        };
        let actions: BTreeMap<_, _> = info.actions.iter().filter_map(action).collect();
        let binding = Self {
            tables: Bound::new(
                "table",
                &info.tables,
                |it| &it.preamble,
                program.tables.iter().map(|it| &it.name),
            )?,
            profiles: Bound::new(
                "action profile",
                &info.action_profiles,
                |it| &it.preamble,
                program.profiles.iter().map(|it| &it.name),
            )?,
            counters: Bound::new(
                "counter",
                &info.counters,
                |it| &it.preamble,
                names(&program.counters),
            )?,
            meters: Bound::new("meter", &info.meters, |it| &it.preamble, names(&program.meters))?,
            registers: Bound::new(
                "register",
                &info.registers,
                |it| &it.preamble,
                names(&program.registers),
            )?,
            value_sets: Bound::new(
                "value set",
                &info.value_sets,
                |it| &it.preamble,
                program.value_sets.iter().map(|it| &it.part.name),
            )?,
            digests: Bound::new(
                "digest",
                &info.digests,
                |it| &it.preamble,
                program.digests.iter().map(|it| &it.name),
            )?,
            action_ids: actions.iter().map(|(&id, it)| (it.0.clone(), id)).collect(),
            actions,
            info,
        };
        binding.check(program).map(|()| binding)
    }

    fn check(&self, program: &Program) -> Result<(), String> {
        for (table, place) in self.tables.0.values() {
            let own = &program.tables[*place];
            if !table.match_fields.iter().map(kind_of).eq(own.keys.iter().map(|it| Some(it.kind))) {
                return Err(format!("the program's table {} has another key", own.name));
            }
            for (name, action) in table.action_refs.iter().filter_map(|it| self.actions.get(&it.id))
            {
                let names = action.params.iter().map(|it| &it.name);
                if !own.actions.iter().any(|it| {
                    it.name == *name && it.parameters.iter().map(|it| &it.name).eq(names.clone())
                }) {
                    return Err(format!(
                        "the program's table {} has no such action as {name}",
                        own.name
                    ));
                }
            }
        }
        let widths = |it: &info::ValueSet| {
            it.r#match
                .iter()
                .try_fold(0_u32, |sum, it| sum.checked_add(it.bitwidth.try_into().ok()?))
        };
        let odd_set = self
            .value_sets
            .0
            .values()
            .any(|(it, place)| widths(it) != Some(program.value_sets[*place].part.width));
        let mut metadata = self.info.controller_packet_metadata.iter();
        let odd_header = metadata.any(|it| {
            it.metadata.len() > 1024
                || it.metadata.iter().any(|it| !(0..=1 << 14).contains(&it.bitwidth))
        });
        if odd_set || odd_header {
            Err("a value set or a controller's header has impossible widths".into())
        } else {
            Ok(())
        }
    }

    /// An action of P4Runtime as one of these.
    pub(super) fn read_call(&self, actions: &[Action], given: Option<&p4::Action>) -> Result<Call> {
        let given = given.ok_or_else(|| invalid!("the action is missing"))?;
        let (name, declared) = self
            .actions
            .get(&given.action_id)
            .ok_or_else(|| invalid!("the P4Info has no action with the id {}", given.action_id))?;
        let action = actions
            .iter()
            .position(|it| it.name == *name)
            .ok_or_else(|| invalid!("{name} is no action of this table"))?;
        if given.params.len() != declared.params.len() {
            return Err(invalid!("{name} has {} parameters", declared.params.len()));
        }
        let arguments =
            declared.params.iter().zip(&actions[action].parameters).map(|(declared, own)| {
                let value = given.params.iter().find(|it| it.param_id == declared.id);
                number(
                    &value.ok_or_else(|| invalid!("{name} lacks {}", own.name))?.value,
                    own.width,
                    &own.name,
                )
            });
        Ok(Call { action, arguments: arguments.collect::<Result<_>>()? })
    }

    /// The inverse of [`read_call`](Self::read_call), unless the P4Info hides the action.
    pub(super) fn write_call(&self, actions: &[Action], call: &Call) -> Option<p4::Action> {
        let action_id = *self.action_ids.get(&actions[call.action].name)?;
        let params = self.actions[&action_id].1.params.iter().zip(&call.arguments);
        let params = params
            .map(|(it, value)| p4::action::Param { param_id: it.id, value: value.to_bytes_be() });
        Some(p4::Action { action_id, params: params.collect() })
    }
}
