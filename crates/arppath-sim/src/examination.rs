//! The end of a run: the fabric settles, and then every frame must arrive.

use std::collections::BTreeSet;
use std::time::Duration;

use arppath_common::networks::Network;
use petgraph::unionfind::UnionFind;

use crate::cable::Plug;
use crate::ordinary::Ordinary;
use crate::state::{Deed, Habit, Host};
use crate::world::World;

/// A fabric must have settled this long after the last fault has ended.
const SETTLING: Duration = Duration::from_millis(1500);
/// A frame must arrive within this long in a settled fabric.
const DELIVERY: Duration = Duration::from_millis(500);

impl World<'_> {
    pub(crate) fn census(&self) -> Vec<usize> {
        let hosts = 0..if self.has_networks() { self.hosts.len() } else { 0 };
        hosts.filter(|&host| self.hosts[host].habit == Habit::Ordinary).collect()
    }

    /// For each host, a number that it shares with those to which it has a physical path.
    /// Only the ordinary network crosses ordinary switches.
    fn islands(&self, are_crossed: bool) -> Vec<usize> {
        let (hosts, switches) = (self.hosts.len(), self.nodes.len());
        let index = |plug| match plug {
            Plug::Host(host) => Some(host),
            Plug::Switch(end) => Some(hosts + end.switch),
            Plug::Ordinary(ordinary) => are_crossed.then_some(hosts + switches + ordinary),
            Plug::Nothing => None,
        };
        let mut islands = UnionFind::new(hosts + switches + self.ordinaries.len());
        for cable in self.cables.iter().filter(|cable| cable.works()) {
            if let [Some(a), Some(b)] = cable.plugs.map(index) {
                islands.union(a, b);
            }
        }
        islands.into_labeling()
    }

    fn is_joined_by_ordinary(&self) -> bool {
        let parts = |are_crossed| {
            let islands = self.islands(are_crossed).into_iter().skip(self.hosts.len());
            islands.take(self.nodes.len()).collect::<BTreeSet<_>>().len()
        };
        parts(true) < parts(false)
    }

    fn is_on_hub(&self, host: usize) -> bool {
        let plug = self.hosts[host].lane.map(|lane| self.far_end(lane));
        matches!(plug, Some(Plug::Ordinary(it)) if self.ordinaries[it].is_hub())
    }

    /// Lets the fabric settle, and then has every talker flood and send.
    pub(crate) fn examine(&mut self) {
        // A flood of addresses stays in the tables until the sweep may take it. That takes the
        // learn time if it came through an ordinary switch, since no carrier is lost.
        let limit = self.now + self.learn_time + 20 * SETTLING;
        while self.now < limit && self.has_crowded_table() {
            self.advance_to(self.now + DELIVERY);
        }
        self.advance_to(self.now + SETTLING);
        // What a host said on arriving may have been lost to another fault. Then it takes frames
        // that go unanswered to show that the host has left its old switch.
        let moved: Vec<_> =
            self.talkers.iter().copied().filter(|&host| self.hosts[host].moves > 0).collect();
        moved.iter().for_each(|&host| self.speak_up(host));
        // Only a frame carries the news over an ordinary switch that joins two parts of the fabric.
        if self.is_joined_by_ordinary() {
            moved.iter().for_each(|&host| _ = self.act(host, Deed::Broadcast { content: 1 }));
        }
        // Nor can a switch find a host on a hub that does not speak.
        let hidden: Vec<_> =
            self.talkers.iter().copied().filter(|&host| self.is_on_hub(host)).collect();
        for _ in 0..if moved.is_empty() && hidden.is_empty() { 1 } else { 8 } {
            hidden.iter().for_each(|&host| _ = self.act(host, Deed::Broadcast { content: 0 }));
            for (sender, target) in self
                .talkers
                .clone()
                .into_iter()
                .flat_map(|sender| moved.iter().map(move |&to| (sender, to)))
            {
                let (from, to) = (&self.hosts[sender], &self.hosts[target]);
                if from.habit != Habit::Silent && sender != target && from.network == to.network {
                    self.act(sender, Deed::Unicast { target, len: 0 });
                }
            }
            self.advance_to(self.now + DELIVERY);
        }
        // Their tables are no more ours to mend than to wait for.
        self.ordinaries.iter_mut().for_each(Ordinary::forget_all);
        self.checker.is_settled = true;
        self.audit();
        self.note("the fabric must now be settled".into());

        let (islands, talkers, mut sent) =
            ([false, true].map(|it| self.islands(it)), self.talkers.clone(), Vec::new());
        for &host in &talkers {
            let Host { habit, network, .. } = self.hosts[host];
            let others: Vec<_> = talkers
                .iter()
                .copied()
                .filter(|&other| other != host && self.hosts[other].network == network)
                .collect();
            let unicasts = self
                .random
                .choose_multiple(others, 4)
                .into_iter()
                .map(|target| Deed::Unicast { target, len: 0 });
            let deeds = unicasts
                .chain((habit == Habit::Ordinary).then_some(Deed::Broadcast { content: 0 }));
            sent.extend(
                deeds
                    .filter(|_| habit != Habit::Silent)
                    .filter_map(|deed| Some((host, self.act(host, deed)?))),
            );
        }
        for host in self.census() {
            sent.extend(
                self.act(host, Deed::Broadcast { content: 0 }).map(|serial| (host, serial)),
            );
            self.advance_to(self.now + Duration::from_micros(100));
        }
        self.advance_to(self.now + DELIVERY);
        for (host, serial) in sent {
            let is_ordinary = self.hosts[host].network == Network::DEFAULT;
            self.check_arrival(host, serial, &islands[usize::from(is_ordinary)]);
        }
    }
}
