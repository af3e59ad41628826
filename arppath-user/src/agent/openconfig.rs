//! The ports as OpenConfig's interfaces.

use std::time::SystemTime;

use anyhow::Result;
use arppath_common::{Cast, PortCounters};
use arppath_grpc::gnmi::{Branch, Container, Path};
use arppath_net::Faults;
use serde_json::json;

use super::engine::Engine;

pub(super) fn schema() -> [Branch; 2] {
    [
        Branch::new("interfaces/interface[name]/state")
            .state("name ifindex id mtu oper-status")
            .counts("last-change"),
        Branch::new("interfaces/interface[name]/state/counters").counts(
            "in-octets in-pkts in-unicast-pkts in-multicast-pkts in-broadcast-pkts in-discards in-errors
             out-octets out-pkts out-unicast-pkts out-multicast-pkts out-broadcast-pkts out-discards out-errors",
        ),
    ]
}

fn state_of(interface: &str) -> Path {
    Path::new("interfaces/interface").keyed("name", interface).join("state")
}

impl Engine {
    pub(super) fn interface_states(&self) -> Vec<Container> {
        let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).ok();
        let each = self.each_port().map(|(port, spec)| {
            let (open, number) = (self.ports.open.get(&port), self.ports.number(port));
            let status = open.map(|it| if it.interface.has_carrier { "UP" } else { "DOWN" });
            let leaves = json!({
                "name": spec.interface,
                // P4Runtime clients take either of these for the port's number.
                "ifindex": number,
                "id": number,
                "mtu": open.map(|it| it.interface.mtu),
                "oper-status": status.unwrap_or("NOT_PRESENT"),
                "last-change": open.and_then(|it| since_1970(it.changed_at)).map(|it| it.as_nanos()),
            });
            Container::new(state_of(&spec.interface), leaves)
        });
        each.collect()
    }

    pub(super) fn interface_counters(&self) -> Result<Vec<Container>> {
        let (by_cast, faults) = (self.counters_by_cast()?, Faults::of_interfaces()?);
        let each = self.each_port().map(|(port, spec)| {
            let all @ [unicast, multicast, broadcast] =
                [Cast::Unicast, Cast::Multicast, Cast::Broadcast]
                    .map(|it| by_cast[it as usize].port(port));
            let sum = |count: fn(&PortCounters) -> u64| all.iter().map(count).sum::<u64>();
            let faults = self.ports.open.get(&port).and_then(|it| faults.get(&it.interface.name));
            let leaves = json!({
                "in-octets": sum(|it| it.rx_bytes),
                "in-pkts": sum(|it| it.rx_frames),
                "in-unicast-pkts": unicast.rx_frames,
                "in-multicast-pkts": multicast.rx_frames,
                "in-broadcast-pkts": broadcast.rx_frames,
                "in-discards": sum(|it| it.dropped_frames),
                "in-errors": faults.map(|it| it.in_errors),
                "out-octets": sum(|it| it.tx_bytes),
                "out-pkts": sum(|it| it.tx_frames),
                "out-unicast-pkts": unicast.tx_frames,
                "out-multicast-pkts": multicast.tx_frames,
                "out-broadcast-pkts": broadcast.tx_frames,
                "out-discards": faults.map(|it| it.out_discards),
                "out-errors": faults.map(|it| it.out_errors),
            });
            Container::new(state_of(&spec.interface).join("counters"), leaves)
        });
        Ok(each.collect())
    }
}
