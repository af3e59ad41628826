//! Ordinary switches and hubs. None runs a spanning tree.

use arppath_common::{Instant, MacAddr};
use foldhash::{HashMap, HashSet};

use crate::cable::Lane;
use crate::frames::addresses;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Make {
    /// Learns, and keeps link-local frames such as Hellos to itself.
    Switch,
    /// Learns, and passes them on.
    OpenSwitch,
    /// Repeats everything.
    Hub,
}

impl Make {
    pub(crate) const ALL: [Self; 3] = [Self::Switch, Self::OpenSwitch, Self::Hub];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Switch => "ordinary switch",
            Self::OpenSwitch => "ordinary switch that passes Hellos",
            Self::Hub => "hub",
        }
    }
}

#[derive(Debug)]
pub(crate) struct Ordinary {
    make: Make,
    /// What each port sends on.
    pub(crate) lanes: Vec<Lane>,
    /// Until then, two open ports on it may not know of each other.
    pub(crate) blind_until: Instant,
    /// The frames that have passed meanwhile.
    pub(crate) strays: HashSet<usize>,
    /// The frames that hosts have sent into it, if it is a hub.
    pub(crate) from_hosts: HashSet<usize>,
    learned: HashMap<MacAddr, Lane>,
}

impl Ordinary {
    pub(crate) fn new(make: Make) -> Self {
        Self {
            make,
            lanes: Vec::new(),
            blind_until: Instant::default(),
            strays: HashSet::default(),
            from_hosts: HashSet::default(),
            learned: HashMap::default(),
        }
    }

    pub(crate) fn is_hub(&self) -> bool {
        self.make == Make::Hub
    }

    fn passes_hellos(&self) -> bool {
        self.make != Make::Switch
    }

    /// Where a frame goes that came in on the port which sends on `ingress`.
    pub(crate) fn switch(&mut self, ingress: Lane, frame: &[u8]) -> Vec<Lane> {
        let (dst, src) = addresses(frame);
        if self.make != Make::Hub {
            if !src.is_host() {
                return Vec::new();
            }
            self.learned.insert(src, ingress);
        }
        let is_link_local = dst.bits() >> 4 == 0x0180_c200_0000 >> 4;
        let is_way = |lane: &Lane| match self.learned.get(&dst) {
            _ if is_link_local => self.passes_hellos(),
            known => known.is_none_or(|known| known == lane),
        };
        self.lanes.iter().copied().filter(|lane| *lane != ingress && is_way(lane)).collect()
    }

    /// A port has lost its carrier.
    pub(crate) fn forget_cable(&mut self, cable: usize) {
        self.learned.retain(|_, lane| lane.cable != cable);
    }

    /// Its ageing time has passed.
    pub(crate) fn forget_all(&mut self) {
        self.learned.clear();
    }
}
