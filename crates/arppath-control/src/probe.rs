//! Keeping ordinary switches from closing a loop.
//!
//! Number the ports that lead to them by switch and port. A Probe crosses only ports with a lower
//! number than its origin, so on each loop exactly one comes back: that of the highest port, which
//! then stands by.

use arppath_common::{Datapath, PortId};

use crate::context::Context;
use crate::links::{self, Link, Links};
use crate::message::Relayed;
use crate::seen::Seen;

pub(crate) fn on_probe(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    seen: &mut Seen,
    [port, origin_port]: [PortId; 2],
    probe: &Relayed,
) {
    let (id, now, mates) = (cx.id, cx.now, links.mates(port));
    let is_lower =
        |links: &Links, port| (id, links.mates(port)[0]) < (probe.id.origin, origin_port);
    let (is_link, trial) = (links.neighbor(port).is_some(), links::trial_time(cx));
    let has_company = |&port: &PortId| links.with(cx, port, |link| link.on_company(trial, now));
    if !is_link && mates.iter().copied().filter(has_company).count() == 0 {
        return;
    }
    links.probes.note(cx);
    if !(is_link || is_lower(links, port)) || !seen.is_new(probe.id, now) {
        return;
    }
    if probe.id.origin != id {
        let onward = links.ports(|port, link| {
            link.neighbor.is_some()
                || (link.is_shared() && is_lower(links, port) && !mates.contains(&port))
        });
        links.relay(cx, port, &onward, probe);
    } else if links.get(origin_port).is_some() {
        links
            .mates(origin_port)
            .into_iter()
            .for_each(|port| links.with(cx, port, Link::on_own_probe));
    }
}
