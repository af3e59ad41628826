//! The actions that change a frame. One that names a header which the frame lacks does nothing.

use arppath_common::layout::{ETHERTYPE_AT, IPV4};

use crate::checksum::Change;
use crate::hook::{Hook, Part};
use crate::op::{Code, Layer, Op};
use crate::parse::{BOTTOM_OF_STACK, PBB_LEN};
use crate::run::Run;

const DROP_ELIGIBLE: u16 = 0x1000;
const SERVICE_ID: u32 = 0x00ff_ffff;
const IPV6_DESTINATION: u8 = 24;

/// A TTL, and the IPv4 header whose checksum covers it.
#[derive(Clone, Copy)]
struct Ttl {
    at: usize,
    is_ipv4: bool,
}

impl Ttl {
    fn of_ip(at: usize, is_ipv4: bool) -> Self {
        Self { at: at + if is_ipv4 { 8 } else { 7 }, is_ipv4 }
    }

    fn of_label(at: usize) -> Self {
        Self { at: at + 3, is_ipv4: false }
    }
}

impl Run {
    pub(crate) fn edit<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        let Op { operand, first, second, .. } = self.op;
        match self.op.code() {
            Code::Set => self.set_field(hook, operand, first, second),
            // In halves, at the same site and the next.
            Code::SetWide => {
                self.set_field(hook, operand, first, !0);
                self.set_field(hook, operand + (8 << 8), second, !0);
            }
            Code::SetProtocol => self.set_protocol(hook, operand as u8),
            Code::Remark => self.remark(operand),
            Code::SetIpTtl => {
                self.ip_ttl().into_iter().for_each(|it| self.set_ttl(it, operand as u8))
            }
            code @ (Code::DecrementIpTtl | Code::DecrementMplsTtl) => {
                let ttl =
                    if code == Code::DecrementIpTtl { self.ip_ttl() } else { self.label_ttl() };
                match ttl.map(|ttl| (ttl, self.packet.u8(ttl.at))) {
                    Some((_, 0 | 1)) => return self.expire(hook),
                    Some((ttl, hops)) => self.set_ttl(ttl, hops - 1),
                    None => {}
                }
            }
            code @ (Code::CopyTtlIn | Code::CopyTtlOut) => {
                if let Some((outer, inner)) = self.label_ttl().zip(self.inner_ttl()) {
                    let (from, to) =
                        if code == Code::CopyTtlIn { (outer, inner) } else { (inner, outer) };
                    self.set_ttl(to, self.packet.u8(from.at));
                }
            }
            _ => hook.call(Part::Reshape, self),
        }
        self.note_edit();
        Some(())
    }

    /// `site` is the bits of a [`Site`](crate::Site). The mask is for the eight bytes there.
    fn set_field<'m>(
        &mut self,
        hook: &mut impl Hook<'m>,
        site: u32,
        mut value: u64,
        mut mask: u64,
    ) {
        let [layer, offset, is_pseudo, _] = site.to_le_bytes();
        let Some(header) = self.layers.nth(layer.into()) else { return };
        let ipv4 = self.layers.get(Layer::Ipv4).filter(|&at| at == header);
        if layer == Layer::TrafficClass as u8 && ipv4.is_none() {
            (value, mask) = (value << 4, mask << 4);
        }
        let at = header + usize::from(offset);
        let old = self.packet.u64(at);
        let new = (old & !mask) | (value & mask);
        self.packet.set_u64(at, new);

        let change = Change::new(old, new);
        if let Some(ip) = ipv4 {
            self.mend_ipv4(ip, change);
        }
        if layer == Layer::Sctp as u8 {
            if self.layers.checksum != 0 && !self.is_checksum_unfinished(hook) {
                self.counters[0] = ((old ^ new) >> 32) as u32;
                hook.call(Part::MendCrc, self);
            }
        } else if layer >= Layer::Tcp as u8
            || (is_pseudo != 0 && !(self.layers.is_routed && offset >= IPV6_DESTINATION))
        {
            self.mend_transport(hook, change, is_pseudo != 0);
        }
    }

    fn set_protocol<'m>(&mut self, hook: &mut impl Hook<'m>, protocol: u8) {
        let Some(at) = self.layers.get(Layer::Protocol) else { return };
        let change = Change::new(self.packet.u8(at).into(), protocol.into());
        self.packet.set_u8(at, protocol);
        if let Some(ip) = self.layers.get(Layer::Ipv4) {
            self.mend_ipv4(ip, change);
        }
        self.mend_transport(hook, change, true);
    }

    /// Only the classes of RFC 2597 have a drop precedence: class 1 to 4, then 1 to 3, then a zero.
    fn remark(&mut self, levels: u32) {
        let Some(at) = self.layers.get(Layer::TrafficClass) else { return };
        let ipv4 = self.layers.get(Layer::Ipv4);
        let (old, shift) = (self.packet.u16(at), if ipv4.is_some() { 2 } else { 6 });
        let dscp = (old >> shift) & 0x3f;
        let (class, precedence) = (dscp >> 3, (dscp >> 1) & 3);
        if (1..=4).contains(&class) && precedence != 0 && dscp & 1 == 0 {
            let new = old + ((levels as u16).min(3 - precedence) << (shift + 1));
            self.packet.set_u16(at, new);
            ipv4.into_iter().for_each(|ip| self.mend_ipv4(ip, Change::new(old.into(), new.into())));
        }
    }

    fn ip_ttl(&self) -> Option<Ttl> {
        let at = self.layers.get(Layer::TrafficClass)?;
        Some(Ttl::of_ip(at, self.layers.get(Layer::Ipv4).is_some()))
    }

    fn label_ttl(&self) -> Option<Ttl> {
        self.layers.get(Layer::Mpls).map(Ttl::of_label)
    }

    /// That of the header behind the outer label.
    fn inner_ttl(&self) -> Option<Ttl> {
        let at = self.layers.get(Layer::Mpls)? + 4;
        if self.packet.u32(at - 4) & BOTTOM_OF_STACK == 0 {
            (at + 4 <= self.packet.end()).then(|| Ttl::of_label(at))
        } else {
            self.ip_version_at(at).map(|ethertype| Ttl::of_ip(at, ethertype == IPV4))
        }
    }

    fn set_ttl(&mut self, Ttl { at, is_ipv4 }: Ttl, hops: u8) {
        let old = self.packet.u8(at);
        self.packet.set_u8(at, hops);
        if is_ipv4 {
            self.mend_ipv4(at - 8, Change::new(u64::from(old) << 8, u64::from(hops) << 8));
        }
    }

    /// Pushes or pops. A new header takes its fields from the outermost that has them.
    pub(crate) fn reshape(&mut self) -> Option<()> {
        let (ethertype, start) = (self.op.operand as u16, self.packet.start());
        let control = self.layers.get(Layer::Vlan).map(|at| self.packet.u16(at));
        let payload = self.layers.get(Layer::Type)? + 2;
        match self.op.code() {
            Code::PushVlan => {
                let tag =
                    (u32::from(ethertype) << 16) | u32::from(control.unwrap_or(0) & !DROP_ELIGIBLE);
                self.packet.open(start + ETHERTYPE_AT, 4)?;
                self.packet.set_u32(start + ETHERTYPE_AT - 4, tag);
            }
            Code::PopVlan if control.is_some() => self.packet.close(start + ETHERTYPE_AT, 4),
            Code::PushMpls => {
                let hops = self.ip_ttl().map_or(0, |ttl| self.packet.u8(ttl.at));
                let label = match self.layers.get(Layer::Mpls) {
                    Some(at) => self.packet.u32(at) & !BOTTOM_OF_STACK,
                    None => BOTTOM_OF_STACK | u32::from(hops),
                };
                self.packet.open(payload - 2, 4)?;
                self.packet.set_u16(payload - 6, ethertype);
                self.packet.set_u32(payload - 4, label);
            }
            Code::PopMpls if self.layers.get(Layer::Mpls).is_some() => {
                self.packet.close(payload - 2, 4);
                self.packet.set_u16(payload + 2, ethertype);
            }
            Code::PushPbb => {
                let id =
                    self.layers.get(Layer::Pbb).map_or(0, |at| self.packet.u32(at) & SERVICE_ID);
                let priority = u32::from(control.unwrap_or(0) >> 13) << 29;
                let outer = start.checked_sub(PBB_LEN)?;
                self.packet.move_addresses(outer);
                self.packet.extent.start = outer as u32;
                self.packet.set_u16(outer + ETHERTYPE_AT, ethertype);
                self.packet.set_u32(outer + ETHERTYPE_AT + 2, priority | id);
            }
            Code::PopPbb if self.layers.get(Layer::Pbb).is_some() => {
                self.packet.extent.start = payload as u32 + 4;
            }
            _ => {}
        }
        Some(())
    }
}
