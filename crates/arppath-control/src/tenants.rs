//! Handing out virtual addresses. A host keeps its own for good: a switch that has not seen the host
//! before first asks the others whether it has one.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use arppath_common::networks::{Alias, Reservation, Reservations, VirtualMac};
use arppath_common::{Datapath, DropReason, Instant, Key, MacAddr, PortId, PortState};

use crate::context::Context;
use crate::held::Held;
use crate::links::Links;
use crate::message::News;
use crate::reservations::{own_number, reserve};
use crate::{Action, SwitchId};

/// A new host's first frames wait this long for an answer.
const PATIENCE: Duration = Duration::from_millis(10);
/// A later answer still replaces the address that was handed out meanwhile.
const LATE: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 1024;
/// A switch with tenants tells the fabric its number this often.
const NUMBER_INTERVAL: Duration = Duration::from_secs(5);

/// A host that this switch has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantHost {
    /// Its virtual address, which has its tenant.
    pub address: VirtualMac,
    /// Its own address.
    pub real: MacAddr,
    /// Where it last was.
    pub port: PortId,
}

/// A tenant, and a real address.
type Name = (u32, MacAddr);

#[derive(Debug, Default)]
pub(crate) struct Tenants {
    hosts: BTreeMap<VirtualMac, TenantHost>,
    by_name: HashMap<Name, VirtualMac>,
    waiting: VecDeque<(Instant, Held)>,
    /// The questions with no answer yet, each with the host's port.
    asked: BTreeMap<Name, (Instant, PortId)>,
    number_due: Instant,
    /// Another switch with this one's number, and when it last said so.
    twin: Option<(SwitchId, Instant)>,
}

impl Tenants {
    /// What came on a port before its tenant changed must not enter the new one.
    pub(crate) fn forget_port(&mut self, port: PortId) {
        self.waiting.retain(|waiting| waiting.1.ingress != port);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|waiting| waiting.0)
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = TenantHost> {
        self.hosts.values().copied()
    }

    pub(crate) fn restore(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        hosts: impl IntoIterator<Item = TenantHost>,
    ) {
        let reservations = Reservations::default();
        for host in hosts {
            reservations.insert(Reservation::switch(host.address.switch()));
            self.register(cx, host);
        }
        reserve(cx, links, &reservations.words());
    }

    pub(crate) fn twin(&self, now: Instant) -> Option<SwitchId> {
        self.twin.filter(|twin| now - twin.1 < 3 * NUMBER_INTERVAL).map(|twin| twin.0)
    }

    /// A new neighbour may bring a twin, so the fabric hears this switch's number at once.
    pub(crate) fn on_new_neighbor(&mut self, now: Instant) {
        self.number_due = now;
    }

    /// Takes a frame whose source has no virtual address on its port. Gives it back if it has one now.
    pub(crate) fn take(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        held: Held,
    ) -> Option<Held> {
        let (tenant, real) = (tenant_on(cx, held.ingress), held.source().mac());
        let is_known = tenant.is_some_and(|tenant| self.by_name.contains_key(&(tenant, real)));
        let is_first = self.waiting.iter().all(|waiting| waiting.1.source() != held.source());
        match tenant {
            None => cx.discard(held, DropReason::PortClosed),
            _ if is_known && is_first => return self.admit(cx, held),
            _ if cx.switch().port(held.ingress).is_full() => {
                cx.discard(held, DropReason::HostLimit)
            }
            _ if self.waiting.len() >= MAX_WAITING => cx.discard(held, DropReason::HoldQueueFull),
            Some(tenant) => {
                if !is_known && self.asked.insert((tenant, real), (cx.now, held.ingress)).is_none()
                {
                    links.flood(cx, News::Alias { tenant, real, address: None });
                }
                self.waiting.push_back((cx.now + PATIENCE, held));
            }
        }
        None
    }

