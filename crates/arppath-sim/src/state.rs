//! What the world holds of its hosts, its switches and its checks.

use std::collections::{BTreeMap, VecDeque};

use arppath_common::lanes::Ways;
use arppath_common::networks::Network;
use arppath_common::{FlowCache, Instant, MacAddr, PortId, Punt};
use arppath_control::{Control, TenantHost};

use foldhash::{HashMap, HashSet};

use crate::cable::Lane;
use crate::clock::Clock;
use crate::sabotage::Tables;

/// The hosts that talk. The others only listen, which keeps large topologies quick.
pub(crate) const MAX_TALKERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Habit {
    /// Uses ARP, and broadcasts now and then.
    Ordinary,
    /// Has a static neighbour table, and never floods.
    NeverArps,
    /// Sends nothing at all, unless it has moved.
    Silent,
}

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) mac: MacAddr,
    /// What it sends from. A gateway takes frames at a virtual address, and never sends from that.
    pub(crate) source: MacAddr,
    pub(crate) network: Network,
    pub(crate) habit: Habit,
    /// Absent while it is unplugged.
    pub(crate) lane: Option<Lane>,
    pub(crate) moves: u32,
}

/// Something that a host does.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Deed {
    /// Asks for a host's address, and sends it a frame on the reply.
    Resolve {
        target: usize,
    },
    Unicast {
        target: usize,
        len: usize,
    },
    /// Tries to reach a host of another network.
    Trespass {
        target: usize,
    },
    /// Two broadcasts with the same `content` look alike.
    Broadcast {
        content: u8,
    },
}

#[derive(Debug)]
pub(crate) enum Input {
    Frame(PortId, Punt, Vec<u8>),
    Carrier(PortId),
}

#[derive(Debug, Default)]
pub(crate) struct Node {
    /// Absent while the switch is dead.
    pub(crate) control: Option<Control<Tables>>,
    pub(crate) clock: Clock,
    pub(crate) has_multipath: bool,
    pub(crate) flow_cache: Option<Box<FlowCache>>,
    /// What each port sends on, from port 1.
    pub(crate) lanes: Vec<Lane>,
    /// What outlives a restart.
    pub(crate) stored: Vec<TenantHost>,
    pub(crate) inbox: VecDeque<Input>,
    pub(crate) stalled_until: Instant,
    pub(crate) wake_at: Option<Instant>,
}

impl Node {
    pub(crate) fn lane(&self, port: PortId) -> Lane {
        self.lanes[port.index() - 1]
    }
}

/// The end of a fault.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mend {
    /// Nothing to do: the fault ends by itself.
    Wait,
    Restore(usize),
    StopLoss(usize),
    StopDisorder(usize),
    StopDrift(usize),
    Boot(usize),
    Unplug(usize),
    PlugIn {
        host: usize,
        cable: usize,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Checker {
    /// The hosts' frames, by serial number.
    pub(crate) sent: Vec<(Network, Vec<u8>)>,
    pub(crate) crossings: HashMap<(usize, Lane), u32>,
    /// Each control flood, with the lanes that it took.
    pub(crate) control_crossings: HashSet<([u64; 3], Lane)>,
    /// A serial number and a host, with how often that host had moved.
    pub(crate) delivered: HashSet<(usize, usize, u32)>,
    /// The port toward each talker at each switch, when last looked at.
    pub(crate) routes: HashMap<usize, [Option<PortId>; MAX_TALKERS]>,
    /// The same for multipath's next hops.
    pub(crate) next_hops: HashMap<usize, [Option<Ways>; MAX_TALKERS]>,
    /// Until when each address's duplicates and loops are excused.
    pub(crate) excused: HashMap<MacAddr, Instant>,
    /// Frames that crossed a hub that was taken for a cable, each with the lane that it is excused
    /// on, or with none if it is excused everywhere.
    pub(crate) overheard: HashSet<(usize, Option<Lane>)>,
    /// Until when the floods from each address may circle, since no switch can know better.
    pub(crate) circling: HashMap<MacAddr, Instant>,
    /// The faults have ended, and the switches have had time to find every hub.
    pub(crate) is_settled: bool,
    /// The sources of the frames that each listening port has had from another switch.
    pub(crate) early: HashMap<Lane, Vec<MacAddr>>,
}

impl Checker {
    pub(crate) fn next_serial(&self) -> usize {
        self.sent.len()
    }

    pub(crate) fn record(&mut self, network: Network, frame: Vec<u8>) {
        self.sent.push((network, frame));
    }
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub(crate) members: BTreeMap<Network, Vec<usize>>,
    /// The real address behind each virtual one that a switch has ever handed out.
    pub(crate) real: HashMap<MacAddr, MacAddr>,
}

/// The lines of a trace, each with the number of its event.
#[derive(Debug, Default)]
pub(crate) struct Story {
    pub(crate) notes: Vec<(u64, String)>,
    pub(crate) trace: VecDeque<(u64, String)>,
}
