//! Whether an interface can be a port, and what must change on it first.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use arppath_common::PortId;
use arppath_net::{Feature, Interface, Network, Peer};
use aya::programs::{SchedClassifier, TcAttachType, loaded_programs};
use tracing::warn;

use crate::commands::clean::clean;
use crate::config::DEFAULT_PIN_DIR;
use crate::dataplane::Hook;
use crate::journal::{Change, Journal, Record};
use crate::privileges::{has_jumbo_redirect, has_tcx};

/// Offloads that lose or merge frames before any hook sees them.
pub(crate) const UNFIT_FOR_A_SWITCH: &[(&str, bool)] =
    &[("rx-lro", false), ("rx-vlan-filter", false), ("rx-vlan-stag-filter", false)];

/// Offloads that take a VLAN tag to where XDP cannot see it.
const UNFIT_FOR_XDP: &[(&str, bool)] =
    &[("rx-vlan-hw-parse", false), ("rx-vlan-stag-hw-parse", false)];

/// The kernel takes about 16 ms for each TCX link, one at a time, and next to none for a clsact
/// filter. A larger switch uses filters, and so is still ready in half a second.
const MAX_TCX_PORTS: usize = 12;

/// Fails, naming the owner, if something else already uses the interface. If a switch that crashed
/// had it, cleans up after that one first. Gives the interface as it is then.
pub(super) fn check_free(network: &Network, interface: &Interface) -> Result<Interface> {
    if let Some(owner) = Journal::owner_of(network, interface) {
        let name = &interface.name;
        ensure!(
            Journal::open(&owner)?.pin.is_none() && clean(&owner, Path::new(DEFAULT_PIN_DIR))?,
            "{name} is a port of the arppath switch {owner}; stop that switch, or if it is pinned, run: arppath clean --name {owner}"
        );
    }
    let interface = network.get(&interface.name)?;
    check_unowned(network, &interface).map(|()| interface)
}

pub(crate) fn check_unowned(network: &Network, interface: &Interface) -> Result<()> {
    let Interface { name, index, .. } = interface;
    ensure!(interface.is_ethernet, "{name} is not an Ethernet interface");
    if let Some(Interface { kind, name: master, .. }) =
        interface.master.map(|it| network.find_index(it)).transpose()?.flatten()
    {
        bail!("{name} is a port of {kind} {master}; remove it with: ip link set {name} nomaster");
    }
    let describe = |program: aya::programs::ProgramInfo| {
        format!("{} (id {})", program.name_as_str().unwrap_or("?"), program.id())
    };
    let xdp = interface.xdp_program.map(|id| {
        let program = loaded_programs().flatten().find(|program| program.id() == id);
        format!("the XDP program {}", program.map_or_else(|| format!("with id {id}"), describe))
    });
    // A kernel without TCX fails the query, and has no such program.
    let tcx = SchedClassifier::query_tcx(name, TcAttachType::Ingress)
        .ok()
        .and_then(|(_, programs)| programs.into_iter().next());
    let tc = tcx.map(describe).or(network.ingress_filters(*index)?.into_iter().next());
    let Some(program) = xdp.or(tc.map(|program| format!("the tc program {program}"))) else {
        return Ok(());
    };
    bail!("{name} is in use by {program}; detach it first")
}

/// The changes that make an interface a port.
pub(super) fn port_changes(
    network: &Network,
    interface: &Interface,
    hook: Hook,
    ports: usize,
) -> Result<Vec<Change>> {
    let Interface { name, index, .. } = interface;
    let mut changes = Vec::new();
    let ipv6 = format!("ipv6/conf/{name}/disable_ipv6");
    if network.sysctl(&ipv6).is_ok_and(|disabled| disabled == "0") {
        // Writing the same value tells whether /proc/sys is writable, as in a container it may not be.
        match network.set_sysctl(&ipv6, "0") {
            Ok(()) => changes.push(Change::Ipv6Off(network.save_ipv6(*index)?)),
            Err(error) => warn!(
                "cannot turn IPv6 off on {name}, so this machine may show up as a host: {error}"
            ),
        }
    }
    let wanted = [UNFIT_FOR_A_SWITCH, if hook == Hook::Xdp { UNFIT_FOR_XDP } else { &[] }].concat();
    changes.extend(feature_change(&network.features(name)?, &wanted));
    changes.extend((!interface.is_promiscuous).then_some(Change::Promiscuous));
    changes.extend((!interface.is_up).then_some(Change::Up));
    if !has_tcx() || ports > MAX_TCX_PORTS {
        changes.push(Change::Clsact { owns_qdisc: !network.has_ingress_qdisc(*index)? });
    }
    Ok(changes)
}

