//! What controllers have put in a program's tables.

mod change;
pub(crate) mod mirror;
mod profiles;
mod replication;
mod store;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use num_bigint::BigUint;

pub use self::change::{Change, Group, Multicast, Node, Pace, Session};
pub use self::mirror::{Map, Mirror, Shelf, Shelves};
use self::profiles::Editor;
pub use self::profiles::Members;
pub use self::replication::Replication;
use self::store::{Shape, Store, put};
pub use self::tables::Entries;
use self::tables::TableEditor;
use crate::program::index::scratch;
use crate::program::{Program, Target};
use crate::{Memory, Result};

/// A program, with the contents of its tables.
pub struct State {
    program: Arc<Program>,
    memory: Memory,
    tables: Vec<Entries>,
    profiles: Vec<Members>,
    replication: Replication,
    value_sets: Vec<Vec<[BigUint; 2]>>,
    paces: BTreeMap<usize, Pace>,
    stores: Vec<Store>,
    kernel: Option<Box<dyn Mirror>>,
    /// The changes that nobody has taken yet, if anyone wants them.
    journal: Option<Vec<Change>>,
}

impl State {
    /// The tables as the program has them. Memory that an earlier agent has used keeps its values.
    pub fn new(
        program: Arc<Program>,
        memory: Memory,
        kernel: Option<Box<dyn Mirror>>,
        now: u64,
    ) -> Result<Self> {
        if memory.books().epoch.get() == 0 {
            memory.books().epoch.set(now.max(1));
            program.crcs.iter().for_each(|it| memory.crc(it.start).configure(&it.parameters));
        }
        let shelves = Shelves::of(&program);
        let store = |(index, placing): (_, &mirror::Placing)| {
            Store::new(index, *placing, shelves.all[placing.shelf].value_len)
        };
        let mut state = Self {
            tables: program.tables.iter().map(|_| Entries::default()).collect(),
            profiles: program.profiles.iter().map(|_| Members::default()).collect(),
            replication: Replication::default(),
            value_sets: vec![Vec::new(); program.value_sets.len()],
            paces: BTreeMap::new(),
            stores: program.indexes.iter().cloned().zip(&shelves.places).map(store).collect(),
            program: program.clone(),
            memory,
            kernel,
            journal: None,
        };
        for (place, table) in program.tables.iter().enumerate() {
            let mut editor = state.table_editor(place)?;
            editor.set_default(None)?;
            for (handle, entry) in (0..).zip(&table.entries) {
                editor
                    .set_entry(handle, Some(entry.clone()))
                    .map_err(|why| error!(Invalid, "entry {handle} of {}: {why}", table.name))?;
            }
        }
        Ok(state)
    }

    /// The same, in memory of its own, and for the interpreter alone.
    pub fn alone(program: Program, now: u64) -> Result<Self> {
        let memory = Memory::zeroed(&program);
        Self::new(program.into(), memory, None, now)
    }

    /// The program.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// Its counters, meters and registers.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Each table's entries.
    pub fn tables(&self) -> &[Entries] {
        &self.tables
    }

    /// A table's default.
    pub fn default_of(&self, table: usize) -> Option<Target> {
        self.tables[table]
            .default
            .clone()
            .or(self.program.tables[table].default.clone().map(Target::Call))
    }

    /// Each profile's members and groups.
    pub fn profiles(&self) -> &[Members] {
        &self.profiles
    }

    /// The multicast groups and the clone sessions.
    pub fn replication(&self) -> &Replication {
        &self.replication
    }

    /// Each value set's values, with their masks.
    pub fn value_sets(&self) -> &[Vec<[BigUint; 2]>] {
        &self.value_sets
    }

    /// How each digest is sent, if a controller has asked for it.
    pub fn paces(&self) -> &BTreeMap<usize, Pace> {
        &self.paces
    }

    pub(crate) fn store(&self, index: usize) -> &Store {
        &self.stores[index]
    }

    /// Makes a change, and gives the one that undoes it. A new entry starts with no counts, no meter,
    /// and a hit at `now`.
    pub fn apply(&mut self, change: Change, now: u64) -> Result<Change> {
        if let Change::Entry { table, handle, entry: Some(_) } = change
            && self.tables.get(table).is_some_and(|it| !it.entries.contains_key(&handle))
        {
            let (program, table) = (&self.program, &self.program.tables[table]);
            table
                .counter
                .and_then(|it| self.memory.set_count(program.counters[it].cells, handle, [0; 2]));
            table
                .meter
                .and_then(|it| self.memory.meter(program.meters[it].cells, handle))
                .inspect(|it| it.configure(None));
        }
        self.enter(change, now)
    }

    /// The same, for a caller that has set a new entry's counts and meter. A new timeout starts at `now`.
    pub fn enter(&mut self, change: Change, now: u64) -> Result<Change> {
        if let Change::Entry { table, handle, entry: Some(new) } = &change
            && let Some(entries) = self.tables.get(*table)
            && entries.entries.get(handle).is_none_or(|old| old.timeout != new.timeout)
        {
            let hits = self.program.tables[*table].hits;
            hits.and_then(|it| self.memory.last_hit(it, *handle)).inspect(|it| it.set(now));
        }
        self.restore(change)
    }

