//! Several ways to one host: the members of a bundle, or the next hops of multipath.
//!
//! The control logic says which ways are safe, and how busy each is. Here each flow takes one, and
//! keeps it for as long as its frames could overtake each other.

mod flow;
mod flowlet;
mod next_hops;
mod ways;

use core::time::Duration;

pub use self::flowlet::Flowlet;
use self::flowlet::Flowlets;
pub use self::next_hops::NextHops;
use self::next_hops::Slot;
pub use self::ways::Ways;
use crate::audience::Audience;
use crate::shelf::Shelf;
use crate::{Datapath, Frame, Headers, Instant, Key, PortId, PortState, Switch, Word};

/// A flow with frames of this length carries data. One with none is only ACKs, or the like.
const HEAVY_LEN: usize = 512;

/// The memory for spreading flows. All zeros spreads none.
#[derive(Debug)]
#[repr(C)]
pub struct Lanes {
    /// The members that carry frames, by their [`label`](crate::Port::label).
    bundles: [Word; 256],
    /// Who is at the other end of each, for the control logic.
    pub partners: [Word; 256],
    loads: [Load; 256],
    flowlets: Flowlets,
    next_hops: Shelf<Slot, 512>,
}

/// How busy a port is.
#[derive(Debug)]
#[repr(C)]
pub struct Load {
    /// What one heavy flow costs here. It is the inverse of the port's speed.
    pub unit: Word,
    /// That of all its flows.
    pub cost: Word,
    /// Whether one of them may leave for a better way. The first to do so clears it.
    pub lets_one_go: Word,
}

impl Lanes {
    /// The members of a bundle that carry frames. Floods take the first.
    pub fn bundle(&self, label: u8) -> Ways {
        Ways::from_bits(self.bundles[usize::from(label)].get())
    }

    /// Changes them.
    pub fn set_bundle(&self, label: u8, members: Ways) {
        self.bundles[usize::from(label)].set(members.to_bits());
    }

    /// Whether there is any choice to make.
    pub fn are_needed(&self) -> bool {
        (1..=u8::MAX).any(|label| self.bundle(label).has_several())
            || self.destinations().next().is_some()
    }

    /// A port's load.
    pub fn load(&self, port: PortId) -> &Load {
        &self.loads[port.index()]
    }

    /// The next hops toward a host, in force or not.
    pub fn next_hops(&self, key: Key) -> Option<NextHops> {
        self.next_hops.get(key.bits()).map(Slot::read)
    }

    /// Changes or removes them, and says whether there was room.
    pub fn set_next_hops(&self, key: Key, hops: Option<NextHops>) -> bool {
        let Some(hops) = hops else {
            self.next_hops.remove(key.bits());
            return true;
        };
        self.next_hops.set(key.bits(), |slot| slot.write(hops))
    }

    /// The hosts that have any.
    pub fn destinations(&self) -> impl Iterator<Item = Key> {
        self.next_hops.keys().map(Key::from_bits)
    }

    /// Sets the pause after which a flow may take another way. No frame may be under way for longer.
    pub fn set_pause(&self, pause: Duration) {
        self.flowlets.set_pause(pause);
    }

    /// The flows that have not paused.
    pub fn flowlets(&self, now: Instant) -> impl Iterator<Item = Flowlet> {
        self.flowlets.live(now)
    }
}

/// The next hops that outrank the route toward a host, if there are any.
pub(crate) fn next_hops(datapath: &impl Datapath, key: Key, now: Instant) -> Option<NextHops> {
    in_use(datapath)?.next_hops(key)?.in_force(now)
}

/// Another member of the bundle of a port that has closed.
pub fn heir(datapath: &impl Datapath, port: PortId) -> Option<PortId> {
    let (switch, lanes) = (datapath.switch(), datapath.lanes()?);
    let first = lanes.bundle(switch.port(port).label()).first()?;
    (first != port && switch.are_bundled(port, first) && switch.port(first).state().forwards())
        .then_some(first)
}

fn in_use(datapath: &impl Datapath) -> Option<&Lanes> {
    datapath.switch().has_lanes().then(|| datapath.lanes())?
}

/// What a unicast frame may choose from.
struct Choice<'a> {
    lanes: &'a Lanes,
    switch: &'a Switch,
    hops: NextHops,
}

/// Where a frame goes, and what it could choose from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    /// The port of its flow.
    pub port: PortId,
    /// How many ways there are, up to 2. It is 0 where neither a bundle nor multipath has a say.
    pub ways: u8,
}

impl Spread {
    /// Whether a frame with so many ways has a flowlet. With one, that only serves to count heavy flows.
    pub(crate) fn tracks(ways: u8, frame: &impl Frame) -> bool {
        ways > 1 || (ways == 1 && frame.size() >= HEAVY_LEN)
    }
}

/// Finds the port for a unicast frame's flow, in place of the `egress` that ARP-Path has given it. Only
/// [`Datapath::spread`] calls this.
///
/// A frame for a switch must have the fabric's form. One for a host may have left it.
pub fn spread(
    datapath: &impl Datapath,
    frame: &impl Frame,
    egress: PortId,
    now: Instant,
) -> Spread {
    let switch = datapath.switch();
    let (Some(lanes), Ok(headers)) = (in_use(datapath), Headers::parse(frame)) else {
        return Spread { port: egress, ways: 0 };
    };
    let (port, key) = (switch.port(egress), Audience::of(switch, frame).network.key(headers.dst));
    let is_for_switch = port.state() == PortState::Fabric;
    let members = Some(lanes.bundle(port.label())).filter(|it| it.has_several());
    // A reply teaches its way, and so keeps to the route.
    let hops = next_hops(datapath, key, now)
        .filter(|it| is_for_switch && !it.ways.is_empty() && !headers.is_reply(frame))
        .unwrap_or(NextHops::among(members.unwrap_or_default()));
    let ways = u8::from(!hops.ways.is_empty()) + u8::from(hops.ways.has_several());
    let follow = || {
        let hash = flow::hash(switch, frame, &headers, is_for_switch || !switch.has_reservations());
        let is_heavy = frame.size() >= HEAVY_LEN;
        Choice { lanes, switch, hops }.follow(hash, is_heavy, now, || datapath.clock(now))
    };
    Spread { port: Spread::tracks(ways, frame).then(follow).flatten().unwrap_or(egress), ways }
}
