//! Fabrics with several ways between two hosts, and flows to send over them.

use arppath_common::MacAddr;
use arppath_lab::Plug;
use tempfile::NamedTempFile;

use super::datagram::{Datagram, UDP};
use super::{Fabric, eventually};

/// Switches in a line, with so many cables between each two, and so many hosts at each end.
pub(crate) fn parallel(switches: usize, cables: usize, hosts: usize) -> NamedTempFile {
    let mut text: String =
        (1..=switches).map(|at| format!("[[switch]]\nname = 's{at}'\n")).collect();
    text.extend([1, switches].map(|at| format!("[[host]]\nswitch = 's{at}'\n").repeat(hosts)));
    text.extend(
        (1..switches)
            .map(|at| format!("[[link]]\nbetween = ['s{at}', 's{}']\n", at + 1).repeat(cables)),
    );
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

/// A frame of a UDP flow, which ends with its number. No host's stack takes it.
pub(crate) fn flow_frame(macs: [MacAddr; 2], flow: u16, number: u32) -> Vec<u8> {
    let datagram = Datagram { macs, ports: [flow, 9], ..Datagram::to_port(flow % 2 == 1, UDP, 9) };
    let datagram = Datagram { addresses: [0xc612_0001, 0xc612_0002], ..datagram };
    [&datagram.frame()[..], &TRAILER, &flow.to_be_bytes(), &number.to_be_bytes()].concat()
}

const TRAILER: [u8; 4] = *b"flow";

/// The flow and the number of such a frame.
pub(crate) fn flow_of(frame: &[u8]) -> Option<(u16, u32)> {
    let &[t0, t1, t2, t3, f0, f1, ref number @ ..] = frame.last_chunk::<10>()?;
    ([t0, t1, t2, t3] == TRAILER)
        .then(|| (u16::from_be_bytes([f0, f1]), u32::from_be_bytes(*number)))
}

impl Fabric {
    /// The cables from a switch to other switches, each with its own end first.
    pub(crate) fn links_of(&self, switch: &str) -> Vec<[Plug; 2]> {
        let links = self.lab.plan.ports(switch).filter(|(_, far)| far.port.is_some());
        links.map(|(near, far)| [near.clone(), far.clone()]).collect()
    }

    pub(crate) fn switch_of(&self, host: &str) -> &str {
        &self.lab.plan.host(host).unwrap().switch
    }

    /// Waits until one host's switch has so many next hops toward another.
    #[track_caller]
    pub(crate) fn await_next_hops(&self, [from, to]: [&str; 2], count: usize) {
        self.ping(from, to);
        eventually(&format!("{from} has {count} ways to {to}"), || {
            let hosts = self.show("hosts", self.switch_of(to));
            let host = hosts
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["real_mac"] == self.mac(to).to_string());
            let rows = self.show("multipath", self.switch_of(from));
            let row = rows
                .as_array()
                .unwrap()
                .iter()
                .find(|it| host.is_some_and(|host| host["mac"] == it["mac"]));
            row.is_some_and(|it| it["ways"].as_array().unwrap().len() == count)
        });
    }
}
