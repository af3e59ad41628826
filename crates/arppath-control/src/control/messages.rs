//! Which part gets a control message.

use std::mem;

use arppath_common::control::SLOW_PROTOCOLS;
use arppath_common::{Datapath, DropReason, Frame, PortId};

use super::Control;
use crate::links::{HOP_LIMIT, Link};
use crate::message::{Hello, Message, News, Purpose, Relayed, Verb};
use crate::seen::note_for_next_agent;
use crate::wire::{self, Envelope};
use crate::{Status, links, probe, reservations, restart};

impl<D: Datapath> Control<D> {
    pub(super) fn on_control_frame(
        &mut self,
        port: PortId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        if frame.mac_at(0) == Some(SLOW_PROTOCOLS) {
            self.bonds.on_frame(&mut self.cx, port, frame)?;
            self.bonds.tick(&mut self.cx, &mut self.links);
            return Ok(());
        }
        let (envelope, message) = wire::decode(frame, self.cx.config.secret.as_ref())?;
        let now = self.cx.now;
        match message {
            Message::Hello(hello) => self.on_hello(port, &envelope, hello),
            Message::Echo(_) => Err(DropReason::ControlRefused),
            Message::EchoReply(_) if envelope.sender != self.cx.id => {
                Err(DropReason::ControlReplayed)
            }
            Message::EchoReply(echo) => {
                let trial = links::trial_time(&self.cx);
                let is_call = echo.purpose == Purpose::Call;
                for port in if is_call { self.links.mates(port) } else { vec![port] } {
                    self.links.with(&mut self.cx, port, |link| {
                        link.on_echo_reply(&envelope, echo, trial, now)
                    })?;
                }
                self.lag.watch(&mut self.cx, &mut self.links, port);
                self.lag.tick(&mut self.cx, &self.links);
                Ok(())
            }
            Message::Relayed(relayed) => {
                // A Probe is the one message that may come from a switch that is not a neighbour.
                let is_probe = matches!(relayed.news, News::Probe { .. });
                if self.links.neighbor(port).is_some() || !is_probe {
                    let is_carry = matches!(relayed.news, News::Carry { .. });
                    self.links.with(&mut self.cx, port, |link| link.accept(&envelope, is_carry))?;
                    self.links.observe(relayed.id.stamp);
                }
                if let News::Probe { port: origin_port, is_closed, lag } = relayed.news
                    && (relayed.id.origin, origin_port) == (envelope.sender, envelope.port)
                {
                    for port in self.links.mates(port) {
                        self.links.with(&mut self.cx, port, |link| {
                            link.on_companion(&envelope, is_closed)
                        });
                        restart::on_probe(&mut self.cx, &mut self.links, port, lag);
                    }
                }
                if relayed.news.crosses_trials() || self.status(port) == Some(Status::Fabric) {
                    self.on_relayed(port, relayed);
                }
                Ok(())
            }
        }
    }

    fn on_hello(
        &mut self,
        port: PortId,
        envelope: &Envelope,
        mut hello: Hello,
    ) -> Result<(), DropReason> {
        let (clock, extras, reserved) =
            (hello.clock, hello.extras, mem::take(&mut hello.reservations));
        let knew_marks = self.links.get(port).is_some_and(|link| link.marks.are_known);
        if let Some(link) = self.links.get(port).filter(|link| link.nonce() == hello.ack) {
            let is_new = link.starts_afresh(envelope, self.links.are_quarantined(self.cx.now));
            let gets_reports = link.marks.are_read;
            // No longer, or neighbours would keep each other's timers long for ever.
            if let Some(extras) = extras.filter(|_| !gets_reports) {
                self.lag.catch_up(&mut self.cx, &mut self.links, extras.lag, extras.lag_holds);
            }
            if is_new {
                restart::on_hello(&mut self.cx, &mut self.links, &mut self.seen, &hello);
            }
        }
        if !links::on_hello(&mut self.cx, &mut self.links, port, envelope, hello)? {
            return Ok(());
        }
        self.follow_links();
        let Self { cx, links, .. } = self;
        links.observe(clock);
        reservations::hear(cx, links, port, &reserved);
        self.lag.watch(cx, links, port);
        if let Some(extras) = extras {
            if !knew_marks && self.veto.is_heard(cx.now) {
                links.flood_on(cx, &[port], News::Veto);
            }
            if let Some((loser, link)) = extras.loser.zip(links.get(port)) {
                let since = link.segment.heard_since();
                self.stowaway.suspect(cx, links, &self.repair, (port, loser), since);
            }
        }
        Ok(())
    }

