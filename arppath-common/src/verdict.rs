//! What can become of a frame.

use crate::PortId;
use crate::verifier::below;

/// The pipeline's decision on one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Verdict {
    /// Send it on this port.
    Forward(PortId) = 1,
    /// Send it on every other forwarding port, in [`FloodOrder`](crate::FloodOrder).
    Flood,
    /// Turn this Echo into its reply, and send it back.
    Reflect,
    /// Hand it to the control logic.
    Punt(Punt),
    /// Discard it.
    Drop(DropReason),
}

impl Verdict {
    /// The port, if the verdict is to forward.
    pub const fn egress(self) -> Option<PortId> {
        if let Self::Forward(port) = self { Some(port) } else { None }
    }

    /// The verdict as two bytes: its kind, and the port or the reason.
    pub const fn code(self) -> u16 {
        u16::from_be_bytes(match self {
            Self::Forward(port) => [1, port.get()],
            Self::Flood => [2, 0],
            Self::Reflect => [3, 0],
            Self::Punt(punt) => [4, punt as u8],
            Self::Drop(reason) => [5, reason as u8],
        })
    }

    /// The inverse of [`code`](Self::code).
    pub fn from_code(code: u16) -> Option<Self> {
        // No match, since the verifier would follow each of its arms to the end of the program.
        // These have a byte for each kind: how many values its second byte has.
        const COUNTS: u64 = u64::from_le_bytes([
            0,
            PortId::MAX,
            1,
            1,
            Punt::ALL.len() as u8,
            DropReason::ALL.len() as u8,
            0,
            0,
        ]);
        let bytes @ [kind, detail] = code.to_be_bytes();
        let (first, count) = (below(kind.into(), 2) & 1, (COUNTS >> (8 * (kind % 8))) as u8);
        let is_valid =
            below(kind.into(), 8) & below(u32::from(detail).wrapping_sub(first), count.into());
        // SAFETY: `Verdict` is laid out as these two bytes, and they have been checked.
        (is_valid != 0).then(|| unsafe { core::mem::transmute::<[u8; 2], Self>(bytes) })
    }
}

impl From<DropReason> for Verdict {
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// What has been decided about a frame before ARP-Path sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// Nothing, so ARP-Path decides. This is OpenFlow's `NORMAL`.
    Normal,
    /// It is a flood, whatever its destination, and must win its race.
    Flood,
    /// It goes to this port, and ARP-Path only learns from it.
    Steer(PortId),
    /// It is dropped or punted, and teaches nothing.
    Stop(Verdict),
}

impl From<DropReason> for Ruling {
    fn from(reason: DropReason) -> Self {
        Self::Stop(reason.into())
    }
}

/// Why the control logic gets a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Punt {
    /// A control frame that keeps a link alive.
    Hello,
    /// A control frame about paths or loops. Or LACP, IGMP or MLD.
    Control,
    /// A control frame with a host's frame inside.
    Carry,
    /// The path to the destination has broken.
    Broken,
    /// No path to the destination is known.
    Unknown,
    /// The source is known somewhere else.
    Moved,
    /// The port is not open yet.
    Early,
    /// A rule sends it to the controller.
    Controller,
    /// It is a stand-in for telemetry, and its tags have been handed up.
    Sample,
    /// Its source is new to a tenant's port, and needs a virtual address.
    Stranger,
}

impl Punt {
    const ALL: [Self; 10] = [
        Self::Hello,
        Self::Control,
        Self::Carry,
        Self::Broken,
        Self::Unknown,
        Self::Moved,
        Self::Early,
        Self::Controller,
        Self::Sample,
        Self::Stranger,
    ];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&punt| punt as u8 == code)
    }
}

macro_rules! drop_reasons {
    ($(#[doc = $meaning:literal] $variant:ident = $name:literal,)*) => {
        /// Why a frame was discarded. New reasons go last, since pinned counters keep the order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            /// Every reason, in the order of `reason as u8`.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The inverse of `reason as u8`. It reads no table, which the verifier would follow.
            pub const fn from_code(code: u8) -> Option<Self> {
                $(if code == Self::$variant as u8 { return Some(Self::$variant); })*
                None
            }

            /// The name in counters and captures.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// One sentence for people.
            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning.trim_ascii_start(),)*
                }
            }
        }
    };
}

