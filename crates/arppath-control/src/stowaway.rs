//! Finding a host on a hub that two switches take for a cable.
//!
//! Each end takes the host's frames for the other's. But a switch sends no flood the way that its own
//! route points. So if the neighbour has had a source from this link all the same, a third party may
//! have sent it. Rules and controllers can do that too, but only with a host that some switch has.

use std::time::Duration;

use arppath_common::{Datapath, Instant, Key, PortId};

use crate::context::Context;
use crate::links::Links;
use crate::message::News;
use crate::repair::Repair;

/// How long the switch that has a suspect gets to say so, beyond the lag.
const PATIENCE: Duration = Duration::from_millis(100);

/// The one source that is being asked about, with its link and the time of the question.
#[derive(Debug, Default)]
pub(crate) struct Stowaway(Option<(PortId, Key, Instant)>);

impl Stowaway {
    /// At some time after `since`, the neighbour on `port` has had a frame from `source` on this link,
    /// or a route that leads onto it. Says whether that is suspect.
    pub(crate) fn suspect(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        repair: &Repair,
        (port, source): (PortId, Key),
        since: Instant,
    ) -> bool {
        let (entry, lock_time) = (cx.table().get(source), cx.switch().lock_time());
        let is_suspect = self.0.is_none()
            // An older switch would not join in.
            && links.get(port).is_some_and(|link| link.marks.are_known)
            && entry.route.port() == Some(port)
            && entry.is_locked()
            && has_stood(cx, repair, source, since);
        if is_suspect {
            // That also ends a flood that circles.
            cx.break_route(source, |_| true);
            links.flood(cx, News::Doubt(vec![(source, 2 * lock_time)]));
            self.0 = Some((port, source, cx.now));
        }
        is_suspect
    }

    /// A switch has announced these hosts as its own.
    pub(crate) fn acquit(&mut self, hosts: &[Key]) {
        self.0.take_if(|(_, source, _)| hosts.contains(source));
    }

    /// Gives up the link if no switch has announced the suspect. It runs with the Hellos, and so needs
    /// no deadline of its own.
    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        let now = cx.now;
        if let Some((port, ..)) = self.0.take_if(|it| now - it.2 >= PATIENCE + 2 * cx.lag)
            && links.neighbor(port).is_some()
        {
            links.with(cx, port, |link| link.share(now));
        }
    }
}

/// Whether locks alone have decided a route since then, and a guard earlier, and none has run out.
pub(crate) fn has_stood(
    cx: &Context<impl Datapath>,
    repair: &Repair,
    source: Key,
    since: Instant,
) -> bool {
    let lock_time = cx.switch().lock_time();
    let overruled_at = repair.announced_at(source).max(cx.overruled_at.get());
    cx.now - since < lock_time * 3 / 4 && overruled_at + lock_time / 8 < since
}