    fn on_relayed(&mut self, port: PortId, relayed: Relayed) {
        let Self { cx, links, seen, repair, .. } = self;
        let Relayed { id, hops, .. } = relayed;
        match relayed.news {
            News::Probe { port: origin_port, .. } => {
                probe::on_probe(cx, links, seen, [port, origin_port], &relayed)
            }
            News::List(Verb::Verify, mut keys) => {
                if id.origin == cx.id && hops == HOP_LIMIT - 1 {
                    // The neighbour's route points straight back.
                    let since = self.sweep.sent_at(id);
                    keys.retain(|&key| {
                        !self.stowaway.suspect(cx, links, repair, (port, key), since)
                    });
                }
                self.sweep.on_verify(cx, links, repair, id, hops, keys)
            }
            News::Distances { sent_at, distances } => {
                if cx.has_own_pipeline() && links.get(port).is_some_and(Link::knows_lanes) {
                    self.multipath.on_distances(cx, links, port, sent_at, &distances);
                    self.release_mended();
                }
            }
            _ if id.origin == cx.id || seen.is_inherited(id, cx.now) => {}
            News::List(Verb::Offer, keys) => {
                let news = News::List(Verb::Offer, repair.on_offer(cx, seen, port, id, keys));
                self.pass_on_routes(port, &Relayed { id, hops, news });
            }
            _ if !seen.is_new(id, cx.now) => {}
            News::List(Verb::Announce, keys) => {
                self.stowaway.acquit(&keys);
                let news =
                    News::List(Verb::Announce, repair.on_announce(cx, links, port, id, keys));
                self.pass_on_routes(port, &Relayed { id, hops, news });
            }
            News::Carry { .. } => {
                note_for_next_agent(cx.switch(), id);
                if let Some((held, verdict)) = self.carry.on_piece(cx, links, port, relayed) {
                    self.execute(held, verdict);
                }
            }
            _ => {
                links.pass_on(cx, port, &relayed);
                self.on_news(relayed);
            }
        }
    }

    /// The neighbours must have a route before the frames that it releases.
    fn pass_on_routes(&mut self, ingress: PortId, relayed: &Relayed) {
        if let News::List(_, keys) = &relayed.news
            && !keys.is_empty()
        {
            self.links.pass_on(&mut self.cx, ingress, relayed);
            keys.iter().for_each(|&key| self.release(key));
        }
    }

    /// Takes a message that every switch gets unchanged.
    fn on_news(&mut self, Relayed { id, news, .. }: Relayed) {
        let Self { cx, links, repair, tenants, hold, .. } = self;
        match news {
            News::List(verb, keys) => {
                repair.on_list(cx, links, id, verb, &keys, |key| hold.wants(key))
            }
            News::Doubt(hosts) => repair.on_doubt(cx, &hosts),
            News::Alias { tenant, real, address } => {
                tenants.on_alias(cx, links, tenant, real, address)
            }
            News::Number(number) => tenants.on_number(cx, links, id.origin, number),
            News::Veto => self.veto.hear(cx.now),
            News::Lag { lag, holds } => self.lag.allow(cx, lag, holds),
            News::Fail { neighbor, nonce } if neighbor == cx.id => {
                for port in links.ports(|_, link| link.neighbor.is_some() && link.nonce() == nonce)
                {
                    links.with(cx, port, |link| link.end_session(Status::Silent));
                }
            }
            News::Fail { .. } => links.disown_hosts(cx),
            News::Renew(keys) => self.multipath.on_renew(cx, links, &keys),
            News::Multipath => self.multipath.on_call(cx.now),
            News::Querier { network, family, response_time, holds } => {
                self.snooping.on_querier((network, family), response_time, holds, cx.now)
            }
            News::Carry { .. } | News::Probe { .. } | News::Distances { .. } => {}
        }
    }
}
