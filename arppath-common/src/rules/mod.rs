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
mod tagging;

pub use self::action::{Action, Effect};
pub use self::classifier::{Classifier, MAX_ENTRIES, MAX_MASKS, Pattern};
pub use self::ecmp::{Group, MAX_GROUPS, MAX_MEMBERS, Member};
pub use self::key::{Field, KEY_WORDS};
pub use self::meter::{Band, Color, Count, Meter, Tally};

pub(crate) use self::tagging::{may_tag, tag_order};

use self::classifier::Search;
use self::ecmp::Lottery;
use self::flow::Flow;
use self::fragments::Fragments;
use crate::frame::{IPV4, IPV6};
use crate::word::order_reads;
use crate::{
    Datapath, DropReason, Frame, Hop, Instant, MacAddr, Outcome, PortId, Punt, Switch, Verdict,
    control,
};

/// How many entries of one table may have a meter.
pub const MAX_METERS: usize = 4096;

/// In the first word of a key of `l2_fwd`.
const GROUP_BIT: u64 = Field::MAC_DST.place(1 << 40);

/// One version of the tables.
#[derive(Debug)]
#[repr(C)]
#[allow(missing_docs, reason = "the tables' own names")]
pub struct Bank {
    pub acl: Classifier<2>,
    pub acl6: Classifier<KEY_WORDS>,
    pub l2_fwd: Classifier<2>,
    pub tag_packet: Classifier<2>,
    pub ecmp: [Group; MAX_GROUPS],
}

/// All that rules need. It is large, so a switch has none until its first rule. All zeros is empty.
#[derive(Debug)]
#[repr(C)]
pub struct RuleMemory {
    banks: [Bank; 2],
    /// The entries' counters, enough for both banks.
    pub tallies: [Tally; 16 * MAX_ENTRIES],
    /// The entries' meters, likewise.
    pub meters: [Meter; 8 * MAX_METERS],
    fragments: Fragments,
}

/// Room to work in. The kernel keeps one for each CPU: it would not fit the stack, and there the
/// verifier would follow each loop turn by turn.
#[derive(Debug, Default)]
pub struct Scratch {
    flow: Flow,
    search: Search,
    lottery: Lottery,
    pub(crate) cursor: usize,
}

/// Which bank is in force, and which of its tables can affect a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Published(u64);

impl Published {
    const ACL: u64 = 1;
    const ACL6: u64 = 2;
    const L2_FWD: u64 = 4;
    const TAG_PACKET: u64 = 8;
    /// An entry of the first three may match a unicast.
    const UNICAST: u64 = 16;
    /// The first three are empty, and frames meet them only to be counted.
    const ONLY_COUNTS: u64 = 32;
    const GENERATION_SHIFT: u32 = 8;

    fn of(switch: &Switch) -> Self {
        Self(switch.rules.get())
    }

    /// The bank in force. What is read from it counts only if [`still_holds`](Self::still_holds).
    fn bank(self, memory: &RuleMemory) -> &Bank {
        order_reads();
        &memory.banks[self.generation() as usize % 2]
    }

    fn still_holds(self, switch: &Switch) -> bool {
        order_reads();
        Self::of(switch) == self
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
        let tables = bit(bank.acl.is_idle(), Published::ACL)
            | bit(bank.acl6.is_idle(), Published::ACL6)
            | bit(bank.l2_fwd.is_idle(), Published::L2_FWD)
            | bit(bank.tag_packet.is_empty(), Published::TAG_PACKET)
            | bit(
                bank.acl.is_idle() && bank.acl6.is_idle() && bank.l2_fwd.needs_bit(GROUP_BIT),
                Published::UNICAST,
            );
        let is_empty = bank.acl.is_empty() && bank.acl6.is_empty() && bank.l2_fwd.is_empty();
        let tables = tables | bit(!is_empty, Published::ONLY_COUNTS);
        tagging::set_gates(switch, &bank.tag_packet);
        // A plain store could be overtaken by the writes that fill the other bank.
        let old = switch.rules.get();
        switch.rules.replace(old, (generation << Published::GENERATION_SHIFT) | tables);
        switch.note_change();
    }
}

