//! VLANs and tenants.
//!
//! Inside the fabric a VLAN's frame has its 802.1Q tag, and a tenant's has a virtual source. But an
//! ordinary host may use any tag and any address, so those mean a network only once some switch has
//! *claimed* them. Claims spread in Hellos, and a network's frames cross a link only after the
//! neighbour has shown that it knows the claim. So no switch ever takes them for ordinary frames.

#[cfg(not(target_arch = "bpf"))]
mod settings;
mod tenant;
mod vlan;

#[cfg(not(target_arch = "bpf"))]
pub use self::settings::Networks;
pub(crate) use self::tenant::may_be_dhcp;
pub use self::tenant::{Alias, VirtualMac};

use core::fmt;

use crate::frame::{C_TAG, DST, SRC, outer_tag};
use crate::{
    Datapath, DropReason, Frame, FrameMut, Key, MacAddr, Mark, Outcome, PortId, PortState, Punt,
    Switch, Verdict, Word, control,
};

/// The highest VLAN id.
pub const MAX_VLAN: u16 = 4094;
const VLAN_BITS: u16 = 0xfff;

/// A set of hosts that frames do not leave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Network(u32);

impl Network {
    /// That of ports with no settings.
    pub const DEFAULT: Self = Self(0);
    const TENANT: u32 = 1 << 31;

    /// A VLAN, from 1 to [`MAX_VLAN`].
    pub const fn vlan(id: u16) -> Self {
        Self((id & VLAN_BITS) as u32)
    }

    /// A tenant, up to [`VirtualMac::MAX_TENANT`].
    pub const fn tenant(id: u32) -> Self {
        Self(Self::TENANT | id)
    }

    /// The VLAN's id, or 0.
    pub const fn vlan_id(self) -> u16 {
        if self.0 & Self::TENANT == 0 { self.0 as u16 } else { 0 }
    }

    /// The tenant's id.
    pub const fn tenant_id(self) -> Option<u32> {
        if self.0 & Self::TENANT == 0 { None } else { Some(self.0 & !Self::TENANT) }
    }

    /// An address's key in the path table. Virtual addresses differ between tenants as they are.
    pub const fn key(self, mac: MacAddr) -> Key {
        Key::from_bits(((self.vlan_id() as u64) << 48) | mac.bits())
    }

    /// The network of a key in the path table.
    pub fn of_key(switch: &Switch, key: Key) -> Self {
        Audience::new(switch, key.mac(), (u32::from(C_TAG) << 16) | u32::from(key.vlan())).network
    }

    pub(crate) const fn bits(self) -> u64 {
        self.0 as u64
    }

    pub(crate) const fn from_bits(bits: u64) -> Self {
        Self(bits as u32)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.tenant_id(), self.vlan_id()) {
            (Some(id), _) => write!(out, "tenant {id}"),
            (None, 0) => out.write_str("default"),
            (None, id) => write!(out, "vlan {id}"),
        }
    }
}

/// A VLAN id, or the virtual addresses that one switch hands out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim(u16);

impl Claim {
    const FIRST_VLAN: u16 = VirtualMac::MAX_SWITCH + 1;

    /// The claim on a VLAN.
    pub const fn vlan(id: u16) -> Self {
        Self(Self::FIRST_VLAN + (id & VLAN_BITS))
    }

    /// The claim on a switch's virtual addresses.
    pub const fn switch(number: u16) -> Self {
        Self(number % Self::FIRST_VLAN)
    }
}

/// A set of claims, as bits.
#[derive(Debug)]
#[repr(C)]
pub struct Claims([Word; Self::WORDS]);

impl Default for Claims {
    fn default() -> Self {
        Self(core::array::from_fn(|_| Word::default()))
    }
}

impl Claims {
    /// The length in words.
    pub const WORDS: usize = 80;

    /// Whether it has a claim.
    pub fn contains(&self, Claim(bit): Claim) -> bool {
        let word = crate::verifier::opaque(u64::from(bit / 64)) as usize;
        self.0.get(word).is_some_and(|word| (word.get() >> (bit % 64)) & 1 != 0)
    }

    /// Adds a claim. There must be one writer at a time.
    pub fn insert(&self, Claim(bit): Claim) {
        let word = &self.0[usize::from(bit / 64)];
        word.set(word.get() | (1 << (bit % 64)));
    }

    /// The bits.
    pub fn words(&self) -> [u64; Self::WORDS] {
        self.0.each_ref().map(Word::get)
    }

    /// Replaces the bits. Words that are left out are zero.
    pub fn set_words(&self, words: &[u64]) {
        self.0
            .iter()
            .zip(words.iter().chain(core::iter::repeat(&0)))
            .for_each(|(word, &bits)| word.set(bits));
    }
}

/// What an edge port is set to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    /// The network of its untagged frames. A trunk with no native VLAN has [`Network::DEFAULT`].
    pub untagged: Network,
    /// It has the VLANs in its [`Switch::claims_on`], tagged.
    pub is_trunk: bool,
}

impl Membership {
    pub(crate) const fn to_bits(self) -> u64 {
        ((self.is_trunk as u64) << 32) | self.untagged.bits()
    }

    pub(crate) const fn from_bits(bits: u64) -> Self {
        Self { untagged: Network::from_bits(bits), is_trunk: bits >> 32 != 0 }
    }
}

/// The ports that may have a frame in the form that it now has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Audience {
    /// The frame's network.
    pub network: Network,
    claim: Claim,
    /// It has left the fabric's form for the one that hosts see.
    has_left: bool,
    /// Which of the [`Mark`]s it has, or `NO_MARK`. Or 0, if it is no flooded unicast.
    mark: u8,
}

const NO_MARK: u8 = 3;

