//! Faults, and what they cost. The tests check that they heal, and the benchmark how fast.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use arppath_common::MacAddr;
use arppath_lab::Plug;

use super::frames::{arp_request, mac, number_of, numbered};
use super::{Background, Fabric, Hook, PATIENCE, eventually};

/// A ring of eight with hosts on s1 and s5, and in each half a node, w1 or w2, that is only wire.
pub(crate) fn ring_with_wires() -> tempfile::NamedTempFile {
    let nodes = ["s1", "s2", "w1", "s3", "s4", "s5", "s6", "w2", "s7", "s8"];
    let mut text =
        "host = [{ name = 'h1', switch = 's1' }, { name = 'h5', switch = 's5' }]\n".to_owned();
    text.extend(nodes.map(|name| format!("[[switch]]\nname = '{name}'\n")));
    text.extend(
        (0..10).map(|at| {
            format!("[[link]]\nbetween = ['{}', '{}']\n", nodes[at], nodes[(at + 1) % 10])
        }),
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

impl Fabric {
    /// [`ring_with_wires`], running. Gives the switches' processes by name.
    pub(crate) fn wired(
        name: &str,
        hook: Hook,
        flags: &str,
    ) -> (Self, BTreeMap<String, Background>) {
        let fabric = Self::bare(name, hook, ring_with_wires().path().to_str().unwrap());
        ["w1", "w2"].iter().for_each(|wire| fabric.make_wire(wire));
        let switches =
            fabric.start_all(&format!("--hook {hook} {flags}"), |name| name.starts_with('s'));
        fabric.await_ring();
        (fabric, switches)
    }

    pub(crate) fn start_all(
        &self,
        flags: &str,
        chosen: impl Fn(&str) -> bool,
    ) -> BTreeMap<String, Background> {
        let names =
            self.lab.plan.switches.iter().map(|switch| &switch.name).filter(|name| chosen(name));
        names.map(|name| (name.clone(), self.start(name, flags))).collect()
    }

    /// Waits until every port between nodes, but for a wire's, has found its neighbour.
    pub(crate) fn await_ring(&self) {
        let plugs =
            self.lab.plan.cables[self.lab.plan.hosts.len()..].iter().flat_map(|cable| &cable.ends);
        plugs
            .filter(|plug| !plug.node.starts_with('w'))
            .for_each(|plug| self.await_state(plug, "fabric"));
    }

    /// Makes a node an ordinary Linux bridge.
    pub(crate) fn make_bridge(&self, node: &str, options: &str) {
        let ports: String = self
            .lab
            .plan
            .ports(node)
            .map(|(plug, _)| format!("ip link set {} master {node};", plug.interface))
            .collect();
        self.sh(
            node,
            &format!("ip link add {node} up type bridge mcast_snooping 0 {options}; {ports}"),
        );
    }

    /// Makes a node pass everything, Hellos included, as a media converter does.
    pub(crate) fn make_wire(&self, node: &str) {
        self.make_bridge(node, "ageing_time 0 group_fwd_mask 0x4000");
    }

    /// Has an interface lose all that it sends, or mends it. Its carrier stays.
    pub(crate) fn set_lossy(&self, plug: &Plug, lossy: bool) {
        let change = if lossy { "add dev $port root pfifo limit 0" } else { "del dev $port root" };
        self.sh(&plug.node, &format!("port={}; tc qdisc {change}", plug.interface));
    }

    /// Has the wire on a path lose frames: along the path, or with 2 `directions` both ways.
    pub(crate) fn fail_silently(&self, path: &[[Plug; 2]], directions: usize) -> Vec<Plug> {
        let wire = path.iter().position(|cable| cable[0].node.starts_with('w')).unwrap();
        let lossy = [path[wire][0].clone(), path[wire - 1][1].clone()][..directions].to_vec();
        lossy.iter().for_each(|plug| self.set_lossy(plug, true));
        lossy
    }

    /// Runs `task` while a host sends some 20,000 frames a second to addresses that do not exist.
    pub(crate) fn while_scanning<T>(&self, host: &str, task: impl FnOnce() -> T) -> T {
        let (scanner, done, started) = (self.tap(host), AtomicBool::new(false), Instant::now());
        thread::scope(|scope| {
            scope.spawn(|| {
                for number in (1 << 20..)
                    .take_while(|_| !done.load(Ordering::Relaxed) && started.elapsed() < PATIENCE)
                {
                    scanner.send(&numbered(mac(number), self.mac(host), 0));
                    if number % 20 == 0 {
                        thread::sleep(Duration::from_millis(1));
                    }
                }
            });
            let result = task();
            done.store(true, Ordering::Relaxed);
            result
        })
    }

    /// How many frames each interface of a node's namespace has received.
    pub(crate) fn received(&self, node: &str) -> BTreeMap<String, u64> {
        let text = self
            .netns(node)
            .run(|| fs::read_to_string("/proc/thread-self/net/dev"))
            .unwrap()
            .unwrap();
        let row = |line: &str| {
            let (name, counts) = line.split_once(':')?;
            Some((name.trim().to_owned(), counts.split_whitespace().nth(1)?.parse().ok()?))
        };
        text.lines().filter_map(row).collect()
    }

    /// The cables that a running stream from `host` takes, found from the interfaces' counters, so
    /// that any kind of switch will do. Each has its sending end first.
    pub(crate) fn cables_in_use(&self, host: &str) -> Vec<[Plug; 2]> {
        let mut path = None;
        eventually("the stream takes one path", || {
            path = self.busy_cables(host);
            path.is_some()
        });
        path.unwrap()
    }

    /// None if they lead in a circle, as they do while frames are flooded or sent back.
    fn busy_cables(&self, host: &str) -> Option<Vec<[Plug; 2]>> {
        let first = &self.lab.plan.host(host).unwrap().switch;
        let entry = self.cable(first, host)[0].interface.clone();
        let (before, mut after) = (self.received(first), BTreeMap::new());
        eventually("the stream runs", || {
            after = self.received(first);
            after[&entry] > before[&entry] + 100
        });
        let (mut node, mut path) = (first.clone(), Vec::new());
        let is_busy =
            |far: &Plug| far.port.is_some() && after[&far.interface] > before[&far.interface] + 70;
        while let Some((near, far)) =
            self.lab.plan.ports(&node.clone()).find(|(_, far)| is_busy(far))
        {
            node.clone_from(&far.node);
            path.push([near.clone(), far.clone()]);
            if path.len() >= self.lab.plan.switches.len() {
                return None;
            }
        }
        Some(path)
    }

    /// Cuts a link that carries frames from h1 to `count` addresses on h5, in a ring of eight.
    /// Gives the time until the last of them gets a frame again.
    pub(crate) fn heal_many(&self, count: u64) -> Duration {
        let (sender, receiver) = (self.tap("h1"), self.tap("h5"));
        let (detour, cut) = (self.cable("s7", "s6"), self.cable("s3", "s4"));
        // With the other half of the ring down, every path takes the link that is to be cut.
        self.lab.set_link(&detour, false).unwrap();
        detour.iter().for_each(|plug| self.await_state(plug, "down"));
        for number in 0..count {
            receiver.send(&arp_request(mac(number)));
            sender.expect(|frame| frame == arp_request(mac(number)));
            sender.send(&numbered(mac(number), self.mac("h1"), 0));
            receiver.expect_numbers(1);
        }
        self.lab.set_link(&detour, true).unwrap();
        self.await_ring();

        // Each frame has the time that it was sent, and so is unique.
        let (start, done) = (Instant::now(), AtomicBool::new(false));
        let nanos = || start.elapsed().as_nanos() as u64;
        let took = thread::scope(|scope| {
            scope.spawn(|| {
                for number in (0..count)
                    .cycle()
                    .take_while(|_| !done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE)
                {
                    sender.send(&numbered(mac(number), self.mac("h1"), nanos()));
                    if number % 20 == 0 {
                        thread::sleep(Duration::from_micros(200));
                    }
                }
            });
            let mut arrived =
                HashSet::<u64>::from_iter(receiver.expect_numbers(5 * count as usize));
            let cut_began = nanos();
            self.lab.set_link(&cut, false).unwrap();
            let (cut_ended, mut healed) = (nanos(), HashSet::new());
            while healed.len() < count as usize {
                let frame = receiver.expect(|frame| number_of(frame).is_some());
                let sent = number_of(&frame).unwrap();
                assert!(arrived.insert(sent), "a frame arrived twice");
                healed.extend((sent > cut_ended).then(|| frame[..6].to_vec()));
            }
            done.store(true, Ordering::Relaxed);
            Duration::from_nanos(nanos() - cut_began)
        });
        self.lab.set_link(&cut, true).unwrap();
        self.await_ring();
        took
    }

    /// An address on `old` receives a stream from `peer`, broadcasts, and then sends `first_words`
    /// from `new`. Gives the time until the stream follows it.
    pub(crate) fn move_host(
        &self,
        [peer, old, new]: [&str; 3],
        address: MacAddr,
        first_words: &[u8],
    ) -> Duration {
        let (sender, old, new) = (self.tap(peer), self.tap(old), self.tap(new));
        let frame = numbered(address, self.mac(peer), 1);
        let (start, done) = (Instant::now(), AtomicBool::new(false));
        let farewell = numbered(MacAddr::BROADCAST, address, 2);
        old.send(&arp_request(address));
        sender.expect(|frame| frame == arp_request(address));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                    sender.send(&frame);
                    thread::sleep(Duration::from_micros(500));
                }
            });
            old.expect_numbers(100);
            old.send(&farewell);
            new.expect(|frame| frame == farewell);
            let moved = Instant::now();
            new.send(first_words);
            new.expect(|arrived| arrived == frame);
            done.store(true, Ordering::Relaxed);
            moved.elapsed()
        })
    }
}
