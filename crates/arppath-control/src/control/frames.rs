//! Which part gets a host's frame next.

use arppath_common::snooping::Traffic;
use arppath_common::{Datapath, DropReason, Key, PortState, Punt, Ruling, Verdict};

use super::Control;
use crate::held::Held;
use crate::moves::{Cables, Settled};
use crate::silent::Way;
use crate::{Action, reservations};

impl<D: Datapath> Control<D> {
    /// Runs a frame through the whole pipeline, now that it may enter.
    pub(super) fn run(&mut self, Held { ingress, mut frame, .. }: Held) {
        if let Some(detour) = &self.cx.detour {
            if let Err(frame) = detour.enter(ingress, frame) {
                self.cx.act(Action::Drop(ingress, frame, DropReason::PuntQueueFull));
            }
        } else {
            let verdict = self.cx.pipeline(ingress).run(&mut frame);
            self.conclude(self.cx.held(ingress, frame), verdict);
        }
    }

    /// Follows up what a pipeline has learned from a frame, and carries out its verdict.
    pub(super) fn conclude(&mut self, held: Held, verdict: Verdict) {
        self.repair.claim(&mut self.cx, &mut self.links, held.source());
        self.execute(held, verdict);
    }

    /// The path may have been mended since the frame missed it.
    pub(super) fn look_up(&mut self, held: Held) {
        let Some(held) = reservations::readmit(&mut self.cx, held) else { return };
        let verdict = self.cx.pipeline(held.ingress).look_up(&held.frame);
        self.execute(held, verdict);
    }

    pub(super) fn execute(&mut self, held: Held, verdict: Verdict) {
        let Self { cx, links, .. } = self;
        match verdict {
            Verdict::Forward(_) | Verdict::Flood if cx.divert(&held, verdict) => {}
            Verdict::Forward(egress) => cx.forward(held, egress),
            Verdict::Flood => cx.flood(held),
            Verdict::Punt(punt @ (Punt::Broken | Punt::Unknown)) => {
                if let Some(held) = self.hold.take(cx, links, &mut self.repair, held, punt) {
                    self.give_up(held);
                }
            }
            Verdict::Punt(Punt::Moved) => self.moves.take(cx, links, held),
            Verdict::Punt(Punt::Stranger) => {
                if let Some(held) = self.tenants.take(cx, links, held) {
                    self.run(held);
                }
            }
            Verdict::Punt(Punt::Control) if Traffic::of(&held.frame).is_some() => self.snoop(held),
            Verdict::Punt(Punt::Controller) => cx.act(Action::PacketIn(held.ingress, held.frame)),
            Verdict::Drop(reason) => cx.discard(held, reason),
            Verdict::Punt(_) | Verdict::Reflect => cx.discard(held, DropReason::PortClosed),
        }
    }

    /// Reads IGMP or MLD from a host, and floods it if it is sound.
    pub(super) fn snoop(&mut self, held: Held) {
        let Some(mut held) = reservations::readmit(&mut self.cx, held) else { return };
        if self.cx.state(held.ingress) != PortState::Edge {
            return self.cx.discard(held, DropReason::PortClosed);
        } else if let Err(reason) = self.snooping.read(&mut self.cx, &mut self.links, &held) {
            return self.cx.discard(held, reason);
        }
        // It may have waited for longer than its lock.
        let (verdict, _) = self.switch_again(&mut held);
        self.execute(held, verdict);
    }

    /// Runs ARP-Path on a frame that the rules have been charged for.
    fn switch_again(&mut self, held: &mut Held) -> (Verdict, Ruling) {
        let pipeline = self.cx.pipeline(held.ingress);
        let ruling = pipeline.recall_rules(&held.frame);
        let verdict = pipeline.switch(&mut held.frame, ruling);
        self.repair.claim(&mut self.cx, &mut self.links, held.source());
        (verdict, ruling)
    }

    pub(super) fn on_early(&mut self, held: Held) {
        let now = self.cx.now;
        let status = self.links.with(&mut self.cx, held.ingress, |link| {
            link.on_data(now);
            link.status
        });
        self.follow_links();
        if let Some(held) = self.early.take(&mut self.cx, held, status) {
            self.run(held);
        }
    }

    /// Sends on the frames that wait for `key`, if there is a path now.
    pub(super) fn release(&mut self, key: Key) {
        let frames = self.hold.release(&self.cx, &mut self.repair, key);
        frames.into_iter().for_each(|held| self.look_up(held));
    }

    /// The same, for the hosts to which multipath has found a way.
    pub(super) fn release_mended(&mut self) {
        let mended = self.multipath.take_mended();
        if mended.iter().any(|&key| self.hold.wants(key)) {
            // The neighbours must have the news before the frames.
            self.multipath.tick(&mut self.cx, &mut self.links);
            mended.into_iter().for_each(|key| self.release(key));
        }
    }

    /// Sends on the frames whose wait has ended.
    pub(super) fn tick_frames(&mut self) {
        while let Some(held) = self.tenants.next_admitted(&mut self.cx) {
            self.run(held);
        }
        self.tenants.tick(&mut self.cx, &mut self.links);
        while let Some(settled) =
            self.moves.next_settled(&mut self.cx, &self.links, &mut self.repair)
        {
            self.on_settled(settled);
        }
        self.repair.tick(&self.cx);
        while let Some(due) = self.hold.next_due(self.cx.now) {
            self.release(due.key);
            let overdue = self.hold.retry(&self.cx, &mut self.repair, due);
            overdue.into_iter().for_each(|held| self.give_up(held));
        }
    }

    fn on_settled(&mut self, Settled { held, is_first, is_suspect, cables }: Settled) {
        if is_first {
            self.release(held.source());
        }
        if is_suspect {
            return self.cx.discard(held, DropReason::LostRace);
        }
        let Some(mut held) = reservations::readmit(&mut self.cx, held) else { return };
        let is_kin = self
            .cx
            .host_port(held.source())
            .is_some_and(|it| self.cx.switch().are_akin(it, held.ingress));
        let verdict = match self.switch_again(&mut held) {
            // It has had time to show itself as a copy, and has not.
            (Verdict::Punt(Punt::Moved), ruling) if is_kin || cables == Cables::Unsure => {
                if let Ruling::Steer(port) = ruling {
                    Verdict::Forward(port)
                } else {
                    Verdict::Flood
                }
            }
            (verdict, _) => verdict,
        };
        if verdict != Verdict::Flood {
            return self.execute(held, verdict);
        }
        match self.snooping.read(&mut self.cx, &mut self.links, &held) {
            // Its source has just flooded from this switch, so all the locks are in place.
            Ok(()) if cables == Cables::Unsure => self.execute(held, Verdict::Flood),
            // It must overrule other switches' locks.
            Ok(()) => self.carry.take(&mut self.cx, &self.links, held),
            Err(reason) => self.cx.discard(held, reason),
        }
    }

    /// Sends a frame whose destination nobody has answered for to every host.
    fn give_up(&mut self, held: Held) {
        let Some(mut held) = reservations::readmit(&mut self.cx, held) else { return };
        match self.silent.way_for(&self.cx, &held, self.carry.has_backlog()) {
            Ok(Way::Carry) => self.carry.take(&mut self.cx, &self.links, held),
            Ok(Way::Flood) => {
                let verdict = self.cx.pipeline(held.ingress).race(&mut held.frame);
                self.execute(held, verdict);
            }
            Err(reason) => self.cx.discard(held, reason),
        }
    }
}
