//! A line of bare two-port redirects: the most that any switch could do on a hook.

use std::path::Path;

use arppath_net::Network;
use aya::Ebpf;
use aya::maps::{Array, DevMap};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};

use crate::support::{Fabric, Hook};

/// Joins the two ports of each node of a bare lab, for as long as the result lives.
pub(crate) fn attach(fabric: &Fabric, hook: Hook, object: &Path) -> anyhow::Result<Ebpf> {
    let names = fabric.lab.plan.switches.iter().map(|it| it.name.as_str());
    join(fabric, &Vec::from_iter(names), hook, object)
}

/// The same, but each node has a copy of the program, as each switch has.
pub(crate) fn attach_apart(
    fabric: &Fabric,
    hook: Hook,
    object: &Path,
) -> anyhow::Result<Vec<Ebpf>> {
    fabric.lab.plan.switches.iter().map(|it| join(fabric, &[&it.name], hook, object)).collect()
}

fn join(fabric: &Fabric, nodes: &[&str], hook: Hook, object: &Path) -> anyhow::Result<Ebpf> {
    fabric.netns("s1").run(|| {
        let (mut ebpf, network) = (Ebpf::load_file(object)?, Network::current()?);
        match hook {
            Hook::Xdp => <&mut Xdp>::try_from(ebpf.program_mut("cable_xdp").unwrap())?.load()?,
            Hook::Tc => {
                <&mut SchedClassifier>::try_from(ebpf.program_mut("cable_tc").unwrap())?.load()?
            }
        }
        for node in nodes {
            let ports = fabric.lab.plan.ports(node).map(|(plug, _)| network.get(&plug.interface));
            let ports = ports.collect::<Result<Vec<_>, _>>()?;
            for (from, to) in [(&ports[0], &ports[1]), (&ports[1], &ports[0])] {
                if hook == Hook::Xdp {
                    <&mut Xdp>::try_from(ebpf.program_mut("cable_xdp").unwrap())?
                        .attach(&from.name, XdpMode::Driver)?;
                    DevMap::try_from(ebpf.map_mut("XDP_PEERS").unwrap())?
                        .set(from.index, to.index, None, 0)?;
                } else {
                    let program: &mut SchedClassifier =
                        ebpf.program_mut("cable_tc").unwrap().try_into()?;
                    program.attach(&from.name, TcAttachType::Ingress)?;
                    Array::try_from(ebpf.map_mut("TC_PEERS").unwrap())?
                        .set(from.index, to.index, 0)?;
                }
            }
        }
        Ok(ebpf)
    })?
}
