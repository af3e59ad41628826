//! Making a hook's frame what the actions have made of its copy.

use arppath_common::layout::{ETHERTYPE_AT, HEADER_LEN, TAG_LEN};
use arppath_common::{Frame, FrameMut};
use arppath_flows::{Packet, Run};
use aya_ebpf::helpers::{bpf_skb_vlan_push, bpf_xdp_adjust_head, bpf_xdp_adjust_tail};
use aya_ebpf::programs::{TcContext, XdpContext};

use super::maps::Journey;
use crate::context::Context;
use crate::reshape::{self, Shape, bounded, set_len};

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
            let ((ethertype, payload), rest) = (run.payload(), run.packet().rest());
            let shape = Shape { len, rest, ethertype, payload: payload - skipped };
            shape.impose(self, &mut journey.added)?;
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
        reshape::hides_payload(self)
    }

    fn is_checksum_unfinished(&self) -> bool {
        reshape::is_checksum_unfinished(self)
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