impl Audience {
    /// That of an ordinary frame.
    pub const ORDINARY: Self = Self::inside(Network::DEFAULT, Claim(0));

    const fn inside(network: Network, claim: Claim) -> Self {
        Self { network, claim, has_left: false, mark: 0 }
    }

    /// That of a frame in the fabric's form.
    pub fn of(switch: &Switch, frame: &impl Frame) -> Self {
        if !switch.has_claims() {
            return Self::ORDINARY;
        }
        Self::new(switch, frame.mac_at(SRC).unwrap_or_default(), outer_tag(frame))
    }

    pub(crate) fn new(switch: &Switch, source: MacAddr, tag: u32) -> Self {
        let vlan = tag as u16 & VLAN_BITS;
        match VirtualMac::claimed(switch, source) {
            Some(it) => Self::inside(Network::tenant(it.tenant()), Claim::switch(it.switch())),
            None if tag >> 16 == C_TAG.into() && switch.claims.contains(Claim::vlan(vlan)) => {
                Self::inside(Network::vlan(vlan), Claim::vlan(vlan))
            }
            None => Self::ORDINARY,
        }
    }

    /// The audience for the same frame once it has left the fabric's form.
    pub(crate) const fn outside(self) -> Self {
        Self { has_left: true, ..self }
    }

    /// The audience for a flooded unicast: the links that pass this mark, or with none the edge ports.
    pub(crate) fn marked(self, mark: Option<Mark>) -> Self {
        Self { mark: mark.map_or(NO_MARK, |mark| mark as u8), ..self }
    }

    /// Whether a port may have the frame.
    pub fn includes(self, switch: &Switch, port: PortId) -> bool {
        let takes_mark = match self.mark {
            0 => true,
            NO_MARK => switch.port(port).state() != PortState::Fabric,
            mark => switch.port(port).mark() == Mark::from_code(mark),
        };
        takes_mark && self.has_in_network(switch, port)
    }

    fn has_in_network(self, switch: &Switch, port: PortId) -> bool {
        let membership = switch.port(port).membership();
        let is_native = membership.untagged == self.network;
        if self.network == Network::DEFAULT {
            membership == Membership::default()
        } else if self.has_left || is_native {
            self.has_left && is_native
        } else {
            let is_tagged_here = membership.is_trunk && self.network.tenant_id().is_none();
            (is_tagged_here || switch.port(port).state() == PortState::Fabric)
                && switch.claims_on(port).contains(self.claim)
        }
    }

    /// The audience as an argument of a BPF call.
    pub const fn to_bits(self) -> u64 {
        ((self.mark as u64) << 56)
            | ((self.has_left as u64) << 48)
            | ((self.claim.0 as u64) << 32)
            | self.network.bits()
    }

    /// The inverse of [`to_bits`](Self::to_bits).
    pub const fn from_bits(bits: u64) -> Self {
        Self {
            network: Network::from_bits(bits),
            claim: Claim((bits >> 32) as u16),
            has_left: (bits >> 48) & 1 != 0,
            mark: (bits >> 56) as u8,
        }
    }
}

/// Checks that a frame may come from its port, and gives it the fabric's form.
pub(crate) fn enter(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
) -> Outcome {
    let (switch, port) = (datapath.switch(), datapath.switch().port(ingress));
    let [dst, src] = [DST, SRC].map(|at| frame.mac_at(at).unwrap_or_default());
    if !switch.has_claims() || !src.is_host() || control::is_control(frame, dst) {
        return Outcome::OPEN;
    }
    let (membership, tag) = (port.membership(), outer_tag(frame));
    let is_virtual = |mac| VirtualMac::claimed(switch, mac).is_some();
    let state = port.state();
    let entered = match membership.untagged.tenant_id() {
        // Or the port could open before the next stage, which would let the frame in unchecked.
        _ if state == PortState::Closed => Err(Verdict::Punt(Punt::Early).into()),
        _ if state == PortState::Blocked => Err(DropReason::PortClosed.into()),
        _ if state == PortState::Fabric => {
            admit(Audience::new(switch, src, tag).includes(switch, ingress))
        }
        _ if is_virtual(src) => Err(DropReason::WrongNetwork.into()),
        Some(tenant) => tenant::enter(datapath, frame, ingress, tenant, [dst, src]),
        None if is_virtual(dst) => Err(DropReason::WrongNetwork.into()),
        None if membership == Membership::default() => {
            admit(Audience::new(switch, src, tag) == Audience::ORDINARY)
        }
        None => vlan::enter(frame, tag, membership, switch.claims_on(ingress)),
    };
    entered.err().unwrap_or(Outcome::OPEN)
}

/// Checks that a frame may go to its port, and gives it the form that the port needs. A flood gets
/// the form that hosts see.
pub(crate) fn leave(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    outcome: Outcome,
) -> Outcome {
    let switch = datapath.switch();
    let audience = Audience::of(switch, frame);
    let left = match outcome.egress() {
        Some(egress) if audience.includes(switch, egress) => Ok(()),
        Some(egress) if !audience.outside().includes(switch, egress) => {
            Err(DropReason::WrongNetwork.into())
        }
        _ => match audience.network.tenant_id() {
            Some(tenant) => tenant::leave(datapath, frame, tenant),
            None => vlan::leave(frame),
        },
    };
    left.err().unwrap_or(outcome)
}

/// Go on, or stop with this outcome.
type Step = Result<(), Outcome>;

fn admit(is_allowed: bool) -> Step {
    if is_allowed { Ok(()) } else { Err(DropReason::WrongNetwork.into()) }
}

fn edit(edited: Option<()>) -> Step {
    edited.ok_or(DropReason::EditFailed.into())
}
