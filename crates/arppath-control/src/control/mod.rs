//! The events that the control logic takes, and the part that each goes to.

mod frames;
mod lanes;
mod messages;

use std::time::Duration;

use arppath_common::control::is_control;
use arppath_common::networks::Networks;
use arppath_common::snooping::Traffic;
use arppath_common::{Datapath, DropReason, Instant, Key, PortId, Punt, Verdict};

use crate::bonds::{self, Bonds};
use crate::carry::Carry;
use crate::context::Context;
use crate::early::Early;
use crate::hold::Hold;
use crate::lag::Lag;
use crate::links::{Change, Links};
use crate::load::Load;
use crate::moves::Moves;
use crate::multipath::Multipath;
use crate::pace::Pace;
use crate::refresh::Refresh;
use crate::repair::Repair;
use crate::seen::Seen;
use crate::silent::Silent;
use crate::snooping::Snooping;
use crate::stowaway::Stowaway;
use crate::sweep::Sweep;
use crate::tenants::Tenants;
use crate::veto::Veto;
use crate::{
    Action, Config, Detour, Neighbor, Notice, PortConfig, RepairStats, Role, Status, SwitchId,
    TenantHost, reservations, telemetry, untag,
};

/// One switch's control logic, over its data plane's tables.
#[derive(Debug)]
pub struct Control<D> {
    pub(crate) cx: Context<D>,
    links: Links,
    bonds: Bonds,
    load: Load,
    multipath: Multipath,
    snooping: Snooping,
    seen: Seen,
    pace: Pace,
    lag: Lag,
    veto: Veto,
    repair: Repair,
    early: Early,
    hold: Hold,
    carry: Carry,
    silent: Silent,
    moves: Moves,
    stowaway: Stowaway,
    sweep: Sweep,
    refresh: Refresh,
    tenants: Tenants,
}

impl<D: Datapath> Control<D> {
    /// Control logic with no ports. If `datapath` has had an agent before, this one takes over its
    /// identity, and each port resumes its session when it is added.
    pub fn new(datapath: D, config: Config, now: Instant) -> Self {
        let veto = Veto::new(datapath.switch(), now);
        let mut cx = Context::new(datapath, config, now);
        let mut repair = Repair::default();
        // The last agent may have ended between closing a port and breaking its routes.
        repair.abandon_routes_via(&cx, |port| !cx.state(port).forwards());
        let mut links = Links::new(&cx);
        let multipath = Multipath::new(&cx, &mut links);
        Self {
            links,
            bonds: Bonds::default(),
            load: Load::default(),
            multipath,
            snooping: Snooping::new(&cx),
            seen: Seen::new(cx.switch(), now),
            pace: Pace::default(),
            lag: Lag::new(&mut cx),
            veto,
            repair,
            early: Early::default(),
            hold: Hold::default(),
            carry: Carry::default(),
            silent: Silent::default(),
            moves: Moves::default(),
            stowaway: Stowaway::default(),
            sweep: Sweep::default(),
            refresh: Refresh::default(),
            tenants: Tenants::default(),
            cx,
        }
    }

    /// Takes a frame that the pipeline punted.
    pub fn receive(&mut self, ingress: PortId, punt: Punt, frame: Vec<u8>, now: Instant) {
        self.cx.now = now;
        let mut held = self.cx.held(ingress, frame);
        match punt {
            _ if self.links.get(ingress).is_none() => self.cx.discard(held, DropReason::PortClosed),
            Punt::Control
                if Traffic::of(&held.frame).is_some()
                    && !is_control(&held.frame, held.destination().mac()) =>
            {
                self.snoop(held)
            }
            Punt::Hello | Punt::Control | Punt::Carry => {
                if let Err(reason) = self.on_control_frame(ingress, &held.frame) {
                    self.cx.discard(held, reason);
                }
                self.follow_links();
            }
            Punt::Broken | Punt::Unknown if untag(&mut held.frame) => self.look_up(held),
            Punt::Broken | Punt::Unknown => self.repair.ask(&self.cx, held.destination()),
            Punt::Controller if !untag(&mut held.frame) => {}
            Punt::Stranger | Punt::Moved | Punt::Controller => {
                self.execute(held, Verdict::Punt(punt))
            }
            Punt::Early => self.on_early(held),
            Punt::Sample => {}
        }
    }

    /// Takes a notice from the pipeline.
    pub fn notice(&mut self, notice: Notice, now: Instant) {
        self.cx.now = now;
        match notice {
            Notice::NewHost(key) => {
                self.repair.claim(&mut self.cx, &mut self.links, key);
                self.release(key);
            }
            Notice::Sample(ingress, sample, start) => {
                telemetry::on_sample(&mut self.cx, ingress, sample, start)
            }
        }
    }

