//! Finds the ways that a frame may take, among a data plane's [lanes](crate::lanes).

use crate::audience::Audience;
use crate::lanes::{Choice, Flow, Lanes, NextHops, Spread};
use crate::{Datapath, Frame, Headers, Instant, Key, PortId, PortState};

/// The next hops that outrank the route toward a host, if there are any.
pub(crate) fn next_hops(datapath: &impl Datapath, key: Key, now: Instant) -> Option<NextHops> {
    in_use(datapath)?.next_hops(key)?.in_force(now)
}

fn in_use(datapath: &impl Datapath) -> Option<&Lanes> {
    datapath.switch().has_lanes().then(|| datapath.lanes())?
}

impl Spread {
    /// Finds the port for a unicast frame's flow, in place of the `egress` that ARP-Path has given it. Only
    /// [`Datapath::spread`] calls this.
    ///
    /// A frame for a switch must have the fabric's form. One for a host may have left it.
    pub fn find(
        datapath: &impl Datapath,
        frame: &impl Frame,
        egress: PortId,
        now: Instant,
    ) -> Self {
        let switch = datapath.switch();
        let (Some(lanes), Ok(headers)) = (in_use(datapath), Headers::parse(frame)) else {
            return Self { port: egress, ways: 0 };
        };
        let (port, key) =
            (switch.port(egress), Audience::of(switch, frame).network.key(headers.dst));
        let is_for_switch = port.state() == PortState::Fabric;
        let members = Some(lanes.bundle(port.label())).filter(|it| it.has_several());
        // A reply teaches its way, and so keeps to the route.
        let hops = next_hops(datapath, key, now)
            .filter(|it| is_for_switch && !it.ways.is_empty() && !headers.is_reply(frame))
            .unwrap_or(NextHops::among(members.unwrap_or_default()));
        let ways = u8::from(!hops.ways.is_empty()) + u8::from(hops.ways.has_several());
        let follow = || {
            let flow =
                Flow::of(switch, frame, &headers, is_for_switch || !switch.has_reservations());
            Choice { lanes, switch, hops }.follow(flow, now, || datapath.clock(now))
        };
        Self { port: Self::tracks(ways, frame).then(follow).flatten().unwrap_or(egress), ways }
    }
}
