//! What goes wrong, and how it ends.

use std::time::Duration;

use arppath_common::MacAddr;

use crate::cable::{Congestion, Lane, Plug};
use crate::node::{SHORTEST_RESTART, TABLE_SIZE};
use crate::state::Mend;
use crate::state::{Deed, Habit};
use crate::world::{Event, World};

impl World<'_> {
    fn up_to(&mut self, millis: u64) -> Duration {
        // Short times are as likely as long ones, since races hide in them.
        Duration::from_secs_f64((millis as f64 * 10.0).powf(self.random.f64()) / 10_000.0)
    }

    pub(crate) fn mend_after(&mut self, delay: Duration, mend: Mend) {
        self.faults_end = self.faults_end.max(self.now + delay);
        self.schedule(self.now + delay, Event::Mend(mend));
    }

    pub(crate) fn start_fault(&mut self) -> Option<()> {
        let switch = self.random.usize(..self.nodes.len());
        let link = self
            .random
            .choice(&self.links)
            .map(|&cable| Lane { cable, side: self.random.usize(..2) });
        let (lasts, is_for_good) = (self.up_to(3000), self.random.u8(..8) == 0);
        let switch_name = &self.scenario.topology.switches[switch].name;

        let (kind, place) = match self.random.u8(..16) {
            0..=3 => {
                self.set_carrier(link?.cable, false);
                if !is_for_good {
                    self.mend_after(lasts, Mend::Restore(link?.cable));
                }
                ("cut", self.lane_name(link?))
            }
            choice @ 4..=7 => {
                let Lane { cable, side } = link?;
                let (kind, loss) = [
                    ("silent failure", [1.0, 1.0]),
                    ("one-way failure", [1.0, 0.0]),
                    ("loss", [0.3, 0.3]),
                    ("loss", [0.05, 0.0]),
                ][usize::from(choice - 4)];
                (0..2).for_each(|way| self.cables[cable].directions[side ^ way].loss = loss[way]);
                if !is_for_good || kind == "loss" {
                    self.mend_after(lasts, Mend::StopLoss(cable));
                }
                (kind, self.lane_name(link?))
            }
            choice @ 8..=9 => {
                // A deep queue holds frames for longer than the lock time.
                let (kind, ramp) = if choice == 8 {
                    ("queue", self.up_to(100))
                } else {
                    ("deep queue", Duration::from_secs(3))
                };
                let congestion = &mut self.cables[link?.cable].directions[link?.side].congestion;
                if self.now < congestion.end() {
                    return None;
                }
                *congestion = Congestion { start: self.now, ramp };
                // The switches keep their locks long for a while after.
                self.faults_end = self.faults_end.max(self.now + 3 * ramp);
                (kind, self.lane_name(link?))
            }
            10 => {
                self.nodes[switch].control.as_ref()?;
                self.restart(switch, lasts);
                ("switch restart", switch_name.clone())
            }
            choice @ 11..=12 => {
                self.nodes[switch].control.as_ref()?;
                let pause = self.up_to(600);
                self.stall(
                    switch,
                    pause,
                    if choice == 11 { Mend::Boot(switch) } else { Mend::Wait },
                );
                (if choice == 11 { "agent restart" } else { "agent stall" }, switch_name.clone())
            }
            13..=14 => ("host move", self.move_host()?),
            _ => ("address flood", self.flood_addresses()?),
        };
        self.count_fault(kind, &place);
        Some(())
    }

    pub(crate) fn start_mishap(&mut self) -> Option<()> {
        let (switch, lasts) = (self.random.usize(..self.nodes.len()), self.up_to(3000));
        let switch_name = self.scenario.topology.switches[switch].name.clone();
        let (kind, place) = match self.random.u8(..if self.uplinks.is_empty() { 4 } else { 8 }) {
            0..=1 => {
                let lane =
                    Lane { cable: *self.random.choice(&self.links)?, side: self.random.usize(..2) };
                self.cables[lane.cable].directions[lane.side].disorder = self.up_to(20);
                self.mend_after(lasts, Mend::StopDisorder(lane.cable));
                ("reordering", self.lane_name(lane))
            }
            2 => {
                // As fast as chrony corrects a clock.
                self.nodes[switch].clock.slew(self.now, self.random.i64(-83_333..=83_333));
                self.tell_agent(switch, None);
                self.mend_after(lasts, Mend::StopDrift(switch));
                ("clock drift", switch_name)
            }
            3 => {
                let (ahead, day) = (self.up_to(100), self.up_to(3_600_000).as_nanos() as i64);
                self.nodes[switch].clock.step(self.now, ahead, self.random.choice([day, -day])?);
                self.tell_agent(switch, None);
                ("clock step", switch_name)
            }
            _ => {
                let cable = *self.random.choice(&self.uplinks)?;
                self.set_carrier(cable, false);
                if self.random.u8(..8) != 0 {
                    self.mend_after(lasts, Mend::Restore(cable));
                }
                ("cut to an ordinary switch", self.lane_name(Lane { cable, side: 0 }))
            }
        };
        self.count_fault(kind, &place);
        Some(())
    }

    pub(crate) fn count_fault(&mut self, kind: &'static str, place: &str) {
        *self.report.faults.entry(kind).or_default() += 1;
        self.note(format!("{kind}: {place}"));
    }

    pub(crate) fn restart(&mut self, switch: usize, lasts: Duration) {
        self.nodes[switch].control = None;
        self.nodes[switch].inbox.clear();
        self.mend_after(lasts + SHORTEST_RESTART, Mend::Boot(switch));
    }

    /// The agent does nothing for a while, and the data plane goes on.
    pub(crate) fn stall(&mut self, switch: usize, pause: Duration, then: Mend) {
        self.nodes[switch].stalled_until = self.nodes[switch].stalled_until.max(self.now + pause);
        self.mend_after(pause, then);
    }

    fn take_spare_cable(&mut self) -> Option<usize> {
        let at = self.random.choice(0..self.spare_cables.len())?;
        Some(self.spare_cables.swap_remove(at))
    }

    fn move_host(&mut self) -> Option<String> {
        let host = self.random.choice(self.talkers.clone())?;
        self.hosts[host].lane?;
        let cable = self.take_spare_cable()?;
        if self.hosts[host].habit == Habit::Ordinary && self.random.bool() {
            self.act(host, Deed::Broadcast { content: 0 });
        }
        let away = self.up_to(500);
        self.move_to(host, cable, away);
        Some(self.name_move(host, cable))
    }

    pub(crate) fn move_to(&mut self, host: usize, cable: usize, away: Duration) {
        let Some(Lane { cable: old, .. }) = self.hosts[host].lane.take() else { return };
        self.cables[old].plugs[1] = Plug::Nothing;
        self.hosts[host].moves += 1;
        if self.cables[old].plugs[0].is_switch() || !self.has_networks() {
            self.spare_cables.push(old);
        }
        // A virtual machine leaves with no loss of carrier.
        if self.random.bool() {
            self.set_carrier(old, false);
        }
        // Its last frames have reached the old switch by the time that it speaks again.
        let uplink = self.uplinks.iter().map(|&it| 21 * self.cables[it].delay).max();
        let uplink = uplink.filter(|_| !self.cables[old].plugs[0].is_switch()).unwrap_or_default();
        self.mend_after(away + 3 * self.cables[old].delay + uplink, Mend::PlugIn { host, cable });
    }

    pub(crate) fn name_move(&self, host: usize, cable: usize) -> String {
        let to = self.lane_name(Lane { cable, side: 0 });
        format!("{} to {to}", self.scenario.topology.hosts[host].name)
    }

    fn flood_addresses(&mut self) -> Option<String> {
        let cable = self.take_spare_cable()?;
        self.set_carrier(cable, true);
        for index in 0..2 * TABLE_SIZE {
            let source = MacAddr::from_bits(0x0e00_0000_0000 | u64::from(self.random.u32(..)));
            self.schedule(
                self.now + Duration::from_millis(index.into()),
                Event::Spoof(Lane { cable, side: 1 }, source),
            );
        }
        self.mend_after(Duration::from_millis(400), Mend::Unplug(cable));
        Some(self.lane_name(Lane { cable, side: 0 }))
    }

    pub(crate) fn mend(&mut self, mend: Mend) {
        match mend {
            Mend::Wait => return,
            Mend::Restore(cable) => self.set_carrier(cable, true),
            Mend::StopLoss(cable) => {
                self.cables[cable].directions.iter_mut().for_each(|direction| direction.loss = 0.0)
            }
            Mend::StopDisorder(cable) => {
                self.cables[cable].directions.iter_mut().for_each(|it| it.disorder = Duration::ZERO)
            }
            Mend::StopDrift(switch) => {
                self.nodes[switch].clock.slew(self.now, 0);
                self.tell_agent(switch, None);
            }
            Mend::Boot(switch) => self.start_agent(switch),
            Mend::Unplug(cable) => self.set_carrier(cable, false),
            Mend::PlugIn { host, cable } => {
                self.plug(Lane { cable, side: 1 }, Plug::Host(host));
                self.set_network(cable, self.hosts[host].network);
                self.set_carrier(cable, true);
                self.speak_up(host);
            }
        }
        self.note(match mend {
            Mend::Restore(cable) | Mend::StopLoss(cable) | Mend::StopDisorder(cable) => {
                format!("mended: {}", self.lane_name(Lane { cable, side: 0 }))
            }
            Mend::Boot(switch) => {
                format!("started: {}", self.scenario.topology.switches[switch].name)
            }
            Mend::PlugIn { cable, .. } => {
                format!("plugged in: {}", self.lane_name(Lane { cable, side: 0 }))
            }
            Mend::Unplug(_) | Mend::StopDrift(_) | Mend::Wait => return,
        });
    }

    /// A host that has moved must send something, or no switch could know.
    pub(crate) fn speak_up(&mut self, host: usize) {
        let target = self.random.choice(
            self.talkers
                .iter()
                .copied()
                .filter(|&other| {
                    other != host
                        && self.address(other).is_some()
                        && self.hosts[other].network == self.hosts[host].network
                })
                .collect::<Vec<_>>(),
        );
        let unicast = target
            .filter(|_| self.hosts[host].habit != Habit::Ordinary)
            .map(|target| Deed::Unicast { target, len: 0 });
        self.act(host, unicast.unwrap_or(Deed::Broadcast { content: 0 }));
    }

    pub(crate) fn set_carrier(&mut self, index: usize, up: bool) {
        let cable = &mut self.cables[index];
        cable.cuts += u32::from(!up);
        if up && !cable.has_carrier {
            cable.mended_at = self.now;
        }
        cable.has_carrier = up;
        for plug in cable.plugs {
            if let (Plug::Ordinary(ordinary), false) = (plug, up) {
                self.ordinaries[ordinary].forget_cable(index);
            } else if let Plug::Switch(end) = plug {
                // The kernel holds back some of its notices for up to a second.
                let delay = if self.random.u8(..4) == 0 { self.up_to(1000) } else { self.up_to(1) };
                self.schedule(self.now + delay, Event::Carrier(end));
                self.faults_end = self.faults_end.max(self.now + delay);
            }
        }
    }
}
