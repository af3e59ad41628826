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
use crate::lanes::{Flow, HEAVY_LEN, Moment, Spread, Ways};
use crate::telemetry::APT;
use crate::{Datapath, DropReason, Frame, FrameMut, Headers, Instant, Port, PortId, Switch, rules};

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
    /// The ports that such frames have been spread to, and when.
    ways: Ways,
    spread_at: Moment,
    /// The two addresses that the frame left with.
    addresses: [u8; 12],
    /// And the control bits of its VLAN tag.
    tag: u16,
    /// The longest frame that [`FlowCache::recall`] answers for.
    longest: u16,
    ingress: Option<PortId>,
    /// `None` while it has nothing to say.
    egress: Option<PortId>,
    edits: u8,
}

const _: () = assert!(size_of::<CachedFlow>() == 64, "an entry is a cache line");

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
    /// No shorter frame is cached, since the pipeline may find it cut off.
    pub const SHORTEST: usize = HEADER_LEN + IPV6_LEN;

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
            (flow.header, flow.epoch, flow.egress) = (header, epoch, None);
        }
        Some(flow)
    }

    /// The ports of a frame for which an entry has a [shortcut](CachedFlow::make_shortcut). Any other
    /// frame needs [`open`](Self::open).
    pub fn recall(
        &self,
        switch: &Switch,
        frame: &impl Frame,
        ifindex: u32,
        tick: u64,
    ) -> Option<[PortId; 2]> {
        let header = [frame.u64_at(DST)?, frame.u64_at(SRC)?, place(frame.loose_tag(), ifindex)];
        let flow = &self.0[index(header)];
        // Frames of other types seldom have that byte there, and it costs less not to ask their type.
        let is_plain = flow.is_for(header, switch.epoch(tick))
            && (Self::SHORTEST..=flow.longest.into()).contains(&frame.size())
            && frame.bytes_at(HEADER_LEN + IPV6_NEXT_HEADER)? != [ICMPV6];
        is_plain.then(|| Some([flow.ingress?, flow.egress?]))?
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
        let ports = [self.ingress?, self.egress?];
        let has_more_to_edit = || {
            let (ethertype, payload) = self.payload();
            ethertype == IPV4 && may_be_dhcp(frame, payload)
        };
        (self.edits & NEW_ADDRESSES == 0 || !has_more_to_edit()).then_some(ports)
    }

    /// Whether the frame needs [`edit`](Self::edit).
    pub fn has_edits(&self) -> bool {
        self.edits & (POP_TAG | NEW_ADDRESSES | PUSH_TAG) != 0
    }

    /// The port of an edited frame's flow, in place of `egress`. If it is IP with no tag in its bytes, only
    /// a flow's first frame in an epoch reads the clock.
    pub fn spread(
        &mut self,
        datapath: &impl Datapath,
        frame: &impl Frame,
        egress: PortId,
        clock: impl FnOnce() -> Instant,
    ) -> PortId {
        if !Spread::tracks(self.edits >> WAYS_AT, frame) {
            return egress;
        }
        let flow = Flow::of_plain(datapath.switch(), frame);
        let settled = flow.and_then(|flow| datapath.lanes()?.settled_way(flow, self.spread_at));
        settled.filter(|&port| self.ways.contains(port)).unwrap_or_else(|| {
            let now = clock();
            self.spread_at = now.into();
            let port = datapath.spread(frame, egress, now).port;
            self.ways = self.ways.with(port);
            port
        })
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
            if self.edits & PUSH_TAG != 0 { frame.push_tag(self.tag) } else { Some(()) }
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
        (self.tag, self.ingress, self.egress) = (tag as u16, Some(ingress), Some(egress));
        (self.ways, self.longest) = (Ways::default(), 0);
    }

    /// Notes how such a frame is spread, after [`keep`](Self::keep).
    pub fn keep_spread(&mut self, spread: Spread) {
        self.edits |= spread.ways << WAYS_AT;
    }

    /// Last, lets [`FlowCache::recall`] answer for the frames up to `longest` that need nothing more: they have
    /// no tag in their bytes, leave as they came, have one way, and fit it.
    pub fn make_shortcut(&mut self, egress: &Port, longest: u16) {
        const ONE_WAY: u8 = 1 << WAYS_AT;
        let longest = match self.edits {
            _ if self.header[1] as u16 == C_TAG => 0,
            0 => longest,
            ONE_WAY => longest.min(HEAVY_LEN as u16 - 1),
            _ => 0,
        };
        self.longest = egress.longest_frame().map_or(longest, |it| it.min(longest.into()) as u16);
    }

    /// The type of the frames' payload, and where it starts.
    fn payload(&self) -> (u16, usize) {
        match self.header[1] as u16 {
            C_TAG => ((self.header[2] >> 32) as u16, HEADER_LEN + TAG_LEN),
            ethertype => (ethertype, HEADER_LEN),
        }
    }
}
