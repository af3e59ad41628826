//! Multicast groups and clone sessions.

use std::collections::BTreeMap;

use arppath_v1model::{DROP_PORT, Replica, Replicas};

use super::change::{Multicast, Node, Session};
use super::mirror::Map;
use super::store::{Kernel, failed};
use crate::Result;

/// How many groups, sessions and nodes there may be, of each.
const MAX_LISTS: usize = 8192;

/// All that makes copies.
#[derive(Debug, Default)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Replication {
    pub groups: BTreeMap<u16, Multicast>,
    pub nodes: BTreeMap<u32, Node>,
    pub sessions: BTreeMap<u16, Session>,
    /// What the traffic manager sees of them.
    pub(crate) lists: BTreeMap<u32, Box<Replicas>>,
}

/// Adds, replaces or removes an item, and gives the old one.
fn exchange<K: Ord + std::fmt::Display, V>(
    all: &mut BTreeMap<K, V>,
    key: K,
    new: Option<V>,
    what: &str,
) -> Result<Option<V>> {
    let exists = all.contains_key(&key);
    ensure!(exists || new.is_some(), Missing, "there is no {what} {key}");
    ensure!(exists || all.len() < MAX_LISTS, Full, "there may be {MAX_LISTS} of these");
    Ok(if let Some(new) = new { all.insert(key, new) } else { all.remove(&key) })
}

impl Replication {
    pub(super) fn set_group(
        &mut self,
        kernel: Kernel,
        id: u16,
        group: Option<Multicast>,
    ) -> Result<Option<Multicast>> {
        ensure!(id != 0, Invalid, "the multicast group 0 stands for none");
        for handle in group.iter().flat_map(|it| &it.nodes) {
            ensure!(self.nodes.contains_key(handle), Missing, "there is no node {handle}");
        }
        let old = exchange(&mut self.groups, id, group, "multicast group")?;
        if let Err(error) = self.publish_group(kernel, id) {
            exchange(&mut self.groups, id, old, "")?;
            return self.publish_group(kernel, id).and(Err(error));
        }
        Ok(old)
    }

    pub(super) fn set_node(
        &mut self,
        kernel: Kernel,
        handle: u32,
        node: Option<Node>,
    ) -> Result<Option<Node>> {
        let group = self.group_of(handle);
        ensure!(node.is_some() || group.is_none(), InUse, "the node {handle} is still in a group");
        node.iter().flat_map(|it| &it.ports).try_for_each(|&port| check_port(port))?;
        let old = exchange(&mut self.nodes, handle, node, "node")?;
        if let Some((id, Err(error))) = group.map(|id| (id, self.publish_group(kernel, id))) {
            exchange(&mut self.nodes, handle, old, "")?;
            return self.publish_group(kernel, id).and(Err(error));
        }
        Ok(old)
    }

    pub(super) fn set_session(
        &mut self,
        kernel: Kernel,
        id: u16,
        session: Option<Session>,
    ) -> Result<Option<Session>> {
        let most = Replicas::SESSION / 2 - 1;
        ensure!(u32::from(id) <= most, Invalid, "a clone session's id may be up to {most}");
        let old = exchange(&mut self.sessions, id, session, "clone session")?;
        if let Err(error) = self.publish_session(kernel, id) {
            return exchange(&mut self.sessions, id, old, "").and(Err(error));
        }
        Ok(old)
    }

    /// The group that has a node.
    pub fn group_of(&self, node: u32) -> Option<u16> {
        self.groups.iter().find(|it| it.1.nodes.contains(&node)).map(|it| *it.0)
    }

    /// All the copies of a group.
    pub fn replicas_of(&self, group: &Multicast) -> Vec<[u16; 2]> {
        let nodes = group.nodes.iter().filter_map(|it| self.nodes.get(it));
        let more = nodes.flat_map(|node| node.ports.iter().map(|&port| [port, node.instance]));
        group.replicas.iter().copied().chain(more).collect()
    }

    /// All those of a session.
    pub fn replicas_of_session(&self, session: &Session) -> Vec<[u16; 2]> {
        let group = session.group.and_then(|id| self.groups.get(&id));
        [group.map(|it| self.replicas_of(it)).unwrap_or_default(), session.replicas.clone()]
            .concat()
    }

    fn publish_group(&mut self, kernel: Kernel, id: u16) -> Result {
        self.publish(kernel, id.into(), self.groups.get(&id).map(|it| (self.replicas_of(it), 0)))?;
        let sessions: Vec<_> =
            self.sessions.iter().filter(|it| it.1.group == Some(id)).map(|it| *it.0).collect();
        sessions.into_iter().try_for_each(|id| self.publish_session(kernel, id))
    }

    fn publish_session(&mut self, kernel: Kernel, id: u16) -> Result {
        let list = self.sessions.get(&id).map(|it| (self.replicas_of_session(it), it.cut_to));
        self.publish(kernel, Replicas::SESSION + u32::from(id), list)
    }

    fn publish(&mut self, kernel: Kernel, key: u32, list: Option<(Vec<[u16; 2]>, u32)>) -> Result {
        let list = list.map(|(replicas, cut_to)| to_list(&replicas, cut_to)).transpose()?;
        if let Some(kernel) = kernel {
            let bytes = list.as_ref().map(|list| {
                let replicas = list
                    .all
                    .iter()
                    .flat_map(|it| [it.port, it.instance])
                    .flat_map(u16::to_ne_bytes);
                [list.len, list.cut_to]
                    .into_iter()
                    .flat_map(u32::to_ne_bytes)
                    .chain(replicas)
                    .collect::<Vec<_>>()
            });
            kernel.set(Map::Replicas, &key.to_ne_bytes(), bytes.as_deref()).map_err(failed)?;
        }
        self.lists.remove(&key);
        self.lists.extend(list.map(|it| (key, it)));
        Ok(())
    }
}

fn check_port(port: u16) -> Result {
    ensure!(u64::from(port) <= DROP_PORT, Invalid, "a port has 9 bits, and {port} does not fit");
    Ok(())
}

fn to_list(replicas: &[[u16; 2]], cut_to: u32) -> Result<Box<Replicas>> {
    ensure!(
        replicas.len() <= Replicas::MAX,
        Full,
        "a group or a session may make {} copies",
        Replicas::MAX
    );
    let mut list =
        Box::new(Replicas { len: replicas.len() as u32, cut_to, all: [Replica::default(); _] });
    for (place, &[port, instance]) in list.all.iter_mut().zip(replicas) {
        check_port(port)?;
        *place = Replica { port, instance };
    }
    Ok(list)
}
