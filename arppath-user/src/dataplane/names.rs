//! The names of the eBPF object's programs, and of their hooks.

use std::fmt;

use arppath_net::Interface;

pub(super) const XDP_PROGRAM: &str = "arppath_xdp";
pub(super) const FLOOD_PROGRAM: &str = "arppath_flood";
pub(super) const TC_PROGRAM: &str = "arppath_tc";
pub(crate) const GATE_PROGRAM: &str = "arppath_gate";
pub(super) const GUARD_PROGRAM: &str = "arppath_guard";
pub(crate) const EXIT_PROGRAM: &str = "arppath_exit";

/// The program that stands in for each, until a switch needs all that it has.
pub(super) const LEAN_PROGRAMS: [(&str, &str); 2] =
    [(XDP_PROGRAM, "arppath_lean_xdp"), (TC_PROGRAM, "arppath_lean_tc")];

/// The one that stands in for each on a P4 switch, and leads to the user's program.
pub(super) const P4_PROGRAMS: [(&str, &str); 3] = [
    (XDP_PROGRAM, "arppath_to_p4_xdp"),
    (TC_PROGRAM, "arppath_to_p4_tc"),
    (FLOOD_PROGRAM, "arppath_to_p4_tc"),
];

/// Where the data plane attaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// Native XDP.
    Xdp,
    /// tc ingress.
    Tc,
}

impl Hook {
    /// Whether a port must have the full program from the start. Some drivers, such as bnxt_en,
    /// restart the NIC whenever its XDP program changes.
    pub(crate) fn starts_full_on(self, interface: &Interface) -> bool {
        self == Self::Xdp && !interface.is_veth()
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(if *self == Self::Xdp { "xdp" } else { "tc" })
    }
}
