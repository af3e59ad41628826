//! Where the flow tables meet ARP-Path: what comes before them, and what `NORMAL` and `FLOOD` are.
//!
//! A flood from another switch runs its race before the tables, so that a late copy can be kept
//! from the controller. A host's runs it only if a flow floods it.

use arppath_common::layout::{ETHERTYPE_AT, IPV4};
use arppath_common::networks::Audience;
use arppath_common::telemetry::APT;
use arppath_common::{
    Datapath, DropReason, Entry, Frame, FrameMut, Headers, Instant, MacAddr, Pipeline, PortId,
    PortState, Punt, Ruling, Table, Verdict, control, is_for_group, rules,
};

use crate::layout::{Root, config};
use crate::run::Output;

/// How a frame stands in its race, when it meets the tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Race {
    standing: u64,
    /// The source that it ran with. A flow may change that.
    source: MacAddr,
}

impl Race {
    /// It has run none.
    pub const OPEN: Self = Self::new(0);
    /// It comes back from a controller, and may have run one before it went there.
    pub const PAST: Self = Self::new(1);
    /// It is a late copy. Flows may still send it to ports by number, and nowhere else.
    pub const LOST: Self = Self::new(2);
    const WON: u64 = 3;
    const WON_AS_UNICAST: u64 = 4;

    const fn new(standing: u64) -> Self {
        Self { standing, source: MacAddr::from_bits(0) }
    }

    /// It as one byte, for a later hook.
    pub fn code(self) -> u8 {
        self.standing as u8
    }

    /// The inverse of [`code`](Self::code), for the same frame.
    pub fn from_code(code: u8, frame: &impl Frame) -> Self {
        if u64::from(code) < Self::WON { Self::new(code.into()) } else { Self::won(frame) }
    }

    /// That of a flood that has won with this source.
    fn won(frame: &impl Frame) -> Self {
        let standing = if is_for_group(frame) { Self::WON } else { Self::WON_AS_UNICAST };
        Self { standing, source: source_of(frame) }
    }

    fn is_lost(self) -> bool {
        self.standing == Self::LOST.standing
    }

    /// Whether it has won, and flows have left it the flood that it was.
    fn stands_for(self, frame: &impl Frame) -> bool {
        self == Self::won(frame)
    }
}

/// What is left to do with a frame for `NORMAL` or `FLOOD`.
enum Plan {
    Settled(Verdict),
    /// It has won its race, and only the proxy may stop it.
    Flood,
    Race,
    Switch,
}

fn source_of(frame: &impl Frame) -> MacAddr {
    frame.mac_at(6).unwrap_or_default()
}

/// ARP-Path, for frames that arrive on one port at one time.
#[derive(Debug)]
pub struct Hybrid<'a, D> {
    datapath: &'a D,
    root: &'a Root,
    ingress: PortId,
    now: Instant,
}

impl<'a, D: Datapath> Hybrid<'a, D> {
    /// That of `datapath`, beside the tables of `root`. For a frame that comes from no port,
    /// `ingress` is one that does not exist.
    pub fn new(datapath: &'a D, root: &'a Root, ingress: PortId, now: Instant) -> Self {
        Self { datapath, root, ingress, now }
    }

    /// All that comes before the tables. Gives a verdict if the frame is not to meet them.
    pub fn admit(&self, frame: &mut impl FrameMut) -> Result<Race, Verdict> {
        let pipeline = self.pipeline();
        let entered = self.enter(frame);
        let is_marked = entered == Ruling::Flood;
        let ruling = if let Ruling::Stop(_) = entered { entered } else { pipeline.rules(frame) };
        match ruling {
            Ruling::Normal => {}
            _ if is_marked => return Err(pipeline.switch_marked(frame, ruling)),
            _ => return Err(pipeline.switch(frame, ruling)),
        }
        if self.state() != PortState::Fabric || !(is_marked || is_for_group(frame)) {
            return Ok(Race::OPEN);
        }
        let is_own =
            self.root.has_claimed(source_of(frame), self.now) && !self.is_link_local(frame);
        match if is_own { DropReason::LostRace.into() } else { pipeline.race(frame) } {
            Verdict::Flood => Ok(Race::won(frame)),
            Verdict::Drop(DropReason::LinkLocal) => Ok(Race::OPEN),
            // A flow would take a late copy of a unicast for another frame, and deliver it.
            Verdict::Drop(DropReason::LostRace) if !is_marked => Ok(Race::LOST),
            refused => Err(refused),
        }
    }

