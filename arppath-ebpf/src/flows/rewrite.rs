//! Making a hook's frame what the actions have made of its copy.

use arppath_common::layout::{C_TAG, ETHERTYPE_AT, IPV4, IPV6};
use arppath_common::verifier::{opaque, repeat, repeat_while};
use arppath_common::{Frame, FrameMut};
use arppath_flows::{Packet, Run};
use aya_ebpf::bindings::BPF_F_ADJ_ROOM_FIXED_GSO;
use aya_ebpf::helpers::{
    bpf_skb_change_tail, bpf_skb_vlan_push, bpf_xdp_adjust_head, bpf_xdp_adjust_tail,
};
use aya_ebpf::programs::{TcContext, XdpContext};

use super::maps::Journey;
use crate::context::Context;
use crate::tc;

const TAG_LEN: usize = 4;
const HEADER_LEN: usize = 14;

pub trait Rewrite: Context {
    /// Writes the run's packet over the frame.
    fn rewrite(&self, run: &mut Run, journey: &mut Journey) -> Option<()>;

    /// Whether it is a batch that the kernel could not split before it is rewritten.
    fn hides_payload(&self) -> bool {
        false
    }

    /// As in [`arppath_flows::Hook`].
    fn is_checksum_unfinished(&self) -> bool {
        false
    }

    /// Has the frame wait in a queue of the port's shaper.
    fn choose_queue(&self, _queue: Option<u32>, _: &mut Journey) {}
}

/// A length from 1 to `most`, in a form whose bounds the verifier sees.
pub fn bounded(len: usize, most: usize) -> Option<u32> {
    let last = opaque((len as u64).wrapping_sub(1));
    (last < most as u64).then(|| last as u32 + 1)
}

fn store(hook: &impl Context, offset: usize, bytes: &[u8]) -> Option<()> {
    let len = bounded(bytes.len(), Packet::MAX_HEAD)?;
    // SAFETY: `bytes` has that many.
    unsafe { hook.store(offset as u32, bytes.as_ptr(), len) }.then_some(())
}

impl Rewrite for XdpContext {
    fn rewrite(&self, run: &mut Run, _: &mut Journey) -> Option<()> {
        let packet = run.packet();
        let (excess, padding) = (self.len() as i32 - packet.size() as i32, packet.padding() as i32);
        // SAFETY: the context is the kernel's.
        let is_resized = unsafe {
            (padding == 0 || bpf_xdp_adjust_tail(self.ctx, padding) == 0)
                && (excess == 0 || bpf_xdp_adjust_head(self.ctx, excess) == 0)
        };
        is_resized.then(|| store(self, 0, packet.head(0)))?
    }
}

impl Rewrite for TcContext {
    /// The outer VLAN tag stays apart from the bytes, where the kernel keeps it.
    fn rewrite(&self, run: &mut Run, journey: &mut Journey) -> Option<()> {
        // To split such a batch with its tag apart, the kernel would take the last label for a tag.
        let is_labelled_batch = self.segment_size() != 0 && run.packet().has_tagged_label();
        let tag = if is_labelled_batch { 0 } else { run.packet().outer_tag() };
        let skipped = if tag == 0 { 0 } else { TAG_LEN };
        if journey.padding != 0 {
            set_len(self, Context::len(self) - core::mem::take(&mut journey.padding) as usize)?;
        }
        let len = run.packet().size() - skipped;
        if Context::len(self) != len || self.loose_tag() != tag || self.hides_payload() {
            reshape(self, run, journey, skipped)?;
        }
        let packet = run.packet();
        self.whole().write(0, packet.bytes_at::<ETHERTYPE_AT>(0)?)?;
        // In two parts, since only what follows the link's header counts in the frame's sum.
        let (link, rest) =
            (packet.head(ETHERTYPE_AT + skipped), HEADER_LEN + journey.added as usize);
        store(self, ETHERTYPE_AT, link.get(..rest - ETHERTYPE_AT).unwrap_or(link))?;
        if let bytes @ [_, ..] = packet.head(rest + skipped) {
            store(self, rest, bytes)?;
        }
        if packet.padding() != 0 {
            set_len(self, Context::len(self) + packet.padding())?;
            journey.padding = packet.padding() as u32;
        }
        // SAFETY: the context is the kernel's.
        let push =
            || unsafe { bpf_skb_vlan_push(self.skb.skb, ((tag >> 16) as u16).to_be(), tag as u16) };
        (self.loose_tag() == tag || push() == 0).then_some(())
    }

