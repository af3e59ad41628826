//! The state of one frame's way through the tables.

use arppath_common::rules::Count;
use arppath_common::{DropReason, Frame, Instant, PortId};

use crate::key::Key;
use crate::layout::MAX_CHAIN;
use crate::memory::Address;
use crate::op::{Layer, Op};
use crate::packet::Packet;

/// One frame's way through the tables. It is too large for a BPF stack, so the kernel keeps one for
/// each CPU. That also keeps the verifier from following its loops turn by turn.
#[derive(Debug)]
#[repr(C)]
pub struct Run {
    pub(crate) now: Instant,
    /// The id of the port that the frame came from, or 0.
    pub(crate) ingress: u8,
    pub(crate) phase: Phase,
    /// How many groups the frame is within.
    pub(crate) depth: u8,
    /// The next port of an output to all.
    pub(crate) next_port: u8,
    /// Why the frame is dropped, if no copy leaves.
    pub(crate) reason: u8,
    /// `key` and `layers` describe the packet.
    pub(crate) is_parsed: bool,
    /// The hook's frame differs from the packet.
    pub(crate) is_stale: bool,
    /// An action has changed the packet.
    pub(crate) is_edited: bool,
    pub(crate) charging: Charging,
    pub(crate) parcel: Parcel,
    /// Whether the NIC is to finish the transport checksum, once the hook has been asked.
    pub(crate) is_unfinished: Option<bool>,
    /// The next step of the program.
    pub(crate) next: Address,
    pub(crate) copies: u32,
    /// A bit for each place of the action set that is taken.
    pub(crate) places: u64,
    pub(crate) op: Op,
    pub(crate) report: Report,
    pub(crate) search: Search,
    pub(crate) trail: Trail,
    pub(crate) layers: Layers,
    pub(crate) key: Key,
    pub(crate) packet: Packet,
    /// What a loop keeps from turn to turn.
    pub(crate) counters: [u32; 3],
    pub(crate) action_set: [Address; 64],
    pub(crate) calls: [Call; MAX_CHAIN],
}

/// What the next step is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Phase {
    Done,
    /// The hook cannot go on, and a later one must start again.
    HandedOver,
    Table,
    Program,
    ActionSet,
    Bucket,
    AllPorts,
}

/// Whether a frame adds to counters and takes meters' tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Charging {
    On,
    /// Not until the step at which an earlier hook handed it over.
    Paid,
    Off,
}

/// Where a copy of a frame goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    /// To a port that exists, and that may send.
    Port(PortId),
    /// Where ARP-Path sends it.
    Normal,
    /// To every other port, if it wins its race.
    Flood,
    /// To the controller, with the [report](Run::report).
    Controller,
}

/// An [`Output`] that waits for the end of its step. All zeros is none.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Parcel {
    kind: u8,
    port: u8,
    is_last: bool,
}

impl Parcel {
    pub(crate) fn new(output: Output, is_last: bool) -> Self {
        let (kind, port) = match output {
            Output::Port(id) => (1, id.get()),
            Output::Normal => (2, 0),
            Output::Flood => (3, 0),
            Output::Controller => (4, 0),
        };
        Self { kind, port, is_last }
    }

    pub(crate) fn is_waiting(self) -> bool {
        self.kind != 0
    }

    pub(crate) fn take(&mut self) -> Option<(Output, bool)> {
        let output = match core::mem::take(&mut self.kind) {
            1 => Output::Port(PortId::new(self.port)?),
            2 => Output::Normal,
            3 => Output::Flood,
            _ => Output::Controller,
        };
        Some((output, self.is_last))
    }
}

/// Why a frame goes to the controller. The numbers are OpenFlow's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// A table-miss flow sends it.
    NoMatch,
    /// Any other action does.
    Action,
    /// Its TTL has run out.
    InvalidTtl,
}

/// What a packet-in says besides the frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub struct Report {
    pub cookie: u64,
    pub metadata: u64,
    pub tunnel_id: u64,
    pub in_port: u32,
    pub table: u16,
    /// A [`Reason`].
    pub reason: u16,
}

/// How far the search of a table has come.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Search {
    /// The link to the tuple that is being probed.
    pub(crate) link: Address,
    /// How many of its slots have been.
    pub(crate) probes: u32,
    pub(crate) best: Address,
    pub(crate) best_rank: u32,
}

/// What has counted a frame, for the [`Cache`](crate::Cache).
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Trail {
    pub(crate) entries: [Address; 6],
    /// It is past the end for a frame that has met too many flows, or anything but flows and outputs.
    pub(crate) len: u16,
    /// One more than the table in which it matched nothing, or 0.
    pub(crate) missed: u16,
}

impl Trail {
    pub(crate) fn add(&mut self, entry: Address) {
        if let Some(place) = self.entries.get_mut(usize::from(self.len)) {
            *place = entry;
        }
        self.len += 1;
    }

    pub(crate) fn miss(&mut self, table: u8) {
        self.missed = u16::from(table) + 1;
    }

    /// Says that the next frame must take the same steps itself.
    pub(crate) fn lose(&mut self) {
        self.len = 1 << 8;
    }
}

/// What the parser has found.
#[derive(Debug, Default)]
#[repr(C, align(8))]
pub(crate) struct Layers {
    /// Where each [`Layer`] is, or 0.
    places: [u16; 18],
    /// The end of the headers so far.
    pub(crate) cursor: u16,
    /// Where the transport checksum is, or 0.
    pub(crate) checksum: u16,
    /// Where the IP packet ends, which may be beyond the copy.
    pub(crate) ip_end: u32,
    /// The place of the last IPv6 extension header in their proper order.
    pub(crate) order: u8,
    pub(crate) is_fragment: bool,
    /// It is a fragment with no transport header.
    pub(crate) is_later_fragment: bool,
    /// A routing header has the destination that the transport checksum covers.
    pub(crate) is_routed: bool,
    /// The headers go on beyond the copy.
    pub(crate) is_cut: bool,
}

