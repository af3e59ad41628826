//! Hellos that arrive: from a neighbour, from a shared segment, or from this same switch.

use std::time::Duration;

use arppath_common::{Datapath, DropReason, PortId};

use super::company::trial_time;
use super::link::Link;
use super::table::Links;
use crate::Status;
use crate::context::Context;
use crate::message::Hello;
use crate::wire::Envelope;

/// Takes a Hello, and says whether it is from the port's neighbour.
pub(crate) fn on_hello(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    port: PortId,
    envelope: &Envelope,
    hello: Hello,
) -> Result<bool, DropReason> {
    let now = cx.now;
    if links.get(port).is_some_and(|link| link.status == Status::Down) {
        return Err(DropReason::PortClosed);
    } else if envelope.sender == cx.id {
        return on_own_hello(cx, links, port, envelope, &hello).map(|()| false);
    } else if links.with(cx, port, |link| link.is_segment(envelope, &hello, now)) {
        return Ok(false);
    }
    let is_its_link = |link: &Link| {
        link.neighbor
            .as_ref()
            .is_some_and(|it| (it.id, it.nonce) == (envelope.sender, envelope.nonce))
    };
    if links.iter().any(|(other, link)| other != port && is_its_link(link)) {
        return Err(DropReason::ControlReplayed);
    }
    let may_close_loop = links.probes.go_round(cx) || hello.extras.is_some_and(|it| it.has_probes);
    let trial = if may_close_loop { trial_time(cx) } else { Duration::ZERO };
    links.with(cx, port, |link| link.on_hello(envelope, hello, trial, now))?;
    Ok(links.neighbor(port).is_some())
}

fn on_own_hello(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    port: PortId,
    envelope: &Envelope,
    hello: &Hello,
) -> Result<(), DropReason> {
    let (now, is_other_port) = (cx.now, envelope.port != port);
    if links.get(envelope.port).is_none_or(|link| link.nonce() != envelope.nonce) {
        return Err(DropReason::ControlReplayed);
    } else if is_other_port && links.with(cx, port, |link| link.is_segment(envelope, hello, now)) {
        return Ok(());
    } else if links.neighbor(port).is_some() || links.neighbor(envelope.port).is_some() {
        return Err(DropReason::ControlReplayed);
    }
    let blocked = links.get(envelope.port).and_then(Link::looped_since);
    let blocked = blocked.filter(|&since| since < hello.sent_at && is_other_port);
    let data_at = cx.switch().port(port).heard_at();
    links.with(cx, port, |link| link.on_own_hello(blocked, data_at, now));
    Ok(())
}
