//! A switch with new tables has forgotten what it passed on, and would pass it on again. And a
//! neighbour that it cannot hear still takes it for the old switch. So it waits until both are over.

use std::time::Duration;

use arppath_common::{Datapath, Instant};

use crate::context::Context;
use crate::lag::LONGEST;
use crate::links::{Links, TRIES};
use crate::message::Hello;
use crate::seen::Seen;

/// Takes a Hello that would begin a session. It acknowledges its port's nonce, and so is no recording.
pub(crate) fn on_hello(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    seen: &mut Seen,
    hello: &Hello,
) {
    let Some(extras) = hello.extras.filter(|it| it.has_lost) else { return };
    let born = Instant::from_nanos(cx.switch().born.get());
    let until = born + wait(cx, extras.lag);
    if cx.now < until {
        // The next Hellos may report a shorter lag.
        links.quarantine(cx, until.min(cx.now + cx.config.hello_interval * 3 * TRIES));
        links.observe(hello.clock);
        // No time bounds a message's wait for a late agent, but its stamp shows its age.
        seen.inherit(cx.switch(), hello.clock, cx.now);
    }
}

/// For as long as a session outlives its neighbour, and a frame waits in a queue.
fn wait(cx: &Context<impl Datapath>, lag: Duration) -> Duration {
    cx.config.hello_interval * TRIES + 2 * lag.min(LONGEST)
}