fn feature_change(features: &[Feature], wanted: &[(&str, bool)]) -> Option<Change> {
    let differs = |feature: &&Feature| {
        feature.is_changeable && wanted.contains(&(feature.name, !feature.is_wanted))
    };
    let changes: Vec<_> =
        features.iter().filter(differs).map(|it| (it.name.to_owned(), !it.is_wanted)).collect();
    (!changes.is_empty()).then_some(Change::Features(changes))
}

/// What XDP would get wrong on this interface.
pub(crate) fn objection_to_xdp(shapers: &[(u32, String)], interface: &Interface) -> Option<String> {
    const ONE_PAGE_MTU: u32 = 3500;
    let Interface { name, index, mtu, .. } = interface;
    match shapers.iter().find(|shaper| shaper.0 == *index) {
        Some((_, kind)) => Some(format!("{name} has a {kind} shaper, which XDP bypasses")),
        None if *mtu > ONE_PAGE_MTU && !has_jumbo_redirect() => Some(format!(
            "{name} has an MTU of {mtu}, and before Linux 6.3 XDP loses frames over {ONE_PAGE_MTU} bytes"
        )),
        None => None,
    }
}

/// Warns of what would go wrong under XDP, or mends it if that is allowed.
pub(super) fn for_xdp(
    network: &Network,
    port: PortId,
    interface: &Interface,
    mend: Option<&mut Journal>,
) -> Result<()> {
    if let Some(objection) = objection_to_xdp(&network.shapers()?, interface) {
        warn!("{objection}; use --hook tc");
    }
    let peer = if interface.is_veth() { network.peer(interface)? } else { None };
    let (Some(journal), Some(Peer { network: there, interface: peer })) = (mend, peer) else {
        unfit_peer(network, interface)?.inspect(|complaint| warn!("{complaint}"));
        return Ok(());
    };
    let changes =
        feature_change(&there.features(&peer.name)?, Feature::XDP_PEER).into_iter().collect();
    let mut record = Record::new(port.get(), &there, &peer, changes);
    record.is_peer = true;
    journal.apply(record, &there, &peer)?;
    if network.takes_xdp_redirects(interface.index) == Some(false) {
        there.restart_gro(&peer)?;
    }
    Ok(())
}

/// What is wrong with a veth's peer under XDP, and the mend.
pub(crate) fn unfit_peer(network: &Network, interface: &Interface) -> Result<Option<String>> {
    const MEND: &str = "gro on tx off txvlan off";
    let name = &interface.name;
    if !interface.is_veth() {
        return Ok(None);
    }
    let Some(Peer { network: there, interface: peer }) = network.peer(interface)? else {
        return Ok(Some(format!(
            "cannot find the peer of {name}; under XDP it needs: ethtool -K PEER {MEND}"
        )));
    };
    let features = there.features(&peer.name)?;
    let has = |name| features.iter().any(|feature| feature.name == name && feature.is_active);
    let ethtool = format!("{}ethtool -K {}", there.netns().shell_prefix(), peer.name);
    let mend = if !has("rx-gro") || has("tx-checksum-ip-generic") {
        format!("{ethtool} {MEND}")
    } else if network.takes_xdp_redirects(interface.index) == Some(false) {
        format!("{ethtool} gro off; {ethtool} {MEND}")
    } else {
        return Ok(None);
    };
    Ok(Some(format!(
        "the peer of {name} will lose frames under XDP; use --prepare-peers or --hook tc, or once the peer is up, run: {mend}"
    )))
}
