//! A switch with new tables has forgotten what it passed on, and would pass it on again. And a
//! neighbour that it cannot hear still takes it for the old switch. So it waits until both are over.

use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId};

use crate::Status;
use crate::context::Context;
use crate::lag::LONGEST;
use crate::links::{Links, TRIES};
use crate::message::Hello;
use crate::seen::Seen;

/// The neighbours' Hellos renew the wait, and may be slower than this switch's.
const SHORTEST_RENEWAL: Duration = Duration::from_millis(900);

/// Takes a Hello that would begin the first session with its sender. Later ones tell of sessions that
/// this switch has had itself. It acknowledges its port's nonce, and so is no recording.
pub(crate) fn on_hello(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    seen: &mut Seen,
    hello: &Hello,
) {
    // A neighbour that has restarted too remembers no session, but it has heard of the queues.
    let Some(extras) = hello.extras.filter(|it| it.has_lost || !it.lag.is_zero()) else { return };
    if let Some(until) = end_of_wait(cx, extras.lag) {
        links.quarantine(cx, until);
        links.observe(hello.clock);
        // No time bounds a message's wait for a late agent, but its stamp shows its age.
        seen.inherit(cx.switch(), hello.clock, cx.now);
    }
}

/// Takes the lag of a port on the same ordinary switch. A host could say the same, so that closes
/// no port, and only keeps this one from opening.
pub(crate) fn on_probe(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    port: PortId,
    lag: Duration,
) {
    let is_listening = links.get(port).is_some_and(|link| link.status == Status::Listening);
    if let Some(until) = end_of_wait(cx, lag).filter(|_| is_listening && !lag.is_zero()) {
        let now = cx.now;
        links.with(cx, port, |link| link.quarantine(until, now));
    }
}

/// When no session with the old switch and no frame in a queue is left, if that is yet to come.
fn end_of_wait(cx: &Context<impl Datapath>, lag: Duration) -> Option<Instant> {
    let (born, session) = (cx.switch().born.get(), cx.config.hello_interval * TRIES);
    let end = Instant::from_nanos(born) + session + 2 * lag.min(LONGEST);
    // The next messages may report a shorter lag.
    (cx.now < end).then(|| end.min(cx.now + (3 * session).max(SHORTEST_RENEWAL)))
}