    /// The same for a change that was made before, and whose counters and meters still stand.
    pub fn restore(&mut self, change: Change) -> Result<Change> {
        let noted = self.journal.is_some().then(|| change.clone());
        let undo = match change {
            Change::Entry { table, handle, entry } => {
                let mut editor = self.table_editor(table)?;
                ensure!(
                    !editor.table.is_constant(),
                    Constant,
                    "the entries of {} are constant",
                    editor.table.name
                );
                Change::Entry { table, handle, entry: editor.set_entry(handle, entry)? }
            }
            Change::Default { table, target } => {
                Change::Default { table, target: self.table_editor(table)?.set_default(target)? }
            }
            Change::Member { profile, id, call } => {
                Change::Member { profile, id, call: self.editor(profile)?.set_member(id, call)? }
            }
            Change::Group { profile, id, group } => {
                Change::Group { profile, id, group: self.editor(profile)?.set_group(id, group)? }
            }
            Change::Multicast { id, group } => Change::Multicast {
                id,
                group: self.replication.set_group(&mut self.kernel, id, group)?,
            },
            Change::Node { handle, node } => Change::Node {
                handle,
                node: self.replication.set_node(&mut self.kernel, handle, node)?,
            },
            Change::Session { id, session } => Change::Session {
                id,
                session: self.replication.set_session(&mut self.kernel, id, session)?,
            },
            Change::ValueSet { set, values } => {
                Change::ValueSet { set, values: self.set_values(set, values)? }
            }
            Change::Digest { digest, pace } => {
                ensure!(digest < self.program.digests.len(), Missing, "there is no such digest");
                let old = self.paces.remove(&digest);
                self.paces.extend(pace.map(|it| (digest, it)));
                Change::Digest { digest, pace: old }
            }
        };
        self.journal.iter_mut().zip(noted).for_each(|(journal, change)| journal.push(change));
        Ok(undo)
    }

    /// The changes since the last call. The first call starts keeping them.
    pub fn take_changes(&mut self) -> Vec<Change> {
        self.journal.replace(Vec::new()).unwrap_or_default()
    }

    /// Changes that make a new state like this one.
    pub fn changes(&self) -> Vec<Change> {
        let (mut all, Replication { groups, nodes, sessions, .. }) =
            (Vec::new(), &self.replication);
        for (profile, it) in self.profiles.iter().enumerate() {
            all.extend(it.members.iter().map(|(&id, it)| Change::Member {
                profile,
                id,
                call: Some(it.clone()),
            }));
            all.extend(it.groups.iter().map(|(&id, it)| Change::Group {
                profile,
                id,
                group: Some(it.clone()),
            }));
        }
        for (table, it) in self.tables.iter().enumerate() {
            let entries = it.entries.iter().filter(|_| !self.program.tables[table].is_constant());
            all.extend(entries.map(|(&handle, it)| Change::Entry {
                table,
                handle,
                entry: Some(it.clone()),
            }));
            all.extend(it.default.clone().map(|it| Change::Default { table, target: Some(it) }));
        }
        all.extend(
            nodes.iter().map(|(&handle, it)| Change::Node { handle, node: Some(it.clone()) }),
        );
        all.extend(
            groups.iter().map(|(&id, it)| Change::Multicast { id, group: Some(it.clone()) }),
        );
        all.extend(
            sessions.iter().map(|(&id, it)| Change::Session { id, session: Some(it.clone()) }),
        );
        let sets = self.value_sets.iter().enumerate().filter(|it| !it.1.is_empty());
        all.extend(sets.map(|(set, it)| Change::ValueSet { set, values: it.clone() }));
        all.extend(
            self.paces.iter().map(|(&digest, &it)| Change::Digest { digest, pace: Some(it) }),
        );
        all
    }

    fn table_editor(&mut self, place: usize) -> Result<TableEditor<'_>> {
        let table = self
            .program
            .tables
            .get(place)
            .ok_or_else(|| error!(Missing, "there is no such table"))?;
        // A profile's index is made before those of its tables.
        let (earlier, rest) = self.stores.split_at_mut(table.index);
        let profile = table.profile.map(|it| {
            let profile = &self.program.profiles[it];
            (profile, &mut self.profiles[it], &mut earlier[profile.index])
        });
        Ok(TableEditor {
            table,
            place,
            contents: &mut self.tables[place],
            store: &mut rest[0],
            kernel: &mut self.kernel,
            profile,
        })
    }

    fn editor(&mut self, place: usize) -> Result<Editor<'_>> {
        let profile = self
            .program
            .profiles
            .get(place)
            .ok_or_else(|| error!(Missing, "there is no such action profile"))?;
        Ok(Editor {
            profile,
            contents: &mut self.profiles[place],
            store: &mut self.stores[profile.index],
            kernel: &mut self.kernel,
        })
    }

    /// Those that go are removed first, so that there is room for the new.
    fn set_values(&mut self, place: usize, values: Vec<[BigUint; 2]>) -> Result<Vec<[BigUint; 2]>> {
        let set = self
            .program
            .value_sets
            .get(place)
            .ok_or_else(|| error!(Missing, "there is no such value set"))?;
        let (name, most) = (&set.part.name, self.program.indexes[set.index].capacity);
        ensure!(values.len() <= most as usize, Full, "{name} is full: its size is {most}");
        ensure!(
            values.iter().flatten().all(|it| it.bits() <= set.part.width.into()),
            Invalid,
            "{name} has {} bits",
            set.part.width
        );
        let (store, old) = (&mut self.stores[set.index], &self.value_sets[place]);
        let gone = old.iter().filter(|it| !values.contains(it)).map(|it| (it, false));
        for ([bits, mask], stays) in gone.chain(values.iter().map(|it| (it, true))) {
            let [mut value, _] = store.blanks();
            let mut shape = Shape { mask: value.clone(), ends: Default::default() };
            put(&mut value, scratch::KEY, set.part.field, &(bits & mask));
            put(&mut shape.mask, scratch::KEY, set.part.field, mask);
            let record = stays.then(|| profiles::record(store, [0, 1, 0]));
            store.set(&mut self.kernel, &shape, &value, 0, record)?;
        }
        Ok(std::mem::replace(&mut self.value_sets[place], values))
    }
}