/// Whether any rule could affect a frame.
pub fn are_in_force(switch: &Switch) -> bool {
    Published::of(switch).has(Published::ACL | Published::ACL6 | Published::L2_FWD)
}

/// Whether no table has anything to do with a unicast between these addresses, destination first.
pub(crate) fn ignore_unicast(switch: &Switch, addresses: [MacAddr; 2], now: Instant) -> bool {
    let published = Published::of(switch);
    !published.has(Published::UNICAST | Published::TAG_PACKET)
        || (!published.has(Published::UNICAST) && tagging::is_resting(switch, addresses, now))
}

/// Rules on a frame, and charges it to the counters and the meter of the entries that it matches.
/// [`DropReason::Contended`] means that the rules changed meanwhile, and that nothing was charged.
pub(crate) fn enforce(datapath: &impl Datapath, frame: &impl Frame, hop: Hop) -> Outcome {
    let Some(memory) = rules_for(datapath, frame, hop.ingress) else { return Outcome::OPEN };
    let enforce = |scratch: &mut Scratch| match Finding::of(
        memory,
        datapath.switch(),
        frame,
        hop.ingress,
        scratch,
    ) {
        Ok(finding) => {
            finding.charge(memory, Count::on_the_wire(frame, scratch.flow.headers_len), || {
                datapath.clock(hop.now)
            })
        }
        Err(reason) => reason.into(),
    };
    datapath.with_scratch(enforce).unwrap_or(DropReason::Rule.into())
}

/// Rules on a frame that has been charged before.
pub(crate) fn consult(datapath: &impl Datapath, frame: &impl Frame, ingress: PortId) -> Outcome {
    let Some(memory) = rules_for(datapath, frame, ingress) else { return Outcome::OPEN };
    Finding::of(memory, datapath.switch(), frame, ingress, &mut Scratch::default())
        .map_or_else(Outcome::from, |finding| finding.ruling)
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
    ruling: Outcome,
}

impl Finding {
    fn of(
        memory: &RuleMemory,
        switch: &Switch,
        frame: &impl Frame,
        ingress: PortId,
        Scratch { flow, search, lottery, .. }: &mut Scratch,
    ) -> Result<Self, DropReason> {
        let published = Published::of(switch);
        let bank = published.bank(memory);
        let Some(ethertype) = flow.read(switch, frame, ingress, &memory.fragments) else {
            let unruled = Self { acl: Action::NONE, l2_fwd: Action::NONE, ruling: Outcome::OPEN };
            let is_counting = published.has(Published::ONLY_COUNTS);
            return if is_counting { Ok(unruled) } else { Err(DropReason::Unreadable) };
        };
        let acl = match ethertype {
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
            Effect::Drop => DropReason::Rule.into(),
            Effect::ToController => Verdict::Punt(Punt::Controller).into(),
            Effect::Forward(port) if switch.port(port).state().forwards() => {
                Verdict::Forward(port).into()
            }
            Effect::Forward(_) => DropReason::RulePortDown.into(),
            Effect::Spread(group) => bank.ecmp[usize::from(group) % MAX_GROUPS]
                .choose(switch, flow.hash(switch), lottery)
                .map_or(Outcome::OPEN, |port| Verdict::Forward(port).into()),
            _ => Outcome::OPEN,
        };
        if !published.still_holds(switch) {
            return Err(DropReason::Contended);
        }
        Ok(Self { acl, l2_fwd, ruling })
    }

    fn charge(self, memory: &RuleMemory, count: Count, clock: impl FnOnce() -> Instant) -> Outcome {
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
            return DropReason::MeterRed.into();
        }
        add(self.l2_fwd);
        self.ruling
    }
}

impl<const N: usize> Classifier<N> {
    /// Looks a datagram up in an ACL, unless it hides what the entries might match.
    fn admit(&self, flow: &Flow, search: &mut Search) -> Result<Action, DropReason> {
        // Dropping a first fragment is enough to deny a datagram, but a meter must see them all.
        let is_hidden = flow.is_unreadable() || (flow.is_stray_fragment() && self.has_meters());
        if is_hidden && !self.is_empty() {
            return Err(DropReason::Unreadable);
        }
        Ok(self.find(&flow.key, search))
    }
}
