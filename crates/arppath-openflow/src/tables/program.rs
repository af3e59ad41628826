//! From instructions and actions to the steps that frames take.

use arppath_flows::{Address, Code, Layer, Op, Site};

use super::heap::{Full, Heap};
use crate::wire::action::Action;
use crate::wire::field::{self, Field, Setter};
use crate::wire::instruction::Instructions;

/// Steps, which have yet to be stored.
#[derive(Debug)]
pub(super) struct Program(Vec<Op>);

impl Program {
    /// That of a bucket or a packet-out. `group` finds a group's head.
    pub(super) fn of_actions(actions: &[Action], group: impl Fn(u32) -> Address) -> Self {
        let steps = actions.iter().map(|&action| step(action, &group));
        Self(steps.chain([Op::new(Code::Return, 0)]).collect())
    }

    /// That of a flow. `meter` is the head of its meter.
    pub(super) fn of_instructions(
        instructions: &Instructions,
        meter: Option<Address>,
        group: impl Fn(u32) -> Address,
    ) -> Self {
        let Instructions { apply, clears, write, metadata, goto, .. } = instructions;
        let mut steps = Vec::from_iter(meter.map(|head| Op::new(Code::Meter, head.0)));
        steps.extend(apply.iter().map(|&action| step(action, &group)));
        steps.extend(clears.then(|| Op::new(Code::Clear, 0)));
        steps.extend(write.iter().map(|&action| step(action, &group).written_to(action.place())));
        steps.extend(metadata.map(|[value, mask]| Op::new(Code::Metadata, 0).with(value, mask)));
        steps.push(goto.map_or(Op::new(Code::End, 0), |table| Op::new(Code::Goto, table.into())));
        Self(steps)
    }

    pub(super) fn words(&self) -> usize {
        self.0.len() * Op::WORDS
    }

    /// With `is_miss`, it is a table-miss flow's.
    pub(super) fn store(&self, heap: &mut Heap, is_miss: bool) -> Result<Address, Full> {
        let block = heap.allocate(self.words())?;
        for (index, op) in self.0.iter().enumerate() {
            let is_last = match self.0.get(index + 1).map(Op::code) {
                _ if op.place != 0 => op.place >= Op::GROUP_PLACE,
                next => matches!(next, Some(Code::End | Code::Return)),
            };
            op.placed(is_last, is_miss).store(heap.at(block.plus(index * Op::WORDS)));
        }
        Ok(block)
    }
}

fn step(action: Action, group: impl Fn(u32) -> Address) -> Op {
    let (code, operand) = match action {
        Action::Output(port) => (Code::Output, port),
        Action::Group(id) => (Code::Group, group(id).0),
        Action::Queue(queue) => (Code::Queue, queue),
        Action::CopyTtlOut => (Code::CopyTtlOut, 0),
        Action::CopyTtlIn => (Code::CopyTtlIn, 0),
        Action::DecrementMplsTtl => (Code::DecrementMplsTtl, 0),
        Action::DecrementIpTtl => (Code::DecrementIpTtl, 0),
        Action::SetIpTtl(hops) => (Code::SetIpTtl, hops.into()),
        Action::PushVlan(ethertype) => (Code::PushVlan, ethertype.into()),
        Action::PushMpls(ethertype) => (Code::PushMpls, ethertype.into()),
        Action::PushPbb(ethertype) => (Code::PushPbb, ethertype.into()),
        Action::PopVlan => (Code::PopVlan, 0),
        Action::PopMpls(ethertype) => (Code::PopMpls, ethertype.into()),
        Action::PopPbb => (Code::PopPbb, 0),
        Action::SetMplsTtl(hops) => {
            let site = Site { layer: Layer::Mpls, offset: 0, is_pseudo: false };
            return Op::new(Code::Set, site.to_bits()).with(u64::from(hops) << 32, 0xff << 32);
        }
        Action::Set(field, value) => return set(field, value),
    };
    Op::new(code, operand)
}

fn set(field: &'static Field, value: u128) -> Op {
    let Setter::At(layer, offset, bit) = field.setter else {
        let code =
            if field.setter == Setter::TunnelId { Code::TunnelId } else { Code::SetProtocol };
        return Op::new(code, value as u32).with(value as u64, 0);
    };
    let is_pseudo =
        [field::IPV4_SRC, field::IPV4_DST, field::IPV6_SRC, field::IPV6_DST].contains(&field);
    let site = Site { layer, offset, is_pseudo }.to_bits();
    if field.width == 128 {
        return Op::new(Code::SetWide, site).with((value >> 64) as u64, value as u64);
    }
    // A frame has another bit where a match says that there is a tag.
    let mask = field.all_ones() & !if field == field::VLAN_VID { field::VLAN_PRESENT } else { 0 };
    let shift = 64 - bit - field.width;
    Op::new(Code::Set, site).with((value as u64) << shift, (mask as u64) << shift)
}
