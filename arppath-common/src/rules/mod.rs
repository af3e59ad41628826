//! The operator's rules: `acl` or `acl6`, then `l2_fwd`, then `ecmp`.
//!
//! There are two banks of tables. The agent fills the idle one and publishes it with one store, and
//! only then may it touch the other. So a frame that finds the same bank published before and after
//! its lookups has seen one set of rules, whole.

mod action;
mod classifier;
mod ecmp;
mod flow;
mod fragments;
mod key;
mod meter;

pub use self::action::{Action, Effect};
pub use self::classifier::{Classifier, MAX_ENTRIES, MAX_MASKS, Pattern};
pub use self::ecmp::{Group, MAX_GROUPS, MAX_MEMBERS, Member};
pub use self::key::{Field, KEY_WORDS};
pub use self::meter::{Band, Color, Count, Meter, Tally};

use self::classifier::Search;
use self::ecmp::Lottery;
use self::flow::Flow;
use self::fragments::Fragments;
use crate::frame::{IPV4, IPV6};
use crate::{Datapath, DropReason, Frame, Instant, MacAddr, PortId, Punt, Switch, control};

/// How many entries of one table may have a meter.
pub const MAX_METERS: usize = 4096;

/// What the rules say of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// It goes on: to this port, or else where ARP-Path sends it.
    Pass(Option<PortId>),
    /// It goes up, to the controller.
    Punt(Punt),
    /// It is discarded.
    Drop(DropReason),
}

impl Ruling {
    /// The rules have nothing to say.
    pub const NONE: Self = Self::Pass(None);

    /// The ruling as a number, for a BPF call.
    pub fn code(self) -> u16 {
        match self {
            Self::Pass(port) => port.map_or(0, |port| port.get().into()),
            Self::Punt(_) => 0x100,
            Self::Drop(reason) => 0x200 | reason as u16,
        }
    }

    /// The inverse of [`code`](Self::code).
    pub fn from_code(code: u16) -> Self {
        match code {
            0x200.. => Self::Drop(DropReason::from_code(code as u8).unwrap_or(DropReason::Rule)),
            0x100.. => Self::Punt(Punt::Controller),
            _ => Self::Pass(PortId::new(code as u8)),
        }
    }
}

/// One version of the tables.
#[derive(Debug)]
#[repr(C)]
#[allow(missing_docs, reason = "the tables' own names")]
pub struct Bank {
    pub acl: Classifier<2>,
    pub acl6: Classifier<KEY_WORDS>,
    pub l2_fwd: Classifier<2>,
    pub ecmp: [Group; MAX_GROUPS],
}

/// All that rules need. It is large, so a switch has none until its first rule. All zeros is empty.
#[derive(Debug)]
#[repr(C)]
pub struct RuleMemory {
    banks: [Bank; 2],
    /// The entries' counters, enough for both banks.
    pub tallies: [Tally; 8 * MAX_ENTRIES],
    /// The entries' meters, likewise.
    pub meters: [Meter; 4 * MAX_METERS],
    fragments: Fragments,
}

/// Room to work in. The kernel keeps one for each CPU: it would not fit the stack, and there the
/// verifier would follow each loop turn by turn.
#[derive(Debug, Default)]
pub struct Scratch {
    flow: Flow,
    search: Search,
    lottery: Lottery,
}

/// Which bank is in force, and which of its tables can affect a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Published(u64);

impl Published {
    const ACL: u64 = 1;
    const ACL6: u64 = 2;
    const L2_FWD: u64 = 4;
    const GENERATION_SHIFT: u32 = 8;

    fn of(switch: &Switch) -> Self {
        Self(switch.rules.get())
    }

    fn has(self, tables: u64) -> bool {
        self.0 & tables != 0
    }

    fn generation(self) -> u64 {
        self.0 >> Self::GENERATION_SHIFT
    }
}

impl RuleMemory {
    /// Has `fill` write a bank, and puts it in force. There must be one writer at a time.
    pub fn publish(&self, switch: &Switch, fill: impl FnOnce(&Bank)) {
        let generation = Published::of(switch).generation() + 1;
        let bank = &self.banks[generation as usize % 2];
        fill(bank);
        let bit = |is_empty: bool, table: u64| if is_empty { 0 } else { table };
        let tables = bit(bank.acl.is_empty(), Published::ACL)
            | bit(bank.acl6.is_empty(), Published::ACL6)
            | bit(bank.l2_fwd.is_empty(), Published::L2_FWD);
        // A plain store could be overtaken by the writes that fill the other bank.
        let old = switch.rules.get();
        switch.rules.replace(old, (generation << Published::GENERATION_SHIFT) | tables);
    }
}

