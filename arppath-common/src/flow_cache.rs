//! Most frames follow another with the same Ethernet header. Each CPU remembers what the pipeline
//! did with the first, and does the same until the clock ticks or the switch changes. That keeps
//! the code which most frames touch to a few cache lines.
//!
//! This holds no rule of its own. The pipeline would have done the same and written nothing, and
//! the simulator checks that on every frame.

use crate::frame::{
    ARP, C_TAG, DST, HEADER_LEN, ICMPV6, IPV4, IPV6, IPV6_LEN, IPV6_NEXT_HEADER, SRC, TAG_LEN,
    is_tag, may_be_dhcp, outer_tag,
};
use crate::hash::GOLDEN_RATIO;
use crate::lanes::Spread;
use crate::telemetry::APT;
use crate::verifier::opaque;
use crate::{DropReason, Frame, FrameMut, Headers, Instant, PortId, Switch, rules};

const POP_TAG: u8 = 1;
const NEW_ADDRESSES: u8 = 2;
const PUSH_TAG: u8 = 4;
/// The bits above those have the [`Spread::ways`].
const WAYS_AT: u32 = 3;

/// One CPU's cache. All zeros is an empty one.
#[derive(Debug)]
#[repr(C)]
pub struct FlowCache([CachedFlow; 256]);

impl Default for FlowCache {
    fn default() -> Self {
        Self([CachedFlow::default(); 256])
    }
}

/// What became of the last frame with one header from one interface.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct CachedFlow {
    header: [u64; 3],
    epoch: u64,
    ingress: u8,
    /// 0 while it has nothing to say.
    egress: u8,
    edits: u8,
    /// The VLAN tag that the frame left with.
    tag: u32,
    /// And its two addresses.
    addresses: [u8; 12],
    _fills_a_cache_line: [u8; 12],
}

impl Switch {
    /// A count that rises with `tick`, and whenever a route, a port or a rule changes.
    pub fn epoch(&self, tick: u64) -> u64 {
        tick + self.changes.get()
    }

    /// Whether frames like this one, if their type is plain, may follow it between two ports for
    /// the rest of the [`epoch`](Self::epoch).
    pub fn may_repeat(
        &self,
        frame: &impl Frame,
        [ingress, egress]: [PortId; 2],
        now: Instant,
    ) -> bool {
        let is_plain =
            |it: Headers| !it.dst.is_group() && rules::ignore_unicast(self, [it.dst, it.src], now);
        egress != ingress
            && !self.port(egress).has_company()
            && !self.is_capturing()
            && Headers::ethernet(frame).is_some_and(is_plain)
    }
}

impl FlowCache {
    /// The entry for a frame, unless more than its header may decide its fate. `tick` is any count that
    /// rises when the pipeline's clock moves.
    pub fn open(
        &mut self,
        switch: &Switch,
        frame: &impl Frame,
        ifindex: u32,
        tick: u64,
    ) -> Option<&mut CachedFlow> {
        let (front, back) = (frame.u64_at(DST)?, frame.u64_at(SRC)?);
        let (mut ethertype, mut payload, mut rest) = (back as u16, HEADER_LEN, frame.loose_tag());
        if ethertype == C_TAG {
            rest = frame.u32_at(HEADER_LEN).filter(|_| rest == 0)?;
            (ethertype, payload) = (rest as u16, HEADER_LEN + TAG_LEN);
        }
        if frame.size() < payload + IPV6_LEN
            || (ethertype == IPV6 && frame.bytes_at(payload + IPV6_NEXT_HEADER)? == [ICMPV6])
        {
            return None;
        }
        let (header, epoch) = ([front, back, place(rest, ifindex)], switch.epoch(tick));
        let flow = &mut self.0[index(header)];
        if !flow.is_for(header, epoch) {
            core::hint::cold_path();
            (flow.header, flow.epoch, flow.egress) = (header, epoch, 0);
        }
        Some(flow)
    }

    /// A shortcut to the [`ports`](CachedFlow::ports) of a frame that has no tag in its bytes, and leaves
    /// as it came. Any other frame needs [`open`](Self::open).
    pub fn recall(
        &self,
        switch: &Switch,
        frame: &impl Frame,
        ifindex: u32,
        tick: u64,
    ) -> Option<[PortId; 2]> {
        let (front, back) = (frame.u64_at(DST)?, frame.u64_at(SRC)?);
        let [next_header] = frame.bytes_at(HEADER_LEN + IPV6_NEXT_HEADER)?;
        let header = [front, back, place(frame.loose_tag(), ifindex)];
        let (flow, ethertype) = (&self.0[index(header)], back as u16);
        // As one number, so that a plain frame takes no jump.
        let kind = |ethertype, next: u8| (u64::from(ethertype) << 8) | u64::from(next);
        let is_plain = flow.is_for(header, switch.epoch(tick))
            && frame.size() >= HEADER_LEN + IPV6_LEN
            && ethertype != C_TAG
            && opaque(kind(ethertype, next_header)) != kind(IPV6, ICMPV6)
            && (flow.edits == 0 || (flow.edits == 1 << WAYS_AT && !flow.is_spread(frame)));
        is_plain.then(|| Some([PortId::new(flow.ingress)?, PortId::new(flow.egress)?]))?
    }
}