    fn enter(&self, frame: &mut impl FrameMut) -> Ruling {
        let (switch, state) = (self.datapath.switch(), self.state());
        let uses_arp_path = self.root.has(Root::USES_ARP_PATH);
        // Whatever the ruling is, the pipeline takes a control frame aside.
        // With no ARP-Path it is data, unless it would slip past the rules, which never see one.
        let is_control = frame.mac_at(0).is_some_and(|dst| control::is_control(frame, dst))
            && (uses_arp_path || rules::are_in_force(switch));
        if is_control {
            // An Echo that tries a mark must lose it.
            self.pipeline().enter(frame);
            DropReason::PortClosed.into()
        } else if state == PortState::Blocked {
            DropReason::PortClosed.into()
        } else if state == PortState::Closed {
            Ruling::Stop(Verdict::Punt(Punt::Early))
        } else if self.root.port(self.ingress).number == 0 {
            DropReason::PortClosed.into()
        } else if self.root.port(self.ingress).config & config::NO_RECV != 0 {
            DropReason::PortDisabled.into()
        } else if uses_arp_path && state == PortState::Edge && has_telemetry(frame) {
            DropReason::BadTelemetry.into()
        } else if uses_arp_path || switch.has_reservations() {
            self.pipeline().enter(frame)
        } else {
            Ruling::Normal
        }
    }

    /// What becomes of a copy that the tables send to `output`. A packet-in is a punt for the controller.
    pub fn verdict(&self, frame: &mut impl FrameMut, output: Output, race: Race) -> Verdict {
        let port = |id| self.datapath.switch().port(id);
        let verdict = match output {
            Output::Port(id) => return Verdict::Forward(id),
            _ if race.is_lost() => DropReason::LostRace.into(),
            Output::Controller if port(self.ingress).may_punt(Punt::Controller, self.now) => {
                Verdict::Punt(Punt::Controller)
            }
            Output::Controller => DropReason::PuntLimit.into(),
            _ => match self.plan(frame, output == Output::Flood, race) {
                Plan::Settled(verdict) => verdict,
                Plan::Flood => self.pipeline().resolve(frame, Verdict::Flood),
                Plan::Race => self.pipeline().race(frame),
                Plan::Switch => self.pipeline().switch(frame, Ruling::Normal),
            },
        };
        let is_muted = verdict.egress().is_some_and(|id| port(id).is_muted());
        if is_muted { DropReason::PortDisabled.into() } else { verdict }
    }

    /// What `FLOOD` or else `NORMAL` leaves ARP-Path to do. A unicast that cannot be flooded safely
    /// from here is switched instead.
    fn plan(&self, frame: &impl Frame, must_flood: bool, race: Race) -> Plan {
        let is_group = is_for_group(frame);
        let may_flood = is_group || (must_flood && self.datapath.switch().floods_unicast());
        if race.stands_for(frame) {
            if is_group && !must_flood { Plan::Flood } else { Plan::Settled(Verdict::Flood) }
        } else if self.is_portless() {
            let known = self.entry(frame, 0).port().filter(|_| !is_group && !must_flood);
            Plan::Settled(known.map_or_else(|| self.start_flood(frame), Verdict::Forward))
        } else if !may_flood {
            Plan::Switch
        } else if self.state() == PortState::Fabric {
            self.resume_flood(frame, race)
        } else if must_flood {
            Plan::Race
        } else {
            Plan::Switch
        }
    }

    /// For a flood from another switch that has been to the controller, or that a flow has changed.
    ///
    /// A neighbour's copy comes back as late as its controller makes it. If each switch sends within
    /// half of the lock time or not at all, every copy finds the lock still held.
    fn resume_flood(&self, frame: &impl Frame, race: Race) -> Plan {
        let source = self.entry(frame, 6);
        Plan::Settled(if self.is_link_local(frame) {
            DropReason::LinkLocal.into()
        } else if source.port() == Some(self.ingress) && source.is_freshly_locked() {
            Verdict::Flood
        } else if !is_for_group(frame) {
            // The switches that it has passed as a unicast would take its copies for new.
            return Plan::Switch;
        } else if race == Race::PAST && source.route.port().is_some() {
            DropReason::ControllerSlow.into()
        } else {
            self.start_flood(frame)
        })
    }

    fn start_flood(&self, frame: &impl Frame) -> Verdict {
        let until = self.now + self.datapath.switch().lock_time();
        if self.root.claim(source_of(frame), self.now, until) {
            Verdict::Flood
        } else {
            DropReason::FloodLimit.into()
        }
    }

    fn is_link_local(&self, frame: &impl Frame) -> bool {
        self.datapath.switch().keeps_on_link(frame.mac_at(0).unwrap_or_default())
    }

    /// What the path table has on the address at an offset.
    fn entry(&self, frame: &impl Frame, offset: usize) -> Entry {
        let network = Audience::of(self.datapath.switch(), frame).network;
        Table::new(self.datapath, self.now)
            .get(network.key(frame.mac_at(offset).unwrap_or_default()))
    }

    fn is_portless(&self) -> bool {
        !cfg!(target_arch = "bpf") && self.root.port(self.ingress).number == 0
    }

    fn state(&self) -> PortState {
        self.datapath.switch().port(self.ingress).state()
    }

    fn pipeline(&self) -> Pipeline<'a, D> {
        Pipeline::new(self.datapath, self.ingress, self.now)
    }
}

fn has_telemetry(frame: &impl Frame) -> bool {
    let is_ip = frame.u16_at(ETHERTYPE_AT) == Some(IPV4);
    !is_ip && Headers::parse(frame).is_ok_and(|it| it.ethertype == APT)
}