/// Whether any rule could affect a frame.
pub fn are_in_force(switch: &Switch) -> bool {
    Published::of(switch).has(Published::ACL | Published::ACL6 | Published::L2_FWD)
}

/// Rules on a frame, and charges it to the counters and the meter of the entries that it matches.
/// [`DropReason::Contended`] means that the rules changed meanwhile, and that nothing was charged.
pub fn enforce(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    scratch: &mut Scratch,
    clock: impl FnOnce() -> Instant,
) -> Ruling {
    let Some(memory) = rules_for(datapath, frame, ingress) else { return Ruling::NONE };
    Finding::of(memory, datapath.switch(), frame, ingress, scratch).map_or_else(
        Ruling::Drop,
        |finding| {
            finding.charge(memory, Count::on_the_wire(frame, scratch.flow.headers_len), clock)
        },
    )
}

/// Rules on a frame that has been charged before.
pub(crate) fn consult(datapath: &impl Datapath, frame: &impl Frame, ingress: PortId) -> Ruling {
    let Some(memory) = rules_for(datapath, frame, ingress) else { return Ruling::NONE };
    Finding::of(memory, datapath.switch(), frame, ingress, &mut Scratch::default())
        .map_or_else(Ruling::Drop, |finding| finding.ruling)
}

/// The rules, unless this is a control frame, or one that will come again when its port has opened.
fn rules_for<'a>(
    datapath: &'a impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
) -> Option<&'a RuleMemory> {
    let is_control = control::is_control(frame, MacAddr::from_bits(frame.u64_at(0)? >> 16));
    datapath.rules().filter(|_| !is_control && datapath.switch().port(ingress).state().forwards())
}

/// The entries that a frame matches.
struct Finding {
    acl: Action,
    l2_fwd: Action,
    /// The outcome, unless a meter says otherwise.
    ruling: Ruling,
}

impl Finding {
    fn of(
        memory: &RuleMemory,
        switch: &Switch,
        frame: &impl Frame,
        ingress: PortId,
        Scratch { flow, search, lottery }: &mut Scratch,
    ) -> Result<Self, DropReason> {
        let published = Published::of(switch);
        let bank = &memory.banks[published.generation() as usize % 2];
        let acl = match flow
            .read(switch, frame, ingress, &memory.fragments)
            .ok_or(DropReason::Unreadable)?
        {
            IPV4 if published.has(Published::ACL) => bank.acl.admit(flow, search)?,
            IPV6 if published.has(Published::ACL6) => bank.acl6.admit(flow, search)?,
            _ => Action::NONE,
        };
        let l2_fwd = if published.has(Published::L2_FWD) && !acl.is_final() {
            bank.l2_fwd.find(&flow.link_key, search)
        } else {
            Action::NONE
        };
        let ruling = match if acl.is_final() { acl } else { l2_fwd }.effect() {
            Effect::Pass | Effect::Meter(_) => Ruling::NONE,
            Effect::Drop => Ruling::Drop(DropReason::Rule),
            Effect::ToController => Ruling::Punt(Punt::Controller),
            Effect::Forward(port) if switch.port(port).state().forwards() => {
                Ruling::Pass(Some(port))
            }
            Effect::Forward(_) => Ruling::Drop(DropReason::RulePortDown),
            Effect::Spread(group) => {
                Ruling::Pass(bank.ecmp[usize::from(group) % MAX_GROUPS].choose(
                    switch,
                    flow.hash(switch),
                    lottery,
                ))
            }
        };
        if Published::of(switch) != published {
            return Err(DropReason::Contended);
        }
        Ok(Self { acl, l2_fwd, ruling })
    }

    fn charge(self, memory: &RuleMemory, count: Count, clock: impl FnOnce() -> Instant) -> Ruling {
        let add = |action: Action| {
            if action.tally() != 0 {
                memory.tallies[action.tally() as usize % memory.tallies.len()].add(count);
            }
        };
        add(self.acl);
        if let Effect::Meter(index) = self.acl.effect()
            && memory.meters[usize::from(index) % memory.meters.len()].mark(count, clock())
                == Color::Red
        {
            return Ruling::Drop(DropReason::MeterRed);
        }
        add(self.l2_fwd);
        self.ruling
    }
}

impl<const N: usize> Classifier<N> {
    /// Looks a datagram up in an ACL, unless it hides what the entries might match.
    fn admit(&self, flow: &Flow, search: &mut Search) -> Result<Action, DropReason> {
        // Dropping a first fragment is enough to deny a datagram, but a meter must see them all.
        if flow.is_unreadable() || (flow.is_stray_fragment() && self.has_meters()) {
            return Err(DropReason::Unreadable);
        }
        Ok(self.find(&flow.key, search))
    }
}