    /// Does what is due. Call it after each batch of events too, since it sends what they queued.
    pub fn tick(&mut self, now: Instant) {
        self.cx.now = now;
        self.bonds.tick(&mut self.cx, &mut self.links);
        let round_trip = self.links.longest_round_trip();
        for port in self.links.ports(|_, link| link.deadline().is_some_and(|due| due <= now)) {
            let data_at = self.cx.switch().port(port).heard_at();
            self.links.with(&mut self.cx, port, |link| link.tick(data_at, round_trip, now));
            self.follow_links();
            self.lag.watch(&mut self.cx, &mut self.links, port);
        }
        self.stowaway.tick(&mut self.cx, &mut self.links);
        self.follow_links();
        self.veto.tick(&mut self.cx, &mut self.links);
        self.lag.tick(&mut self.cx, &self.links);
        self.tick_frames();

        let Self { cx, links, repair, carry, .. } = self;
        self.sweep.tick(cx, links, repair, &mut self.silent);
        for mut held in self.refresh.questions(cx) {
            if let Some(egress) = telemetry::route_own(cx, repair, &mut held) {
                cx.forward(held, egress);
            }
        }
        // Repairs go first.
        self.pace.spend(now, || {
            if repair.send_list(cx, links) { 1 } else { carry.send_next(cx, links) }
        });
        self.tick_lanes();
        self.links.end_turn(&mut self.cx);
        self.cx.switch().note_change();
        self.cx.due = Some(self.deadline());
    }

    /// When [`tick`](Self::tick) is next due.
    pub fn deadline(&self) -> Instant {
        let has_queue = self.carry.is_waiting() || self.repair.is_waiting();
        let timers = [
            self.links.deadline(),
            self.bonds.deadline(self.cx.now),
            self.load.deadline(&self.cx),
            self.multipath.deadline(self.cx.now),
            self.snooping.deadline(),
            self.tenants.deadline(),
            self.moves.deadline(),
            self.hold.deadline(),
            self.repair.deadline(),
            has_queue.then(|| self.pace.next_turn(self.cx.now)),
        ];
        timers.into_iter().flatten().fold(self.sweep.deadline(), Instant::min)
    }

    /// The next thing to do.
    pub fn next_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// Adds a port. Follow with [`set_carrier`](Self::set_carrier).
    pub fn add_port(&mut self, port: PortId, mut config: PortConfig, now: Instant) {
        let Self { cx, links, .. } = self;
        cx.now = now;
        // Or a host could leave its network by posing as a switch.
        if config.networks != Networks::default() {
            config.role = Role::Edge;
        }
        if reservations::join(cx, port, &config.networks) {
            self.repair.abandon_routes(cx, port);
            self.multipath.drop_ports(cx, |it| it == port);
            self.tenants.forget_port(port);
        }
        let needed = reservations::needed_by(cx, &config.networks);
        reservations::reserve(cx, links, &needed.words());
        Load::set_speed(cx, port, None);
        if self.bonds.get(port).is_none() {
            self.bonds.assign(cx, port, None);
        }
        self.bonds.set_mac(port, config.mac);
        links.add(cx, port, &config, self.bonds.get(port).map(|it| bonds::identity(it.0)));
        self.follow_links();
    }

    /// Removes a port, and tells its neighbour. Send the actions before letting go of the interface.
    pub fn remove_port(&mut self, port: PortId, now: Instant) {
        self.cx.now = now;
        self.bonds.assign(&self.cx, port, None);
        self.links.remove(&mut self.cx, port);
        self.follow_links();
    }

    /// Reports whether a port has a carrier. Repeating the same news does nothing.
    pub fn set_carrier(&mut self, port: PortId, up: bool, now: Instant) {
        self.cx.now = now;
        if self.links.get(port).is_some() {
            if self.bonds.set_carrier(port, up, now) {
                self.bonds.tick(&mut self.cx, &mut self.links);
            } else {
                self.links.with(&mut self.cx, port, |link| link.set_carrier(up, now));
            }
            self.follow_links();
        }
    }

    /// Changes the time between Hellos.
    pub fn set_hello_interval(&mut self, interval: Duration, now: Instant) {
        self.cx.config.hello_interval = interval;
        self.links.follow_interval(&self.cx, now);
    }

    /// Sends a controller's frame, which has the fabric's form, if the port is in its network.
    pub fn packet_out(&mut self, port: PortId, frame: Vec<u8>, now: Instant) {
        self.cx.now = now;
        if self.links.neighbor(port).is_some() {
            // The neighbour may lock its source, with no lock here.
            self.cx.overruled_at.set(now + self.cx.switch().lock_time());
        }
        self.cx.forward(self.cx.held(port, frame), port);
    }