/// The last word of a [`CachedFlow::header`].
fn place(tag: u32, ifindex: u32) -> u64 {
    (u64::from(tag) << 32) | u64::from(ifindex)
}

fn index([front, back, place]: [u64; 3]) -> usize {
    ((front.wrapping_mul(GOLDEN_RATIO) ^ back ^ place).wrapping_mul(GOLDEN_RATIO) >> 56) as usize
}

impl CachedFlow {
    fn is_for(&self, header: [u64; 3], epoch: u64) -> bool {
        let [front, back, place] = self.header;
        (front ^ header[0]) | (back ^ header[1]) | (place ^ header[2]) | (self.epoch ^ epoch) == 0
    }

    /// The ports that the frame comes from and goes to, unless the pipeline must decide.
    pub fn ports(&self, frame: &impl Frame) -> Option<[PortId; 2]> {
        let ports = [PortId::new(self.ingress)?, PortId::new(self.egress)?];
        let has_more_to_edit = || {
            let (ethertype, payload) = self.payload();
            ethertype == IPV4 && may_be_dhcp(frame, payload)
        };
        (self.edits & NEW_ADDRESSES == 0 || !has_more_to_edit()).then_some(ports)
    }

    /// Whether the frame needs [`edit`](Self::edit) and [`is_spread`](Self::is_spread).
    pub fn has_edits(&self) -> bool {
        self.edits != 0
    }

    /// Whether the frame's port is to go through [`Datapath::spread`](crate::Datapath::spread).
    pub fn is_spread(&self, frame: &impl Frame) -> bool {
        Spread::tracks(self.edits >> WAYS_AT, frame)
    }

    /// Changes the frame as the pipeline changed the first.
    pub fn edit(&self, frame: &mut impl FrameMut) -> Result<(), DropReason> {
        let mut edit = || {
            if self.edits & POP_TAG != 0 {
                frame.pop_tag()?;
            }
            if self.edits & NEW_ADDRESSES != 0 {
                frame.write(DST, self.addresses)?;
            }
            if self.edits & PUSH_TAG != 0 { frame.push_tag(self.tag as u16) } else { Some(()) }
        };
        edit().ok_or(DropReason::EditFailed)
    }

    /// Whether the frames that follow may go between the same ports as `frame`, which
    /// [`Pipeline::run`](crate::Pipeline::run) has just left.
    pub fn may_repeat(
        &self,
        switch: &Switch,
        frame: &impl Frame,
        ports: [PortId; 2],
        now: Instant,
    ) -> bool {
        let ethertype = self.payload().0;
        !matches!(ethertype, ARP | APT)
            && !is_tag(ethertype)
            && switch.may_repeat(frame, ports, now)
    }

    /// Notes how such a frame leaves.
    pub fn keep(&mut self, frame: &impl Frame, ingress: PortId, egress: PortId) {
        // First, since it may call the kernel, and all that is live then takes room on the stack.
        let tag = outer_tag(frame);
        let (Some(front), Some(back)) = (frame.u64_at(DST), frame.u32_at(8)) else { return };
        let [old_front, old_back, place] = self.header;
        let old_tag = if old_back as u16 == C_TAG {
            (u32::from(C_TAG) << 16) | (place >> 48) as u32
        } else {
            (place >> 32) as u32
        };
        let only_if = |is_needed, edit| if is_needed { edit } else { 0 };
        self.edits = only_if(old_tag != tag && old_tag != 0, POP_TAG)
            | only_if(front != old_front || back != (old_back >> 16) as u32, NEW_ADDRESSES)
            | only_if(old_tag != tag && tag != 0, PUSH_TAG);
        self.addresses[..8].copy_from_slice(&front.to_be_bytes());
        self.addresses[8..].copy_from_slice(&back.to_be_bytes());
        (self.tag, self.ingress, self.egress) = (tag, ingress.get(), egress.get());
    }

    /// Notes how such a frame is spread, after [`keep`](Self::keep).
    pub fn keep_spread(&mut self, spread: Spread) {
        self.edits |= spread.ways << WAYS_AT;
    }

    /// The type of the frames' payload, and where it starts.
    fn payload(&self) -> (u16, usize) {
        match self.header[1] as u16 {
            C_TAG => ((self.header[2] >> 32) as u16, HEADER_LEN + TAG_LEN),
            ethertype => (ethertype, HEADER_LEN),
        }
    }
}
