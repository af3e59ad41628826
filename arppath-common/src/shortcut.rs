//! Most frames belong to a running flow, and change nothing. Recognising them first keeps the code
//! that they touch to a few cache lines.
//!
//! This holds no rule of its own. Whenever it names a port, the pipeline would have forwarded the
//! frame there and written nothing, and the simulator checks that on every frame.

use crate::networks::Audience;
use crate::{Datapath, Frame, Headers, Instant, PortId, PortState, Table, rules};

/// The port for a frame that needs nothing but forwarding, or `None` if the pipeline must decide.
pub fn shortcut(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Option<PortId> {
    let Headers { dst, src, .. } = Headers::of_plain_unicast(frame)?;
    let (switch, table) = (datapath.switch(), Table::new(datapath, now));
    if !rules::ignore_unicast(switch, [dst, src], now) {
        return None;
    }
    let audience = Audience::of(switch, frame);
    let teaches_nothing = match switch.port(ingress).state() {
        PortState::Fabric => switch.port(ingress).has_just_heard(now),
        PortState::Edge => table.get(audience.network.key(src)).has_just_spoken_on(ingress),
        PortState::Closed | PortState::Blocked => false,
    };
    if !teaches_nothing {
        return None;
    }
    let entry = table.get(audience.network.key(dst));
    let egress = entry.route.port().filter(|_| entry.was_just_used())?;
    let keeps_form = || {
        audience.includes(switch, ingress)
            && audience.includes(switch, egress)
            && audience.may_address(switch, dst)
    };
    (egress != ingress
        && switch.port(egress).state().forwards()
        && (!switch.has_claims() || keeps_form()))
    .then_some(egress)
}