    /// Puts tables of the caller's own between the rules and ARP-Path.
    pub fn set_detour(&mut self, detour: Box<dyn Detour>) {
        self.cx.detour = Some(detour);
        self.follow_pipeline();
    }

    /// Takes them away again.
    pub fn clear_detour(&mut self) {
        if self.cx.detour.take().is_some() {
            self.follow_pipeline();
        }
    }

    /// Carries out a verdict that the caller has reached, on a frame in the fabric's form.
    pub fn carry_out(&mut self, ingress: PortId, frame: Vec<u8>, verdict: Verdict, now: Instant) {
        self.cx.now = now;
        self.conclude(self.cx.held(ingress, frame), verdict);
    }

    /// Points an address at a neighbour, on a controller's word, and sends on the frames that wait
    /// for it. It does nothing for a port with no neighbour, or for one of this switch's own hosts.
    pub fn set_path(&mut self, key: Key, port: PortId, now: Instant) {
        self.cx.now = now;
        if Repair::set_path(&self.cx, key, port) {
            self.release(key);
        }
    }

    /// Forgets the path to an address, so that the next frame for it starts a repair.
    pub fn forget_path(&mut self, key: Key, now: Instant) {
        self.cx.now = now;
        self.repair.forget_path(&self.cx, key);
    }

    /// Asks the fabric at once for the path that an [`Action::Miss`] waits for.
    pub fn repair_alone(&mut self, frame: Vec<u8>, now: Instant) {
        self.cx.now = now;
        self.hold.hurry(self.cx.held(PortId::FIRST, frame).destination(), now);
    }

    /// Sends a stand-in for a frame that one of this switch's hosts has not sent, and says whether
    /// the source is such a host. The last switch on the way reports it.
    pub fn probe(&mut self, frame: Vec<u8>, now: Instant) -> bool {
        self.cx.now = now;
        telemetry::probe(&mut self.cx, &mut self.repair, frame)
    }

    /// Takes back an earlier agent's hosts.
    pub fn restore(&mut self, hosts: impl IntoIterator<Item = TenantHost>) {
        self.tenants.restore(&mut self.cx, &mut self.links, hosts);
    }

    /// The hosts that have had a virtual address here. The next agent should [`restore`](Self::restore) them.
    pub fn tenant_hosts(&self) -> impl Iterator<Item = TenantHost> {
        self.tenants.hosts()
    }

    /// Another switch that hands out the same virtual addresses, since it has the same device id.
    pub fn twin(&self) -> Option<SwitchId> {
        self.tenants.twin(self.cx.now)
    }

    /// The switch's identity in the fabric.
    pub fn id(&self) -> SwitchId {
        self.cx.id
    }

    /// What a port has found on its other end.
    pub fn status(&self, port: PortId) -> Option<Status> {
        self.links.get(port).map(|link| link.status)
    }

    /// The switch on the other end of a port.
    pub fn neighbor(&self, port: PortId) -> Option<&Neighbor> {
        self.links.neighbor(port)
    }

    /// Counts of repair work.
    pub fn repair_stats(&self) -> RepairStats {
        RepairStats {
            carried: self.carry.count,
            moved: self.moves.count,
            loops_broken: self.sweep.loops_broken,
            ..self.repair.stats
        }
    }

    /// The tables.
    pub fn datapath(&self) -> &D {
        &self.cx.datapath
    }

    /// Ends the control logic as a crash would, and leaves the tables for the next.
    pub fn into_datapath(self) -> D {
        self.cx.datapath
    }

    /// Tells the other parts what has changed on the links.
    fn follow_links(&mut self) {
        while let Some(change) = self.links.next_change() {
            match change {
                Change::LostLanes(port) => self.multipath.drop_ports(&self.cx, |it| it == port),
                Change::Failed(port) => self.repair.on_failed_link(port, self.cx.now),
                Change::Stale(port) => {
                    self.snooping.forget_port(port, self.cx.datapath.heir(port), self.cx.now);
                    self.repair.abandon_routes(&self.cx, port);
                    self.hold.forget_port(&mut self.cx, port);
                    self.moves.forget_port(&mut self.cx, port);
                    self.early.forget_port(&mut self.cx, port);
                }
                Change::Status(port, status) => {
                    if status.port_state().forwards() {
                        self.repair.on_open_port(&self.cx, port);
                        self.snooping.on_open_port(&self.cx, port);
                    }
                    if status == Status::Fabric {
                        self.tenants.on_new_neighbor(self.cx.now);
                        self.repair.on_new_neighbor(self.cx.now);
                        self.multipath.on_new_neighbor(self.cx.now);
                    }
                    let early = self.early.release(&mut self.cx, port, status);
                    early.into_iter().for_each(|held| self.run(held));
                }
            }
        }
    }
}
