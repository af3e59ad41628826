//! A switch: a data plane that answers at once, and an agent that takes its time.

use std::time::Duration;

use arppath_common::networks::{Audience, Network};
use arppath_common::{
    Datapath, Entry, Headers, Instant, MacAddr, Pipeline, PortId, Punt, Settings, Table, Timers,
    Verdict,
};
use arppath_control::{Action, Config, Control, Memory, PortConfig, Secret, Status, carry_out};
use arppath_topology::End;

use crate::cable::{Plug, part_of};
use crate::sabotage::Tables;
use crate::state::Input;
use crate::world::{Event, World};

pub(crate) const TABLE_SIZE: u32 = 128;

pub(crate) const HELLO_INTERVAL: Duration = Duration::from_millis(100);
/// No real switch starts in less.
pub(crate) const SHORTEST_RESTART: Duration = Duration::from_millis(100);
const MAX_INBOX: usize = 4096;

/// The entries that a frame could change.
fn written(tables: &Tables, frame: &[u8], now: Instant) -> Option<[Entry; 2]> {
    let network = Audience::of(tables.switch(), &frame).network;
    Headers::parse(&frame)
        .ok()
        .map(|it| [it.src, it.dst].map(|mac| Table::new(tables, now).get(network.key(mac))))
}

impl World<'_> {
    /// Starts an agent: on the tables of the last one if they are still there, or else on new ones.
    pub(crate) fn start_agent(&mut self, switch: usize) {
        let tables = self.nodes[switch]
            .control
            .take()
            .map_or_else(|| self.new_tables(), Control::into_datapath);
        let config = Config {
            name: self.scenario.topology.switches[switch].name.clone(),
            device_id: 1 + switch as u64,
            hello_interval: HELLO_INTERVAL,
            asks_controller: false,
            secret: self.is_keyed.then(|| Secret::new(b"simulated")),
            seed: self.random.u64(..),
            first_counter: self.nodes[switch].clock.time_of_day(self.now),
        };
        let mut control = Control::new(tables, config, self.time_at(switch));
        control.set_multipath(self.nodes[switch].has_multipath);
        control.restore(self.nodes[switch].stored.clone());
        (self.nodes[switch].control, self.nodes[switch].flow_cache) = (Some(control), None);
        for port in PortId::all().take(self.nodes[switch].lanes.len()) {
            self.add_port(End { switch, port });
        }
    }

    fn add_port(&mut self, End { switch, port }: End) {
        let (cable, now) =
            (&self.cables[self.nodes[switch].lane(port).cable], self.time_at(switch));
        let Some(control) = &mut self.nodes[switch].control else { return };
        let mac =
            MacAddr::from_bits(0x0a00_0000_0000 | ((switch as u64) << 8) | u64::from(port.get()));
        control.datapath().switch().bind(port, port.get().into());
        // No limit on hosts, so that a spoofer can fill the table.
        let config = PortConfig {
            mac,
            max_hosts: u32::MAX,
            networks: cable.network.into(),
            ..PortConfig::default()
        };
        control.add_port(port, config, now);
        control.set_carrier(port, cable.has_carrier, now);
        self.wake(switch, self.now);
    }

    /// Changes the settings of a host's port, as an operator would while the switch runs.
    pub(crate) fn set_network(&mut self, cable: usize, network: Network) {
        let (Plug::Switch(end), false) =
            (self.cables[cable].plugs[0], self.cables[cable].network == network)
        else {
            return;
        };
        // The agent does so in its turn, when it has caught up.
        let node = &mut self.nodes[end.switch];
        (node.stalled_until, node.wake_at) = (self.now, Some(self.now));
        self.run_agent(end.switch);
        let now = self.time_at(end.switch);
        self.nodes[end.switch].control.iter_mut().for_each(|it| it.remove_port(end.port, now));
        self.cables[cable].network = network;
        self.add_port(end);
    }

    fn table_size(&self) -> u32 {
        TABLE_SIZE + if self.has_networks() { 4 * self.hosts.len() as u32 } else { 0 }
    }

    fn new_tables(&mut self) -> Tables {
        let timers = Timers::new(Duration::from_secs(1), self.learn_time);
        let settings =
            Settings { timers, table_size: self.table_size(), link_local_mask: 0, is_proxy: false };
        Tables {
            memory: Memory::new(&settings, self.random.u64(..)),
            sabotage: self.scenario.sabotage,
        }
    }

    pub(crate) fn has_crowded_table(&self) -> bool {
        let mut tables = self
            .nodes
            .iter()
            .filter_map(|node| Some(Table::new(node.control.as_ref()?.datapath(), self.now)));
        tables.any(|table| table.usage().0 > u64::from(self.table_size() / 2))
    }

    fn time_at(&self, switch: usize) -> Instant {
        self.nodes[switch].clock.read(self.now)
    }

    pub(crate) fn switch_receives(&mut self, at: End, mut frame: Vec<u8>) {
        let End { switch, port } = at;
        let (now, node) = (self.nodes[switch].clock.coarse(self.now), &mut self.nodes[switch]);
        let Some(tables) = node.control.as_ref().map(Control::datapath) else { return };
        let flow_cache = node.flow_cache.get_or_insert_default();
        let shortcut = flow_cache.recall(tables.switch(), &frame, port.get().into(), now.nanos());
        let mut flow = flow_cache.open(tables.switch(), &frame, port.get().into(), now.nanos());
        let recalled = flow.as_mut().and_then(|flow| {
            let ([_, egress], mut edited) = (flow.ports(&frame)?, frame.clone());
            flow.edit(&mut edited).ok()?;
            let egress = flow.spread(tables, &edited, egress, || now);
            Some((Verdict::Forward(egress), edited, written(tables, &frame, now)))
        });
        if let Some([_, egress]) = shortcut {
            let is_same = |it: &(_, _, _)| it.0 == Verdict::Forward(egress) && it.1 == frame;
            assert!(recalled.as_ref().is_some_and(is_same), "the flow cache's shortcut is wrong");
        }
        let arrived = recalled.as_ref().map(|_| frame.clone());
        let decided = Pipeline::new(tables, port, now).run(&mut frame);
        let (entered, mut copies) = (frame.clone(), Vec::new());
        let flow = flow.filter(|flow| {
            decided
                .egress()
                .is_some_and(|egress| flow.may_repeat(tables.switch(), &frame, [port, egress], now))
        });
        let verdict =
            carry_out(tables, &mut frame, port, now, decided, &mut self.random, |port, frame| {
                copies.push((port, frame.to_vec()))
            });
        if let (Some(flow), Verdict::Forward(egress)) = (flow, verdict) {
            flow.keep(&frame, port, egress);
            flow.keep_spread(tables.spread(&frame, egress, now));
            flow.make_shortcut(tables.switch().port(egress), u16::MAX);
        }
        if let Some(arrived) = arrived {
            assert_eq!(
                recalled,
                Some((verdict, frame.clone(), written(tables, &arrived, now))),
                "the flow cache is not the pipeline"
            );
        }
        let has_news = tables.memory.has_notices();
        self.check_pipeline(at, &entered, verdict);

        copies
            .into_iter()
            .for_each(|(port, frame)| self.transmit(self.nodes[switch].lane(port), frame));
        match verdict {
            Verdict::Punt(punt) => self.tell_agent(switch, Some(Input::Frame(port, punt, frame))),
            Verdict::Drop(reason) => *self.report.drops.entry(reason.name()).or_default() += 1,
            _ => {}
        }
        if has_news {
            self.tell_agent(switch, None);
        }
    }

    pub(crate) fn tell_agent(&mut self, switch: usize, input: Option<Input>) {
        let inbox = &mut self.nodes[switch].inbox;
        inbox.extend(
            input.filter(|input| inbox.len() < MAX_INBOX || matches!(input, Input::Carrier(_))),
        );
        let latency = part_of(self.agent_latency, &mut self.random);
        self.wake(switch, self.now + latency);
    }

    fn wake(&mut self, switch: usize, at: Instant) {
        let node = &mut self.nodes[switch];
        let at = at.max(node.stalled_until);
        if node.wake_at.is_none_or(|planned| at < planned) {
            node.wake_at = Some(at);
            self.schedule(at, Event::Wake(switch));
        }
    }

    pub(crate) fn run_agent(&mut self, switch: usize) {
        let (now, node) = (self.now, &mut self.nodes[switch]);
        if node.wake_at.take_if(|planned| *planned == now).is_none() {
            return;
        }
        if now < node.stalled_until {
            return self.wake(switch, now);
        }
        let Some(control) = &mut node.control else { return node.inbox.clear() };
        let now = node.clock.read(now);
        // As in the agent, control frames have a queue of their own, which is read first.
        node.inbox.make_contiguous().sort_by_key(|input| {
            !matches!(input, Input::Carrier(_) | Input::Frame(_, Punt::Hello | Punt::Control, _))
        });
        for input in node.inbox.drain(..) {
            let (Input::Frame(port, ..) | Input::Carrier(port)) = input;
            // A frame shows that a carrier is back before the kernel says so.
            if matches!(input, Input::Carrier(_)) || control.status(port) == Some(Status::Down) {
                control.set_carrier(
                    port,
                    self.cables[node.lanes[port.index() - 1].cable].has_carrier,
                    now,
                );
            }
            if let Input::Frame(port, punt, frame) = input {
                control.receive(port, punt, frame, now);
            }
        }
        control
            .datapath()
            .memory
            .take_notices()
            .into_iter()
            .for_each(|notice| control.notice(notice, now));
        control.tick(now);
        let (deadline, actions): (_, Vec<_>) =
            (control.deadline(), std::iter::from_fn(|| control.next_action()).collect());

        if actions.contains(&Action::TenantHosts) {
            self.store_hosts(switch);
        }
        for action in &actions {
            if let Action::Status(port, status) = *action {
                self.note_status(End { switch, port }, status);
            }
        }
        for action in actions {
            match action {
                Action::Send(port, frame) => self.transmit(self.nodes[switch].lane(port), frame),
                Action::Drop(port, frame, reason) => {
                    self.trace_frame(&frame, |it| {
                        format!(
                            "{} agent drops it: {}",
                            it.name(End { switch, port }),
                            reason.name()
                        )
                    });
                    *self.report.drops.entry(reason.name()).or_default() += 1;
                }
                Action::TenantHosts
                | Action::PacketIn(..)
                | Action::Miss(..)
                | Action::Report(..)
                | Action::Twin(_) => {}
                Action::Status(port, status) => self
                    .trace(|it| format!("{} is {}", it.name(End { switch, port }), status.name())),
            }
        }
        self.check_routes(switch);
        let due = self.nodes[switch].clock.when(deadline);
        self.wake(switch, due.max(self.now + Duration::from_nanos(1)));
    }
}
