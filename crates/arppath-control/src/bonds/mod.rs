//! Bonds: ports that agree with one partner over LACP, and then form a bundle.
//!
//! Each port goes on to look for switches and loops as any other does. To that part it has a carrier
//! only while it has agreed.

mod lacpdu;
mod member;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use arppath_common::{Datapath, DropReason, Instant, MacAddr, PortId, PortState};
use sha2::{Digest, Sha256};

use self::lacpdu::{Party, Slow, state};
pub use self::member::MemberState;
use self::member::{Member, TIMEOUT};
use crate::Action;
use crate::context::Context;
use crate::links::Links;

/// That of a system and of a port, as most have it.
const PRIORITY: u16 = 0x8000;

/// What all ports of one bond at the other end have in common. A port that will not aggregate is one by itself.
type Aggregate = (u64, u16, Option<u16>);

#[derive(Debug, Default)]
pub(crate) struct Bonds {
    members: BTreeMap<PortId, Member>,
    /// The partner of each bond.
    partners: BTreeMap<String, Aggregate>,
}

/// Names a bond, to this agent and the next.
pub(crate) fn identity(name: &str) -> u64 {
    Sha256::digest(name).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

fn aggregate(partner: Party) -> Aggregate {
    (partner.system, partner.key, (!partner.has(state::AGGREGATES)).then_some(partner.port))
}

fn actor(cx: &Context<impl Datapath>, bond: &str, port: PortId) -> Party {
    const LOCAL_UNICAST: u64 = 0x02 << 40;
    Party {
        system: (u64::from(PRIORITY) << 48) | LOCAL_UNICAST | (cx.id.0 >> 24),
        key: (identity(bond) as u16).max(1),
        port_priority: PRIORITY,
        port: port.get().into(),
        state: state::ACTIVE | state::SHORT_TIMEOUT | state::AGGREGATES,
    }
}

impl Bonds {
    /// Puts a port that is yet to be added in a bond, or in none.
    pub(crate) fn assign(&mut self, cx: &Context<impl Datapath>, port: PortId, bond: Option<&str>) {
        let shared = cx.switch().port(port);
        let is_inherited = shared.is_bundled() && shared.state().forwards();
        shared.set_speaks_lacp(bond.is_some());
        self.members.remove(&port);
        self.members.extend(bond.map(|bond| (port, Member::new(bond, is_inherited, cx.now))));
    }

    pub(crate) fn set_mac(&mut self, port: PortId, mac: MacAddr) {
        self.members.entry(port).and_modify(|it| it.mac = mac);
    }

    /// A port's bond, and how it stands there.
    pub(crate) fn get(&self, port: PortId) -> Option<(&str, MemberState)> {
        self.members.get(&port).map(|it| (it.bond.as_str(), it.state))
    }

    /// Says whether the port is in a bond.
    pub(crate) fn set_carrier(&mut self, port: PortId, up: bool, now: Instant) -> bool {
        self.members.get_mut(&port).map(|it| it.set_carrier(up, now)).is_some()
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.members.values().filter_map(|it| it.deadline(now)).min()
    }

    pub(crate) fn on_frame(
        &mut self,
        cx: &mut Context<impl Datapath>,
        port: PortId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        let member = self.members.get_mut(&port).filter(|it| it.up_since.is_some());
        let member = member.ok_or(DropReason::PortClosed)?;
        match Slow::parse(frame)? {
            Slow::Lacp { actor: partner, partner: us } => {
                member.hear(partner, us, actor(cx, &member.bond, port), cx.now)
            }
            Slow::Marker => cx.act(Action::Send(port, lacpdu::marker_response(member.mac, frame))),
        }
        Ok(())
    }

    /// Settles which ports carry frames, and has each say what it must.
    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        let now = cx.now;
        self.members.values_mut().for_each(|it| it.expire(now));
        let names: BTreeSet<_> = self.members.values().map(|it| it.bond.clone()).collect();
        self.partners.retain(|name, _| names.contains(name));
        let mut changes = Vec::new();
        for name in names {
            let partner = self.choose_partner(cx, &name);
            let alone = self.fall_back(cx, &name);
            for (&port, member) in self.members.iter_mut().filter(|it| it.1.bond == name) {
                let actor = actor(cx, &name, port);
                member.state = if alone == Some(port) {
                    MemberState::Alone
                } else {
                    judge(member, actor, partner, now)
                };
                let is_selected =
                    member.heard.is_some_and(|it| Some(aggregate(it.partner)) == partner);
                if let Some([actor, partner]) = member.speak(actor, is_selected, now) {
                    cx.act(Action::Send(port, lacpdu::lacpdu(member.mac, actor, partner)));
                }
                changes.push((member.state.carries(), port));
            }
        }
        // Those that close come first, so that two partners never share a bundle.
        changes.sort();
        for (carries, port) in changes {
            if links.get(port).is_some_and(|link| link.has_carrier() != carries) {
                links.with(cx, port, |link| link.set_carrier(carries, now));
            }
        }
    }

    fn members_of(&self, name: &str) -> impl Iterator<Item = (PortId, &Member)> + Clone {
        self.members.iter().filter(move |it| it.1.bond == name).map(|(&port, it)| (port, it))
    }

    /// The one that has agreed on the most ports, or else that hears the most. Among equals, the present one stays.
    fn choose_partner(&mut self, cx: &Context<impl Datapath>, name: &str) -> Option<Aggregate> {
        let present = self.partners.get(name).copied();
        let heard: Vec<_> = (self.members_of(name))
            .filter_map(|(port, it)| Some((port, it.heard?, actor(cx, name, port))))
            .filter(|(_, heard, actor)| heard.partner.system != actor.system)
            .map(|(port, heard, actor)| (port, heard.partner, heard.us.is(actor)))
            .collect();
        let score = |&&(port, partner, _): &&(PortId, Party, bool)| {
            let both_ways = heard.iter().filter(|it| aggregate(it.1) == aggregate(partner) && it.2);
            let agreed = both_ways.clone().filter(|it| it.1.has(state::IN_SYNC)).count();
            (agreed, both_ways.count(), Some(aggregate(partner)) == present, Reverse(port))
        };
        let chosen = aggregate(heard.iter().max_by_key(score)?.1);
        self.partners.insert(name.into(), chosen);
        Some(chosen)
    }

    /// A host that boots from the network speaks no LACP yet. It gets one port, as from a Linux bond.
    fn fall_back(&self, cx: &Context<impl Datapath>, name: &str) -> Option<PortId> {
        let members = self.members_of(name);
        members.clone().all(|(_, it)| it.heard.is_none() && !it.is_inherited).then_some(())?;
        let waiting = members.filter(|(_, it)| it.has_waited(cx.now));
        waiting.min_by_key(|&(port, _)| cx.state(port) != PortState::Edge).map(|it| it.0)
    }
}

fn judge(member: &Member, actor: Party, partner: Option<Aggregate>, now: Instant) -> MemberState {
    match member.heard {
        _ if member.up_since.is_none() => MemberState::Down,
        None if member.is_inherited => MemberState::Active,
        None if member.has_waited(now) => MemberState::NoPartner,
        None => MemberState::Negotiating,
        Some(it) if it.partner.system == actor.system => MemberState::Looped,
        Some(it) if Some(aggregate(it.partner)) != partner => MemberState::OtherPartner,
        Some(it) if !it.us.is(actor) && now - it.since >= TIMEOUT => MemberState::OneWay,
        Some(it) if it.us.is(actor) && it.partner.has(state::IN_SYNC | state::COLLECTING) => {
            MemberState::Active
        }
        Some(_) => MemberState::Negotiating,
    }
}
