//! The commands for multicast groups and clone sessions.

use super::words::{Words, first_free, number};
use crate::Result;
use crate::state::{Change, Multicast, Node, Session};

type Reply = Result<String>;

pub(super) fn create_group(words: &mut Words) -> Reply {
    let id = words.number()?;
    ensure!(
        !words.state.replication().groups.contains_key(&id),
        Duplicate,
        "there is a multicast group {id} already"
    );
    words.apply(Change::Multicast { id, group: Some(Multicast::default()) })?;
    Ok(format!("Creating multicast group {id}"))
}

pub(super) fn destroy_group(words: &mut Words) -> Reply {
    let id = words.number()?;
    words.apply(Change::Multicast { id, group: None })?;
    Ok(format!("Destroying multicast group {id}"))
}

fn ports(words: &mut Words) -> Result<Vec<u16>> {
    let all = std::mem::take(&mut words.left);
    let all = all.strip_suffix(&["|"]).unwrap_or(all);
    ensure!(!all.contains(&"|"), Invalid, "a node cannot have LAGs; list one of each LAG's ports");
    let mut ports = all.iter().map(|it| number(it)).collect::<Result<Vec<_>>>()?;
    ports.sort_unstable();
    ports.dedup();
    Ok(ports)
}

pub(super) fn create_node(words: &mut Words) -> Reply {
    let node = Node { instance: words.number()?, ports: ports(words)? };
    let handle = first_free(words.state.replication().nodes.keys());
    words.apply(Change::Node { handle, node: Some(node) })?;
    Ok(format!("node was created with handle {handle}"))
}

pub(super) fn update_node(words: &mut Words) -> Reply {
    let (handle, ports) = (words.number()?, ports(words)?);
    let old = words
        .state
        .replication()
        .nodes
        .get(&handle)
        .ok_or_else(|| error!(Missing, "there is no node {handle}"))?;
    words.apply(Change::Node { handle, node: Some(Node { ports, ..*old }) })?;
    Ok(format!("Updating node {handle}"))
}

/// Puts a node in a group, or takes it out.
pub(super) fn associate(words: &mut Words) -> Reply {
    let (id, handle, joins) =
        (words.number()?, words.number()?, words.usage.contains("_associate"));
    let replication = words.state.replication();
    let mut group = replication
        .groups
        .get(&id)
        .cloned()
        .ok_or_else(|| error!(Missing, "there is no multicast group {id}"))?;
    let home = replication.group_of(handle);
    ensure!(!joins || home.is_none(), InUse, "the node {handle} is in a group already");
    ensure!(joins || home == Some(id), Missing, "the group has no node {handle}");
    group.nodes.retain(|&it| it != handle);
    group.nodes.extend(joins.then_some(handle));
    words.apply(Change::Multicast { id, group: Some(group) })?;
    Ok(if joins {
        format!("Associating node {handle} to multicast group {id}")
    } else {
        format!("Dissociating node {handle} from multicast group {id}")
    })
}

pub(super) fn destroy_node(words: &mut Words) -> Reply {
    let handle = words.number()?;
    words.end()?;
    if let Some(id) = words.state.replication().group_of(handle) {
        let mut group = words.state.replication().groups[&id].clone();
        group.nodes.retain(|&it| it != handle);
        words.apply(Change::Multicast { id, group: Some(group) })?;
    }
    words.apply(Change::Node { handle, node: None })?;
    Ok(format!("Destroying node {handle}"))
}

pub(super) fn dump(words: &mut Words) -> Reply {
    let (replication, mut text) =
        (words.state.replication(), String::from("==========\nMC ENTRIES\n"));
    for (id, group) in &replication.groups {
        text += &format!("**********\nmgrp({id})\n");
        for (handle, node) in
            group.nodes.iter().filter_map(|it| replication.nodes.get_key_value(it))
        {
            text += &format!(
                "  -> (L1h={handle}, rid={}) -> (ports={:?}, lags=[])\n",
                node.instance, node.ports
            );
        }
        text.extend(group.replicas.iter().map(|[port, instance]| {
            format!("  -> (rid={instance}) -> (ports=[{port}], lags=[])\n")
        }));
    }
    Ok(text + "==========")
}

pub(super) fn add_session(words: &mut Words) -> Reply {
    let (id, to) = (words.number()?, words.number()?);
    let session = if words.usage.contains("_mc") {
        Session { group: Some(to), ..Session::default() }
    } else {
        Session { replicas: vec![[to, 0]], ..Session::default() }
    };
    words.apply(Change::Session { id, session: Some(session) }).map(|()| String::new())
}

pub(super) fn delete_session(words: &mut Words) -> Reply {
    let id = words.number()?;
    words.apply(Change::Session { id, session: None }).map(|()| String::new())
}

pub(super) fn get_session(words: &mut Words) -> Reply {
    let id = words.number()?;
    let session = words
        .state
        .replication()
        .sessions
        .get(&id)
        .ok_or_else(|| error!(Missing, "there is no clone session {id}"))?;
    let or_none = |text: String| if text.is_empty() { "None".into() } else { text };
    let ports: Vec<_> = session.replicas.iter().map(|it| it[0].to_string()).collect();
    let [ports, group] =
        [ports.join(" "), session.group.map(|it| it.to_string()).unwrap_or_default()].map(or_none);
    Ok(format!("MirroringSessionConfig(port={ports}, mgid={group})"))
}
