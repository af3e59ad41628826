//! Most frames belong to a running flow, and change nothing. Recognising them first keeps the code
//! that they touch to a few cache lines.
//!
//! This holds no rule of its own. Whenever it names a port, the pipeline would have forwarded the
//! frame there and written nothing, and the simulator checks that on every frame.

use crate::{Datapath, Frame, Headers, Instant, Key, PortId, PortState, Table, rules};

/// The port for a frame that needs nothing but forwarding, or `None` if the pipeline must decide.
pub fn shortcut(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Option<PortId> {
    if rules::are_in_force(datapath.switch()) {
        return None;
    }
    let Headers { dst, src, .. } = Headers::of_plain_unicast(frame)?;
    let (switch, table) = (datapath.switch(), Table::new(datapath, now));
    let teaches_nothing = match switch.port(ingress).state() {
        PortState::Fabric => switch.port(ingress).has_just_heard(now),
        PortState::Edge => table.get(Key::new(src)).has_just_spoken_on(ingress),
        PortState::Closed | PortState::Blocked => false,
    };
    if !teaches_nothing {
        return None;
    }
    let entry = table.get(Key::new(dst));
    let egress = entry.route.port().filter(|_| entry.was_just_used())?;
    (egress != ingress && switch.port(egress).state().forwards()).then_some(egress)
}
