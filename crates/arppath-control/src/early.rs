//! A host that speaks the moment it is plugged in loses nothing while its port listens.

use std::time::Duration;

use arppath_common::{Datapath, DropReason, Instant, PortId};

use crate::Status;
use crate::context::Context;
use crate::held::Held;

/// How many frames may wait for ports that are still listening.
const MAX_FRAMES: usize = 256;
/// When they are that many, a port with fewer than this takes the place of the oldest frame.
const FAIR_SHARE: usize = 16;
/// For how long they may wait. An older one could be a copy of a flood whose lock has ended.
const PATIENCE: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
pub(crate) struct Early(Vec<(Instant, Held)>);

impl Early {
    /// Takes a frame from a port with this status. Gives it back if it may go on at once.
    pub(crate) fn take(
        &mut self,
        cx: &mut Context<impl Datapath>,
        held: Held,
        status: Status,
    ) -> Option<Held> {
        let own = self.0.iter().filter(|early| early.1.ingress == held.ingress);
        if status == Status::Listening && self.0.len() >= MAX_FRAMES && own.count() < FAIR_SHARE {
            cx.discard(self.0.remove(0).1, DropReason::PortClosed);
        }
        match status {
            Status::Edge => return Some(held),
            Status::Listening if self.0.len() < MAX_FRAMES => self.0.push((cx.now, held)),
            _ => cx.discard(held, DropReason::PortClosed),
        }
        None
    }

    /// Drops the frames that came in on a port.
    pub(crate) fn forget_port(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        let gone = self.0.extract_if(.., |early| early.1.ingress == port);
        gone.for_each(|(_, held)| cx.discard(held, DropReason::PortClosed));
    }

    /// Gives the frames that may go on now that a port has a new status, and drops its others.
    pub(crate) fn release(
        &mut self,
        cx: &mut Context<impl Datapath>,
        port: PortId,
        status: Status,
    ) -> Vec<Held> {
        let mut released = Vec::new();
        for (at, held) in self.0.extract_if(.., |early| early.1.ingress == port) {
            if status == Status::Edge && cx.now - at < PATIENCE {
                released.push(held);
            } else {
                cx.discard(held, DropReason::PortClosed);
            }
        }
        released
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_busy_port_leaves_room_for_another() {
        let ((mut cx, _), mut early) = (switch(), Early::default());
        for port in [FABRIC; MAX_FRAMES].into_iter().chain([EDGE, FABRIC]) {
            let held = frame(&cx, port, 1, 2);
            early.take(&mut cx, held, Status::Listening);
        }
        assert_eq!(
            (early.release(&mut cx, EDGE, Status::Edge).len(), drops(&mut cx).len()),
            (1, 2)
        );
    }

    #[test]
    fn only_fresh_frames_of_a_port_that_has_hosts_go_on() {
        for (status, pause, released) in
            [(Status::Edge, ms(1), 1), (Status::Edge, PATIENCE, 0), (Status::Fabric, ms(1), 0)]
        {
            let ((mut cx, _), mut early) = (switch(), Early::default());
            let held = frame(&cx, EDGE, 1, 2);
            assert!(early.take(&mut cx, held, Status::Listening).is_none());
            wait(&mut cx, pause);
            assert!(early.release(&mut cx, OTHER_EDGE, status).is_empty());
            assert_eq!(early.release(&mut cx, EDGE, status).len(), released);
            assert_eq!(drops(&mut cx).len(), 1 - released);
        }
    }
}