    /// The next frame whose wait has ended, and whose source has got an address.
    pub(crate) fn next_admitted(&mut self, cx: &mut Context<impl Datapath>) -> Option<Held> {
        loop {
            let (_, held) = self.waiting.pop_front_if(|waiting| waiting.0 <= cx.now)?;
            if let admitted @ Some(_) = self.admit(cx, held) {
                return admitted;
            }
        }
    }

    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        self.asked.retain(|_, asked| cx.now - asked.0 < LATE);
        if self.number_due <= cx.now
            && has_tenants(cx, links)
            && !links.ports_in(cx, PortState::Fabric).is_empty()
        {
            self.number_due = cx.now + NUMBER_INTERVAL;
            links.flood(cx, News::Number(own_number(cx)));
        }
    }

    fn admit(&mut self, cx: &mut Context<impl Datapath>, held: Held) -> Option<Held> {
        let (port, real) = (held.ingress, held.source().mac());
        let Some(tenant) = tenant_on(cx, port) else {
            cx.discard(held, DropReason::PortClosed);
            return None;
        };
        let known = self.by_name.get(&(tenant, real)).copied();
        let address = known.or_else(|| self.free_address(cx, tenant, real));
        if address.is_some_and(|address| self.register(cx, TenantHost { address, real, port })) {
            return Some(held);
        }
        cx.discard(held, DropReason::NoAddress);
        None
    }

    /// The first from a hash of the real address on, so that a host most likely gets the same one
    /// even if the switch has lost its records. With none left, one whose host is nowhere to be seen.
    fn free_address(
        &self,
        cx: &Context<impl Datapath>,
        tenant: u32,
        real: MacAddr,
    ) -> Option<VirtualMac> {
        let start = (real.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54) as u16;
        let mut candidates = (start..start + VirtualMac::HOSTS)
            .map(|host| VirtualMac::new(tenant, own_number(cx), host));
        candidates
            .clone()
            .find(|it| !self.hosts.contains_key(it))
            .or_else(|| candidates.find(|&it| is_unseen(cx, it)))
    }

    fn register(
        &mut self,
        cx: &mut Context<impl Datapath>,
        host @ TenantHost { address, real, port }: TenantHost,
    ) -> bool {
        if self.hosts.get(&address) == Some(&host)
            && cx.datapath.alias(Alias::of_host(port, real)) == Some(address.mac())
        {
            return true;
        }
        let earlier = self.by_name.get(&(address.tenant(), real)).copied();
        [Some(address), earlier].into_iter().flatten().for_each(|it| self.unregister(cx, it));
        if self.hosts.len() >= Alias::MAX_HOSTS as usize {
            let neighbors = self.hosts.range(address..).chain(&self.hosts).map(|host| *host.0);
            let Some(unseen) =
                neighbors.take(VirtualMac::HOSTS.into()).find(|&it| is_unseen(cx, it))
            else {
                return false;
            };
            self.unregister(cx, unseen);
        }
        self.hosts.insert(address, host);
        self.by_name.insert((address.tenant(), real), address);
        cx.act(Action::TenantHosts);
        let is_set = cx.datapath.set_alias(Alias::of_virtual(address), Some(real))
            && cx.datapath.set_alias(Alias::of_host(port, real), Some(address.mac()));
        if !is_set {
            self.unregister(cx, address);
        }
        is_set
    }

    fn unregister(&mut self, cx: &Context<impl Datapath>, address: VirtualMac) {
        let Some(TenantHost { real, port, .. }) = self.hosts.remove(&address) else {
            return;
        };
        self.by_name.remove(&(address.tenant(), real));
        cx.datapath.set_alias(Alias::of_virtual(address), None);
        // The port may have gone to another tenant, with a host of the same address.
        if cx.datapath.alias(Alias::of_host(port, real)) == Some(address.mac()) {
            cx.datapath.set_alias(Alias::of_host(port, real), None);
        }
    }

    pub(crate) fn on_alias(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        tenant: u32,
        real: MacAddr,
        address: Option<VirtualMac>,
    ) {
        let Some(address) = address else {
            if let Some(&address) = self.by_name.get(&(tenant, real)) {
                // Another switch may now use it, so no late answer may set it free here.
                self.asked.remove(&(tenant, real));
                links.flood(cx, News::Alias { tenant, real, address: Some(address) });
            }
            return;
        };
        if address.tenant() == tenant
            && let Some((_, port)) = self.asked.remove(&(tenant, real))
        {
            self.register(cx, TenantHost { address, real, port });
        }
    }

    pub(crate) fn on_number(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &Links,
        origin: SwitchId,
        number: u16,
    ) {
        if number != own_number(cx) || !has_tenants(cx, links) {
            return;
        }
        if self.twin(cx.now) != Some(origin) {
            cx.act(Action::Twin(origin));
            self.number_due = self.number_due.min(cx.now + PATIENCE);
        }
        self.twin = Some((origin, cx.now));
    }
}