    fn hides_payload(&self) -> bool {
        // SAFETY: the context is the kernel's.
        let protocol = u16::from_be(unsafe { (*self.skb.skb).protocol } as u16);
        self.segment_size() != 0 && !matches!(protocol, IPV4 | IPV6)
    }

    /// No helper says so, but one leaves such a frame alone. It is tried on the first two bytes.
    fn is_checksum_unfinished(&self) -> bool {
        let first = || self.whole().u16_at(0);
        self.segment_size() != 0
            || first().is_some_and(|old| {
                let is_left = self.l4_csum_replace(0, 0, 1, 2).is_ok() && first() == Some(old);
                is_left || self.store(0, &old.to_be_bytes(), 0).is_err()
            })
    }

    /// Queue 0 is the class 1:1, as with Open vSwitch.
    fn choose_queue(&self, queue: Option<u32>, journey: &mut Journey) {
        if queue.is_some() || journey.has_queue {
            journey.has_queue = true;
            // SAFETY: the context is the kernel's.
            unsafe { (*self.skb.skb).priority = queue.map_or(0, |it| it.wrapping_add(0x1_0001)) };
        }
    }
}

/// Gives the frame the packet's length, and no loose tag.
///
/// The kernel splits a batch and finishes a checksum where it believes IP to start, and copies all
/// that is in front. So whatever is in front of IP is taken off, and then added as part of the link's header.
fn reshape(hook: &TcContext, run: &mut Run, journey: &mut Journey, skipped: usize) -> Option<()> {
    let ((ethertype, payload), len) = (run.payload(), run.packet().size() - skipped);
    if journey.added != 0 {
        make_tags_of(hook, core::mem::take(&mut journey.added), ethertype)?;
    }
    repeat_while((Packet::MAX_HEAD / TAG_LEN) as u32, || {
        hook.loose_tag() != 0 && hook.whole().pop_tag().is_some()
    });
    let in_front =
        if matches!(ethertype, IPV4 | IPV6) { payload - skipped - HEADER_LEN } else { 0 };
    let excess = (Context::len(hook) + in_front).saturating_sub(len) as u32;
    if excess != 0 && !tc::shrink(hook, excess, ethertype, BPF_F_ADJ_ROOM_FIXED_GSO) {
        // Too little would be left to pass for IP. All of it is about to be written.
        return set_len(hook, len).filter(|()| run.packet().rest() == 0);
    }
    journey.added = len.saturating_sub(Context::len(hook)) as u32;
    (journey.added == 0 || hook.grow(journey.added)).then_some(())
}

/// Turns the `len` bytes that an earlier copy added into VLAN tags. Popping a tag is the only way to
/// make the link's header shorter again, and the kernel pops on only after a tag of its own.
fn make_tags_of(hook: &TcContext, len: u32, ethertype: u16) -> Option<()> {
    let (count, mut frame) = (len.div_ceil(TAG_LEN as u32), hook.whole());
    let lack = count * TAG_LEN as u32 - len;
    (lack == 0 || hook.grow(lack)).then_some(())?;
    if hook.loose_tag() == 0 {
        frame.push_tag(0)?;
    }
    frame.push_tag(0)?;
    let type_at = |index: u32| ETHERTYPE_AT + TAG_LEN * (1 + index as usize);
    repeat(count, |index| _ = hook.whole().write(type_at(index), C_TAG.to_be_bytes()));
    frame.write(type_at(count), if ethertype == IPV6 { IPV6 } else { IPV4 }.to_be_bytes())
}

fn set_len(hook: &TcContext, len: usize) -> Option<()> {
    // SAFETY: the context is the kernel's.
    unsafe { bpf_skb_change_tail(hook.skb.skb, len as u32, 0) == 0 }.then_some(())
}
