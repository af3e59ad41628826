//! The pipeline: tables, instructions, the action set and outputs, one step at a time.

use arppath_common::verifier::repeat_while;
use arppath_common::{DropReason, PortId, is_for_group};

use crate::hook::{Hook, Note, Part};
use crate::layout::{Entry, MAX_COPIES, Root, config, port};
use crate::memory::Address;
use crate::op::{Code, Op};
use crate::run::{Charging, Output, Parcel, Phase, Reason, Run};

/// Bounds the work for one frame, whatever the groups are.
const MAX_STEPS: u32 = 1 << 15;

impl Run {
    /// Takes the frame to its end, once it has [begun](Self::begin).
    pub fn finish<'m>(&mut self, hook: &mut impl Hook<'m>) {
        repeat_while(MAX_STEPS, || {
            hook.call(Part::Step, self);
            // Not from within the step, since BPF allows few calls and little stack.
            if self.parcel.is_waiting() {
                hook.call(Part::Deliver, self);
            }
            self.is_running()
        });
        if self.is_running() {
            self.reason = DropReason::CopyLimit as u8;
        }
    }

    /// Does one part of the work. Only [`Hook::call`] calls this.
    pub fn perform<'m>(&mut self, part: Part, hook: &mut impl Hook<'m>) {
        let done = match part {
            Part::Step => self.step(hook),
            Part::Parse => self.parse(hook),
            Part::ParseIpv6 => self.parse_ipv6(),
            Part::ParseTransport => self.parse_transport(),
            Part::Find => self.find(hook),
            Part::Edit => self.edit(hook),
            Part::Reshape => self.reshape(),
            Part::MendCrc => self.mend_crc(),
            Part::EnterGroup => self.enter_group(hook),
            Part::NextBucket => self.next_bucket(hook),
            Part::Meter => self.meter(hook),
            Part::Send => self.send(hook),
            Part::Deliver => self.parcel.take().map(|(to, is_last)| hook.send(self, to, is_last)),
        };
        if done.is_none() {
            self.stop(DropReason::EditFailed);
        }
    }

    fn is_running(&self) -> bool {
        !matches!(self.phase, Phase::Done | Phase::HandedOver)
    }

    fn step<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        if self.phase == Phase::Table {
            self.look_up(hook)?;
        }
        let address = match self.phase {
            Phase::Program => self.next,
            Phase::ActionSet => self.take_from_set(),
            phase => {
                match phase {
                    Phase::Bucket => hook.call(Part::NextBucket, self),
                    Phase::AllPorts => hook.call(Part::Send, self),
                    _ => {}
                }
                return Some(());
            }
        };
        if address == Address::NONE {
            self.phase = Phase::Done;
            return Some(());
        }
        (self.op, self.next) = (Op::load(hook.at(address)?), address.plus(Op::WORDS));
        if self.op.place != 0 && self.phase == Phase::Program {
            let place = usize::from(self.op.place) % 64;
            (self.action_set[place], self.places) = (address, self.places | (1 << place));
        } else {
            self.execute(hook);
        }
        Some(())
    }

    fn execute<'m>(&mut self, hook: &mut impl Hook<'m>) {
        let Op { operand, first, second, .. } = self.op;
        match self.op.code() {
            Code::Output => hook.call(Part::Send, self),
            Code::Goto => (self.phase, self.report.table) = (Phase::Table, operand as u16),
            Code::End => {
                hook.note(Note::ActionSet);
                if self.places & (1 << Op::GROUP_PLACE) != 0 {
                    self.places &= !(1 << Op::OUTPUT_PLACE);
                }
                (self.phase, self.report.cookie) = (Phase::ActionSet, Self::NO_COOKIE);
            }
            Code::Return => self.end_program(),
            Code::Clear => self.places = 0,
            Code::Metadata => {
                self.report.metadata = (self.report.metadata & !second) | (first & second);
            }
            // XDP passes by the port's queues.
            Code::Queue if !self.need_copies(hook) => {}
            Code::Queue => {
                self.trail.lose();
                self.packet.extent.queue = operand.saturating_add(1);
            }
            Code::TunnelId => self.packet.extent.tunnel_id = first,
            code => {
                self.trail.lose();
                self.ensure_parsed(hook);
                match code {
                    Code::Meter => hook.call(Part::Meter, self),
                    Code::Group => hook.call(Part::EnterGroup, self),
                    _ => hook.call(Part::Edit, self),
                }
            }
        }
    }

    fn take_from_set(&mut self) -> Address {
        if self.places == 0 {
            return Address::NONE;
        }
        let place = self.places.trailing_zeros();
        self.places &= self.places - 1;
        self.action_set[place as usize % 64]
    }

    fn look_up<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        self.ensure_parsed(hook);
        let (root, table) = (hook.root()?, self.report.table as u8);
        if self.layers.is_cut || (self.layers.is_fragment && root.has(Root::DROPS_FRAGMENTS)) {
            self.stop(if self.layers.is_cut { DropReason::Unreadable } else { DropReason::Flow });
            return Some(());
        }
        hook.call(Part::Find, self);
        hook.note(Note::Table(table, self.search.best));
        if self.search.best == Address::NONE {
            self.miss(root, hook);
            return Some(());
        }
        let entry: &Entry = hook.at(self.search.best)?;
        self.trail.add(self.search.best);
        if self.is_charged() {
            entry.tally.add(self.count());
            if entry.used_at.get() != self.now.nanos() {
                entry.used_at.set(self.now.nanos());
            }
        }
        (self.phase, self.next) = (Phase::Program, Address::within(&entry.program));
        self.report.cookie = entry.cookie.get();
        Some(())
    }

    fn miss<'m>(&mut self, root: &Root, hook: &mut impl Hook<'m>) {
        if self.is_charged() {
            root.misses[usize::from(self.report.table as u8)].add(self.count().frames as i64);
        }
        self.trail.miss(self.report.table as u8);
        self.places = 0;
        if root.has(Root::IS_HYBRID) {
            self.op = Op::new(Code::Output, port::NORMAL).placed(true, false);
            hook.call(Part::Send, self);
        } else {
            self.stop(DropReason::NoFlow);
        }
    }

    /// Carries out an output action, or sends the next of its copies.
    fn send<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        let (root, is_tail) = (hook.root()?, self.is_at_tail());
        let mut is_last = is_tail && self.depth == 0;
        let output = match self.op.operand {
            _ if self.phase == Phase::AllPorts => {
                is_last = false;
                self.next_of_all(root)
            }
            // Only a packet-out has this, and as its last step.
            port::TABLE => {
                (self.phase, self.report.table) = (Phase::Table, 0);
                return Some(());
            }
            port::NORMAL => Some(Output::Normal),
            port::FLOOD if root.has(Root::USES_ARP_PATH) => Some(Output::Flood),
            port::FLOOD | port::ALL => {
                (self.phase, self.next_port) = (Phase::AllPorts, 0);
                return Some(());
            }
            port::CONTROLLER => self.for_controller(root, is_last),
            port::IN_PORT if self.ingress == 0 => self.for_controller(root, is_last),
            port::IN_PORT => self.for_port(root, self.ingress()),
            number => {
                self.for_port(root, root.find_port(number).filter(|id| id.get() != self.ingress))
            }
        };
        if is_tail && self.phase != Phase::AllPorts {
            self.end_program();
        }
        let Some(output) = output else { return Some(()) };
        let is_flood =
            output == Output::Flood || (output == Output::Normal && is_for_group(&self.packet));
        if (is_flood || !is_last) && !self.need_copies(hook) {
            return Some(());
        }
        let copies = if is_flood { root.last_port.get() as u32 } else { 1 };
        if self.copies + copies > MAX_COPIES {
            (self.phase, self.reason) = (Phase::Done, DropReason::CopyLimit as u8);
        } else {
            self.copies += copies.max(1);
            self.parcel = Parcel::new(output, is_last);
        }
        Some(())
    }

    /// Says whether the hook can go on from a step that XDP cannot take.
    pub(crate) fn need_copies<'m>(&mut self, hook: &impl Hook<'m>) -> bool {
        if !hook.can_copy() {
            self.phase = Phase::HandedOver;
        } else if self.charging == Charging::Paid {
            self.charging = Charging::On;
        }
        hook.can_copy()
    }

    fn next_of_all(&mut self, root: &Root) -> Option<Output> {
        if u64::from(self.next_port) >= root.last_port.get() {
            self.phase = Phase::Program;
            return None;
        }
        self.next_port += 1;
        let exists = |&id: &PortId| id.get() != self.ingress && root.port(id).number != 0;
        self.for_port(root, Some(PortId::new(self.next_port).filter(exists)?))
    }

    fn for_port(&mut self, root: &Root, id: Option<PortId>) -> Option<Output> {
        let may_send =
            |&id: &PortId| root.port(id).config & (config::PORT_DOWN | config::NO_FWD) == 0;
        let output = id.filter(may_send).map(Output::Port);
        if output.is_none() {
            self.reason =
                if id.is_some() { DropReason::PortDisabled } else { DropReason::NoPort } as u8;
        }
        output
    }

    fn for_controller(&mut self, root: &Root, is_last: bool) -> Option<Output> {
        let reason = match self.op.code() {
            Code::Output if self.op.is_miss != 0 => Reason::NoMatch,
            Code::Output => Reason::Action,
            _ => Reason::InvalidTtl,
        };
        // The hybrid carries on when its controller has died.
        let is_unanswered = reason == Reason::NoMatch
            && root.has(Root::IS_HYBRID)
            && root.controller_until.get() < self.now.nanos();
        if is_unanswered && is_last && self.copies == 0 {
            return Some(Output::Normal);
        }
        if self.ingress().is_some_and(|id| root.port(id).config & config::NO_PACKET_IN != 0) {
            self.reason = DropReason::PortDisabled as u8;
            return None;
        }
        (self.report.reason, self.report.tunnel_id) = (reason as u16, self.packet.extent.tunnel_id);
        Some(Output::Controller)
    }

    /// Ends a frame whose TTL an action has used up.
    pub(crate) fn expire<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        if self.depth == 0 {
            self.places = 0;
        }
        self.stop(DropReason::TtlExpired);
        if hook.root()?.has(Root::REPORTS_TTL) {
            (self.op.operand, self.op.is_last) = (port::CONTROLLER, 1);
            hook.call(Part::Send, self);
        }
        Some(())
    }
}
