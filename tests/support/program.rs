//! The loaded program, run on single frames with `BPF_PROG_TEST_RUN`.

use std::time::Duration;

use arppath_common::{Datapath, PortId, PortState, Rate, Settings, Switch, Timers};
use arppath_net::Network;
use arppath_rules::Rules;
use arppath_user::dataplane::{Dataplane, Hook};
use aya::maps::DevMap;
use aya::programs::{Program, ProgramError, TestRun, TestRunOptions, TestRunResult};

use super::sandbox;

pub(crate) const fn port(number: u8) -> PortId {
    PortId::new(number).unwrap()
}

pub(crate) const EDGE: PortId = port(1);
pub(crate) const OTHER_EDGE: PortId = port(2);
pub(crate) const FABRIC: PortId = port(3);
pub(crate) const OTHER_FABRIC: PortId = port(4);
pub(crate) const CLOSED: PortId = port(5);
pub(crate) const BLOCKED: PortId = port(6);
/// An edge port that refuses control frames, and allows one host and one flood a second.
pub(crate) const STRICT: PortId = port(254);

const PORTS: [(PortId, PortState); 7] = [
    (EDGE, PortState::Edge),
    (OTHER_EDGE, PortState::Edge),
    (FABRIC, PortState::Fabric),
    (OTHER_FABRIC, PortState::Fabric),
    (CLOSED, PortState::Closed),
    (BLOCKED, PortState::Blocked),
    (STRICT, PortState::Edge),
];

pub(crate) fn settings(table_size: u32) -> Settings {
    let timers = Timers::new(Duration::from_secs(10), Duration::from_secs(30));
    Settings { timers, table_size, link_local_mask: 1 << 3, is_proxy: false }
}

/// Sets up the ports above, with fresh rate limits.
pub(crate) fn open_ports(switch: &Switch, ifindex: impl Fn(PortId) -> u32) {
    for (number, state) in PORTS {
        let port = switch.port(number);
        switch.bind(number, ifindex(number));
        port.set_state(state);
        port.trust_control(number != STRICT);
        if number == STRICT {
            port.set_limits(1, Some(Rate::new(1, 1)))
        } else {
            port.set_limits(u32::MAX, None)
        }
    }
}

/// A sandbox with an interface for each port.
pub(crate) fn interfaces() -> Network {
    sandbox();
    let network = Network::current().unwrap();
    for (port, _) in PORTS {
        network.add_veth(&format!("p{port}"), network.netns(), &format!("q{port}"), 9000).unwrap();
    }
    network
}

pub(crate) fn load(hook: Hook, network: &Network, table_size: u32) -> Dataplane {
    with_ports(Dataplane::load(hook, &settings(table_size), false, None).unwrap(), network)
}

pub(crate) fn with_ports(mut dataplane: Dataplane, network: &Network) -> Dataplane {
    let ifindex = |port| network.get(&format!("p{port}")).unwrap().index;
    open_ports(dataplane.tables().switch(), ifindex);
    let mut devices = DevMap::try_from(dataplane.take_map("DEVICES").unwrap()).unwrap();
    PORTS
        .iter()
        .for_each(|&(port, _)| devices.set(port.get().into(), ifindex(port), None, 0).unwrap());
    dataplane
}

/// Puts `rules` in force in place of `old`.
pub(crate) fn install(dataplane: &Dataplane, old: &Rules, rules: &mut Rules) {
    let memory = dataplane.tables().rule_memory().unwrap();
    rules.prepare(old, memory);
    rules.install(dataplane.tables().switch(), memory);
}

/// Runs the program `repeat` times. Gives the result and the frame as the program left it.
pub(crate) fn run(
    program: &Program,
    ifindex: u32,
    frame: &[u8],
    repeat: u32,
) -> Result<(TestRunResult, Vec<u8>), ProgramError> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>();
    // struct xdp_md up to ingress_ifindex, or struct __sk_buff up to ifindex.
    let context = match program {
        Program::Xdp(_) => words(&[0, frame.len() as u32, 0, ifindex, 0, 0]),
        _ => words(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, ifindex]),
    };
    let mut out = vec![0; frame.len() + 256];
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut out),
        ctx_in: Some(&context),
        repeat,
        ..Default::default()
    };
    let result = match program {
        Program::Xdp(program) => program.test_run(options),
        Program::SchedClassifier(program) => program.test_run(options),
        _ => unreachable!("we have no other kind"),
    }?;
    out.truncate(result.data_size_out as usize);
    Ok((result, out))
}