fn tenant_on(cx: &Context<impl Datapath>, port: PortId) -> Option<u32> {
    cx.switch().port(port).membership().untagged.tenant_id()
}

fn has_tenants(cx: &Context<impl Datapath>, links: &Links) -> bool {
    cx.switch().has_reservations() && links.iter().any(|(port, _)| tenant_on(cx, port).is_some())
}

fn is_unseen(cx: &Context<impl Datapath>, address: VirtualMac) -> bool {
    cx.table().get(Key::new(address.mac())).is_dead()
}

#[cfg(test)]
mod tests {
    use arppath_common::networks::{Membership, Network};

    use super::*;
    use crate::testing::*;

    /// The address that a new host of tenant 7 ends up with, if the fabric answers with `answer`.
    fn address_given(answer: Option<VirtualMac>) -> VirtualMac {
        let ((mut cx, mut links), mut tenants, real) = (switch(), Tenants::default(), key(1).mac());
        cx.switch()
            .port(EDGE)
            .set_membership(Membership { untagged: Network::tenant(7), is_trunk: false });
        let held = frame(&cx, EDGE, 1, 2);
        assert!(tenants.take(&mut cx, &mut links, held).is_none());
        assert_eq!(news(&mut cx), [News::Alias { tenant: 7, real, address: None }]);
        tenants.on_alias(&mut cx, &mut links, 7, real, answer);
        assert!(tenants.next_admitted(&mut cx).is_none());
        wait(&mut cx, PATIENCE);
        assert!(tenants.next_admitted(&mut cx).is_some());
        VirtualMac::of(cx.datapath.alias(Alias::of_host(EDGE, real)).unwrap()).unwrap()
    }

    #[test]
    fn a_new_host_keeps_the_address_that_another_switch_gave_it() {
        assert_eq!(address_given(Some(VirtualMac::new(7, 5, 3))), VirtualMac::new(7, 5, 3));
    }

    #[test]
    fn a_late_answer_replaces_no_address_that_another_switch_has_been_told() {
        for is_told in [false, true] {
            let ((mut cx, mut links), mut tenants) = (switch(), Tenants::default());
            let (real, late) = (key(1).mac(), VirtualMac::new(7, 5, 3));
            cx.switch()
                .port(EDGE)
                .set_membership(Membership { untagged: Network::tenant(7), is_trunk: false });
            let held = frame(&cx, EDGE, 1, 2);
            tenants.take(&mut cx, &mut links, held);
            wait(&mut cx, PATIENCE);
            tenants.next_admitted(&mut cx);
            if is_told {
                tenants.on_alias(&mut cx, &mut links, 7, real, None);
            }
            tenants.on_alias(&mut cx, &mut links, 7, real, Some(late));
            assert_eq!(tenants.hosts().any(|host| host.address == late), !is_told);
        }
    }

    #[test]
    fn with_no_answer_for_its_tenant_it_gets_one_from_here() {
        for answer in [None, Some(VirtualMac::new(8, 5, 3))] {
            let address = address_given(answer);
            assert_eq!((address.tenant(), address.switch()), (7, 1));
        }
    }
}
