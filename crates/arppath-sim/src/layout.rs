//! A run's cables: the topology's, spare ones for hosts to move to, and those of ordinary switches.

use std::time::Duration;

use arppath_common::networks::Network;
use arppath_common::{MacAddr, PortId};
use arppath_topology::End;

use crate::Options;
use crate::agenda::Cue;
use crate::cable::{Cable, Lane, Plug};
use crate::clock::Clock;
use crate::ordinary::{Make, Ordinary};
use crate::state::{Habit, Host, Node};
use crate::world::World;

const SHORT_CABLE: Duration = Duration::from_micros(5);
const ON_ONE_PORT: &str = "ordinary switch on one port";
const IN_A_LINK: &str = "ordinary switch in a link";
const IN_A_LOOP: &str = "ordinary switch in a loop";

impl World<'_> {
    pub(crate) fn lay_out(&mut self, options: Options) {
        let topology = self.scenario.topology;
        // From a rack to a continent. The more switches, the closer they stand.
        let share = Duration::from_millis(40) / topology.switches.len() as u32;
        let longest = Duration::from_micros(5 << self.random.u8(..11)).min(share);
        self.agent_latency = self.agent_latency.min(share);
        let share_a_machine = self.random.bool();
        for switch in &topology.switches {
            let own = Clock::separate(self.now, &mut self.random);
            let clock = if share_a_machine { Clock::default() } else { own };
            let lanes = vec![Lane::default(); switch.ports.into()];
            self.nodes.push(Node { clock, lanes, ..Node::default() });
        }
        for link in &topology.links {
            let delay = longest.mul_f64(self.random.f64());
            let cable = self.lay(link.ends.map(Plug::Switch), delay);
            self.links.push(cable);
        }
        (0..topology.hosts.len()).for_each(|host| self.add_host(host));
        for switch in 0..self.nodes.len() {
            if let Some(end) = self.new_port(switch) {
                let cable = self.lay([Plug::Switch(end), Plug::Nothing], SHORT_CABLE);
                self.spare_cables.push(cable);
            }
        }
        let mut random = Cue { turn: u32::MAX, ..Cue::default() }.chance(self.scenario.seed);
        if options.bundles {
            self.add_parallel_cables(&mut random);
        }
        if options.multipath {
            let (is_everywhere, surely) = (random.bool(), random.usize(..self.nodes.len()));
            for (index, node) in self.nodes.iter_mut().enumerate() {
                node.has_multipath = is_everywhere || index == surely || random.bool();
            }
        }
        for turn in 0..options.ordinary_switches.into() {
            let cue = Cue { turn, ..Cue::default() };
            if self.script.plays(cue) {
                self.add_ordinary(&mut cue.chance(self.scenario.seed));
            }
        }
    }

    /// Gives the first link a second cable, and a third of the others one or two more.
    fn add_parallel_cables(&mut self, random: &mut fastrand::Rng) -> Option<()> {
        for (index, link) in self.scenario.topology.links.iter().enumerate() {
            let more = if index == 0 { 1 } else { random.choice([0, 0, 0, 0, 1, 2])? };
            for _ in 0..more {
                let ends =
                    [self.new_port(link.ends[0].switch)?, self.new_port(link.ends[1].switch)?];
                let delay = self.cables[index].delay.mul_f64(0.5 + random.f64());
                let cable = self.lay(ends.map(Plug::Switch), delay);
                self.links.push(cable);
            }
        }
        Some(())
    }

    fn lay(&mut self, plugs: [Plug; 2], delay: Duration) -> usize {
        let cable = self.cables.len();
        self.cables.push(Cable::new(plugs, delay));
        (0..2).for_each(|side| self.plug(Lane { cable, side }, plugs[side]));
        cable
    }

    /// Has `plug` send on `lane`.
    pub(crate) fn plug(&mut self, lane: Lane, plug: Plug) {
        self.cables[lane.cable].plugs[lane.side] = plug;
        match plug {
            Plug::Switch(end) => self.nodes[end.switch].lanes[end.port.index() - 1] = lane,
            Plug::Ordinary(ordinary) => self.ordinaries[ordinary].lanes.push(lane),
            Plug::Host(host) => self.hosts[host].lane = Some(lane),
            Plug::Nothing => {}
        }
    }

    fn new_port(&mut self, switch: usize) -> Option<End> {
        let lanes = &mut self.nodes[switch].lanes;
        let port = PortId::new(u8::try_from(lanes.len() + 1).ok()?)?;
        lanes.push(Lane::default());
        Some(End { switch, port })
    }

    fn add_host(&mut self, host: usize) {
        let planned = &self.scenario.topology.hosts[host];
        let (mac, network) = (planned.mac, planned.networks.untagged);
        let habit = match self.random.u8(..8) {
            0 => Habit::Silent,
            1 => Habit::NeverArps,
            _ => Habit::Ordinary,
        };
        // A tenant's host is known only by the address that it sends from.
        let is_gateway = self.random.u8(..12) == 0 && network.tenant_id().is_none();
        let source =
            if is_gateway { MacAddr::from_bits(0x0600_0000_0000 | host as u64) } else { mac };
        self.directory.members.entry(network).or_default().push(host);
        self.hosts.push(Host { mac, source, network, habit, lane: None, moves: 0 });
        let cable = self.lay([Plug::Switch(planned.at), Plug::Host(host)], SHORT_CABLE);
        self.cables[cable].network = network;
    }

    /// Puts one before a host, into a link, or on new ports of several switches.
    fn add_ordinary(&mut self, random: &mut fastrand::Rng) -> Option<()> {
        let (make, plug) = (random.choice(Make::ALL)?, Plug::Ordinary(self.ordinaries.len()));
        let is_on_a_switch = |host: &usize| {
            let cable = self.hosts[*host].lane.map(|lane| &self.cables[lane.cable]);
            cable.is_some_and(|it| it.network == Network::DEFAULT && it.plugs[0].is_switch())
        };
        let host = *random.choice(&self.talkers)?;
        let host = Some(host).filter(is_on_a_switch);
        let host_lane = host.and_then(|host| self.hosts[host].lane);
        self.ordinaries.push(Ordinary::new(make));

        let place = match (random.u8(..3), host_lane) {
            (0, Some(lane)) => {
                self.plug(lane, plug);
                self.uplinks.push(lane.cable);
                self.lay([plug, Plug::Host(host?)], SHORT_CABLE);
                ON_ONE_PORT
            }
            // VLANs and tenants do not cross one.
            (1, _) if !self.has_networks() && self.links.len() > 1 => {
                let cable = self.links.swap_remove(random.usize(..self.links.len()));
                let far = self.cables[cable].plugs[1];
                self.plug(Lane { cable, side: 1 }, plug);
                let other = self.lay([far, plug], SHORT_CABLE);
                self.uplinks.extend([cable, other]);
                IN_A_LINK
            }
            _ => {
                for _ in 0..random.u8(2..=3) {
                    let end = self.new_port(random.usize(..self.nodes.len()))?;
                    let cable = self.lay([Plug::Switch(end), plug], SHORT_CABLE);
                    self.uplinks.push(cable);
                }
                IN_A_LOOP
            }
        };
        if let Some(lane) = host_lane.filter(|_| place != ON_ONE_PORT && random.u8(..4) != 0) {
            self.plug(lane, Plug::Nothing);
            self.cables[lane.cable].has_carrier = false;
            self.spare_cables.push(lane.cable);
            self.lay([plug, Plug::Host(host?)], SHORT_CABLE);
        }
        let lanes = &self.ordinaries.last()?.lanes;
        let ends: Vec<_> = lanes.iter().map(|lane| self.lane_name(lane.reverse())).collect();
        *self.report.faults.entry(place).or_default() += 1;
        self.note(format!("o{} is on {}: {}", self.ordinaries.len(), ends.join(", "), make.name()));
        Some(())
    }
}