impl Layers {
    pub(crate) fn get(&self, layer: Layer) -> Option<usize> {
        self.nth(layer as usize)
    }

    pub(crate) fn nth(&self, index: usize) -> Option<usize> {
        self.places.get(index).map(|&at| at.into()).filter(|&at| at != 0)
    }

    pub(crate) fn has_ports(&self) -> bool {
        self.get(Layer::Tcp).or(self.get(Layer::Udp)).or(self.get(Layer::Sctp)).is_some()
    }

    pub(crate) fn set(&mut self, layer: Layer, at: usize) {
        self.places[layer as usize] = at as u16;
    }
}

/// A group that the frame must come back to.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Call {
    /// Where the program goes on, or nowhere if the group was its last step.
    pub(crate) resume: Address,
    pub(crate) buckets: Address,
    pub(crate) next: u32,
    pub(crate) end: u32,
    pub(crate) cookie: u64,
    /// The frame as it came to the group.
    pub(crate) packet: Packet,
}

impl Default for Run {
    fn default() -> Self {
        // SAFETY: it is all integers, and enums of which zero is one.
        unsafe { core::mem::zeroed() }
    }
}

impl Run {
    /// The cookie of a packet-in that no one flow has sent.
    pub(crate) const NO_COOKIE: u64 = u64::MAX;

    /// Takes a frame from a port, or from the controller, and readies it for the first table. `copy`
    /// fills the start of its first argument with as many of the frame's bytes as its second says.
    pub fn begin(
        &mut self,
        frame: &impl Frame,
        (ingress, in_port): (Option<PortId>, u32),
        now: Instant,
        copy: impl FnOnce(&mut [u8; Packet::WINDOW], usize) -> Option<()>,
    ) {
        (self.now, self.ingress) = (now, ingress.map_or(0, PortId::get));
        (self.phase, self.charging, self.is_unfinished) = (Phase::Table, Charging::On, None);
        (self.is_parsed, self.is_stale, self.is_edited) = (false, false, false);
        (self.depth, self.copies, self.places, self.reason) = (0, 0, 0, DropReason::Flow as u8);
        self.report = Report { in_port, cookie: Self::NO_COOKIE, ..Report::default() };
        self.trail = Trail::default();
        if self.packet.fill(frame, copy).is_none() {
            self.stop(DropReason::Runt);
        }
    }

    /// The same, for a frame that is all in memory.
    pub fn begin_with(&mut self, frame: &[u8], from: (Option<PortId>, u32), now: Instant) {
        self.begin(&frame, from, now, |to, len| {
            to[..len].copy_from_slice(&frame[..len]);
            Some(())
        });
    }

    /// Has it run the actions of a packet-out instead.
    pub fn start_at(&mut self, program: Address) {
        if self.phase == Phase::Table {
            (self.phase, self.next, self.report.table) = (Phase::Program, program, u8::MAX.into());
        }
    }

    /// Says that an earlier hook [handed it over](Self::is_handed_over), and has counted it that far.
    pub fn take_over(&mut self) {
        self.charging = Charging::Paid;
    }

    /// Has it count nothing and take no tokens, for a trace.
    pub fn rehearse(&mut self) {
        self.charging = Charging::Off;
    }

    /// Whether it needs a hook that [can copy](crate::Hook::can_copy). The frame is then as it came.
    pub fn is_handed_over(&self) -> bool {
        self.phase == Phase::HandedOver
    }

    /// Why it was dropped, if no copy has left or some have been withheld.
    pub fn dropped(&self) -> Option<DropReason> {
        let is_dropped = self.copies == 0 || self.reason == DropReason::CopyLimit as u8;
        DropReason::from_code(self.reason).filter(|_| is_dropped)
    }

    /// The port that the frame came from.
    pub fn ingress(&self) -> Option<PortId> {
        PortId::new(self.ingress)
    }

    /// When it came.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The frame as it is to be sent.
    pub fn packet(&self) -> &Packet {
        &self.packet
    }

    /// What a packet-in of it says.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Whether the hook must write the packet back to its frame before it sends that.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Says that it has done so, or that something else has changed the frame since.
    pub fn set_stale(&mut self, is_stale: bool) {
        self.is_stale = is_stale;
    }

    pub(crate) fn note_edit(&mut self) {
        (self.is_parsed, self.is_stale, self.is_edited) = (false, true, true);
    }

    /// Ends the frame, or the copy that a bucket has.
    pub(crate) fn stop(&mut self, reason: DropReason) {
        self.reason = reason as u8;
        self.end_program();
    }

    pub(crate) fn end_program(&mut self) {
        self.phase = if self.depth == 0 { Phase::Done } else { Phase::Bucket };
    }

    /// Whether the present step is the last of its bucket, or of the frame.
    pub(crate) fn is_at_tail(&self) -> bool {
        self.op.is_last != 0 && (self.depth != 0 || self.places == 0)
    }

    pub(crate) fn is_charged(&self) -> bool {
        self.charging == Charging::On
    }

    /// What the frame amounts to on a wire. It must be parsed.
    pub(crate) fn count(&self) -> Count {
        Count::on_the_wire(&self.packet, self.headers_len())
    }

    pub(crate) fn headers_len(&self) -> usize {
        usize::from(self.layers.cursor).wrapping_sub(self.packet.start())
    }
}