drop_reasons! {
    /// A copy of a flood that won on another port. Normal wherever there are loops.
    LostRace = "lost_race",
    /// Shorter than an Ethernet header.
    Runt = "runt",
    /// Ends inside a VLAN, ARP, IPv4 or IPv6 header.
    Truncated = "truncated",
    /// The source address is multicast, or an address is all zeros.
    BadAddress = "bad_address",
    /// Addressed to 01:80:c2:00:00:0x, which stays on its link.
    LinkLocal = "link_local",
    /// The destination is on the edge port that the frame came from.
    SamePort = "same_port",
    /// Arrived on a port that does not forward.
    PortClosed = "port_closed",
    /// The source could not be recorded because the table is full.
    TableFull = "table_full",
    /// Another core kept changing the source's entry, or the rules.
    Contended = "contended",
    /// The edge port has as many hosts as it may.
    HostLimit = "host_limit",
    /// The edge port floods faster than it may.
    FloodLimit = "flood_limit",
    /// The port sends the agent more frames of this kind than it may.
    PuntLimit = "punt_limit",
    /// The queue to the agent is full.
    PuntQueueFull = "punt_queue_full",
    /// The outgoing port refused the frame, or cannot take one from XDP.
    SendFailed = "send_failed",
    /// A control frame from an edge port, or from anyone but the port's neighbour.
    ControlRefused = "control_refused",
    /// A control frame that does not parse.
    ControlMalformed = "control_malformed",
    /// A control frame of a version or kind that this switch does not know.
    ControlUnknown = "control_unknown",
    /// A control frame without the right signature.
    ControlUnauthentic = "control_unauthentic",
    /// A control frame that was received before, or that belongs to another link.
    ControlReplayed = "control_replayed",
    /// No room to hold the frame during a repair.
    HoldQueueFull = "hold_queue_full",
    /// Too many frames for destinations that no switch knows.
    CarryLimit = "carry_limit",
    /// The source is active in two places, or moves too often.
    HostFlapping = "host_flapping",
    /// Longer than the outgoing port's MTU, or an offloaded batch that the agent cannot split.
    TooBig = "too_big",
    /// A rule denies it.
    Rule = "rule",
    /// It exceeds the rate of a rule's meter.
    MeterRed = "meter_red",
    /// A rule forwards it to a port that is down.
    RulePortDown = "rule_port_down",
    /// It hides what rules match on: too many headers, headers cut short, or overlapping fragments.
    Unreadable = "unreadable",
    /// A packet-in, while no controller is primary.
    NoController = "no_controller",
    /// A packet-in, while the controller is behind with earlier ones.
    ControllerSlow = "controller_slow",
    /// It has the telemetry EtherType, and comes from a host or is not sound.
    BadTelemetry = "bad_telemetry",
    /// The kernel would not change it.
    EditFailed = "edit_failed",
    /// Its tags or addresses are of a VLAN or a tenant that the port is not in.
    WrongNetwork = "wrong_network",
    /// No virtual address is left for its source.
    NoAddress = "no_address",
    /// No OpenFlow flow matches it.
    NoFlow = "no_flow",
    /// Its OpenFlow flows send it nowhere.
    Flow = "flow",
    /// A flow or a program sends it to a port or a group that does not exist, or a flow to the port that it came from.
    NoPort = "no_port",
    /// A flow sends it to a group with no live bucket.
    NoBucket = "no_bucket",
    /// A controller has configured the port not to pass it.
    PortDisabled = "port_disabled",
    /// A flow has used up its TTL.
    TtlExpired = "ttl_expired",
    /// Its flows or its program make more copies, or take more steps, than one frame may have.
    CopyLimit = "copy_limit",
    /// The P4 program drops it.
    Program = "program",
    /// An `assert` or an `assume` of the P4 program fails.
    Assertion = "assertion",
    /// An LACP frame that does not parse.
    LacpMalformed = "lacp_malformed",
    /// An IGMP or MLD frame that does not parse, or has a wrong checksum.
    SnoopMalformed = "snoop_malformed",
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_codes_of_verdicts_are_read_back() {
        let all: Vec<_> = (PortId::all().map(Verdict::Forward))
            .chain([Verdict::Flood, Verdict::Reflect])
            .chain(Punt::ALL.map(Verdict::Punt))
            .chain(DropReason::ALL.iter().copied().map(Verdict::Drop))
            .collect();
        assert_eq!((0..=u16::MAX).filter_map(Verdict::from_code).collect::<Vec<_>>(), all);
        assert!(all.iter().all(|&verdict| Verdict::from_code(verdict.code()) == Some(verdict)));
    }
}
