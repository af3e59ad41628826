//! The promise of no loop, for unicast that multipath sends its own ways.

use arppath_common::lanes::Ways;
use arppath_common::{Datapath, Key, PortId};
use arppath_topology::End;

use crate::Promise;
use crate::world::World;

impl World<'_> {
    /// The next hops that outrank a switch's route.
    fn next_hops(&self, switch: usize, key: Key) -> Option<Ways> {
        let tables = self.nodes[switch].control.as_ref()?.datapath();
        let hops = tables.switch().has_lanes().then(|| tables.lanes()?.next_hops(key))??;
        hops.in_force(self.nodes[switch].clock.coarse(self.now)).map(|it| it.ways)
    }

    fn has_multipath(&self) -> bool {
        self.nodes.iter().any(|node| node.has_multipath)
    }

    /// An agent has run, and may have changed any next hop.
    pub(crate) fn check_next_hops(&mut self, switch: usize) {
        if !self.has_multipath() {
            return;
        }
        let key = |it: &Self, index: usize| it.key(*it.talkers.get(index)?);
        let all = std::array::from_fn(|index| self.next_hops(switch, key(self, index)?));
        let before = self.checker.next_hops.insert(switch, all).unwrap_or_default();
        for (index, ways) in all.iter().enumerate().filter(|&(index, ways)| before[index] != *ways)
        {
            let Some(key) = key(self, index) else { continue };
            if self.suspect == Some(key.mac()) {
                let ports = ways.map(|it| Vec::from_iter(it.iter()));
                self.trace(|it| {
                    let name = &it.scenario.topology.switches[switch].name;
                    format!("{name} has the next hops {ports:?} toward {}", key.mac())
                });
            }
            self.check_ways(switch, key);
        }
    }

    /// A new loop must pass through the switch that has just changed.
    pub(crate) fn check_ways(&mut self, start: usize, key: Key) {
        let mut way = Vec::new();
        if self.has_multipath()
            && self.reaches(start, start, key, &mut vec![false; self.nodes.len()], &mut way)
        {
            let way: Vec<_> = way.iter().rev().map(|&end| self.name(end)).collect();
            let detail = format!("the ways to {} form a loop: {}", key.mac(), way.join(", "));
            self.fail_unless_excused(Promise::NoLastingLoop, key.mac(), detail);
        }
    }

    /// Whether a frame can get from one switch to `goal`. If so, `way` gets its ports, the last one first.
    fn reaches(
        &self,
        switch: usize,
        goal: usize,
        key: Key,
        seen: &mut [bool],
        way: &mut Vec<End>,
    ) -> bool {
        let ports: Ways = self
            .next_hops(switch, key)
            .unwrap_or_else(|| self.route(switch, key).into_iter().collect());
        let mut is_on_it = |&port: &PortId| {
            self.next_switch(End { switch, port }).is_some_and(|next| {
                next == goal
                    || (!std::mem::replace(&mut seen[next], true)
                        && self.reaches(next, goal, key, seen, way))
            })
        };
        let found = ports.iter().find(&mut is_on_it);
        way.extend(found.map(|port| End { switch, port }));
        found.is_some()
    }
}
