//! One port of a bond: whom it hears, and when it speaks.

use std::time::Duration;

use arppath_common::{Instant, Limiter, MacAddr, Rate};

use super::lacpdu::{Party, state};

const PERIOD: Duration = Duration::from_secs(1);
/// A partner is asked to speak each second, and is given up after three.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
/// The standard allows three frames in a second.
const RATE: Rate = Rate::new(2, 2);
const RETRY: Duration = Duration::from_millis(100);

/// Why a port of a bond carries frames, or does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberState {
    /// It has no carrier.
    Down,
    /// It has agreed with its partner.
    Active,
    /// No port of the bond hears LACP, so this one carries all frames.
    Alone,
    /// It has not heard LACP yet, or the partner is not ready.
    Negotiating,
    /// It hears no LACP.
    NoPartner,
    /// It hears the partner, which does not hear it.
    OneWay,
    /// It leads to another system, or another bond there, than the other ports do.
    OtherPartner,
    /// It leads to this same switch.
    Looped,
}

impl MemberState {
    /// The name in listings.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Active => "active",
            Self::Alone => "alone",
            Self::Negotiating => "negotiating",
            Self::NoPartner => "no-partner",
            Self::OneWay => "one-way",
            Self::OtherPartner => "other-partner",
            Self::Looped => "looped",
        }
    }

    /// Whether the port carries frames.
    pub const fn carries(self) -> bool {
        matches!(self, Self::Active | Self::Alone)
    }
}

/// The last LACP frame that a port has had.
#[derive(Clone, Copy, Debug)]
pub(super) struct Heard {
    pub(super) partner: Party,
    /// What the partner believes of this port.
    pub(super) us: Party,
    pub(super) at: Instant,
    /// Since when this partner has been there, or has last heard this port.
    pub(super) since: Instant,
}

#[derive(Debug)]
pub(super) struct Member {
    pub(super) bond: String,
    pub(super) mac: MacAddr,
    pub(super) state: MemberState,
    /// Since when it has had a carrier.
    pub(super) up_since: Option<Instant>,
    pub(super) heard: Option<Heard>,
    /// It was active under an earlier agent. It stays so, and says nothing, until the partner speaks.
    pub(super) is_inherited: bool,
    /// The last frame that it sent.
    said: Option<[Party; 2]>,
    pub(super) speaks_at: Instant,
    limiter: Limiter,
}

impl Member {
    pub(super) fn new(bond: &str, is_inherited: bool, now: Instant) -> Self {
        Self {
            bond: bond.into(),
            mac: MacAddr::default(),
            state: if is_inherited { MemberState::Active } else { MemberState::Down },
            up_since: is_inherited.then_some(now),
            heard: None,
            is_inherited,
            said: None,
            speaks_at: now,
            limiter: Limiter::default(),
        }
    }

    pub(super) fn set_carrier(&mut self, up: bool, now: Instant) {
        if up != self.up_since.is_some() {
            (self.up_since, self.heard, self.is_inherited) = (up.then_some(now), None, false);
            self.speaks_at = now;
        }
    }

    pub(super) fn hear(&mut self, partner: Party, us: Party, actor: Party, now: Instant) {
        let earlier = self.heard.filter(|it| it.partner.is(partner) && !us.is(actor));
        self.heard =
            Some(Heard { partner, us, at: now, since: earlier.map_or(now, |it| it.since) });
        self.is_inherited = false;
        if self.said.is_none_or(|[said, _]| said != us) {
            self.speaks_at = now;
        }
    }

    /// Gives up a partner that has fallen silent.
    pub(super) fn expire(&mut self, now: Instant) {
        self.heard.take_if(|it| now - it.at >= TIMEOUT);
        self.is_inherited &= !self.has_waited(now);
    }

    pub(super) fn has_waited(&self, now: Instant) -> bool {
        self.up_since.is_some_and(|since| now - since >= TIMEOUT)
    }

    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let timeouts = [self.heard.map(|it| it.at), self.up_since].map(|it| Some(it? + TIMEOUT));
        let speaks_at = self.up_since.filter(|_| !self.is_inherited).map(|_| self.speaks_at);
        timeouts.into_iter().flatten().filter(|&it| it > now).chain(speaks_at).min()
    }

    /// What to send now, if anything. `actor` is this port, with no state yet.
    pub(super) fn speak(
        &mut self,
        actor: Party,
        is_selected: bool,
        now: Instant,
    ) -> Option<[Party; 2]> {
        self.up_since.filter(|_| !self.is_inherited)?;
        let agrees = self.heard.is_some_and(|it| it.us.is(actor) && it.partner.has(state::IN_SYNC));
        let only_if = |is_so, bits| if is_so { bits } else { 0 };
        let state = actor.state
            | only_if(is_selected, state::IN_SYNC)
            | only_if(is_selected && agrees, state::COLLECTING | state::DISTRIBUTING)
            | only_if(self.heard.is_none(), state::DEFAULTED);
        let frame = [Party { state, ..actor }, self.heard.map(|it| it.partner).unwrap_or_default()];
        if now < self.speaks_at && self.said == Some(frame) {
            return None;
        }
        let may_speak = self.limiter.admit(RATE, now);
        self.speaks_at = now + if may_speak { PERIOD } else { RETRY };
        may_speak.then(|| *self.said.insert(frame))
    }
}
