//! Making a hook's frame what the deparser has emitted.

use arppath_common::PortId;
use arppath_common::layout::{ETHERTYPE_AT, HEADER_LEN, QUEUES_PER_PORT};
use arppath_common::verifier::opaque;
use arppath_v1model::{Standard, Work, find_ip};
use aya_ebpf::helpers::{bpf_csum_update, bpf_xdp_adjust_head, bpf_xdp_adjust_tail};
use aya_ebpf::programs::{TcContext, XdpContext};

use super::maps::{self, Desk};
use super::words;
use crate::context::Context;
use crate::maps::SOCKETS;
use crate::reshape::{self, Shape, bounded, set_len};

pub trait Rewrite: Context {
    /// Writes the deparsed frame of `len` bytes over the hook's, and cuts it to `kept`.
    fn rewrite(&self, desk: &mut Desk, len: usize, kept: usize) -> Option<()>;

    /// How many frames it stands for.
    fn segments(&self) -> u32 {
        1
    }

    /// Whether it is as it would be on a wire.
    fn is_in_wire_form(&self) -> bool {
        true
    }

    /// Makes it long enough to carry a tag to tc. Its job knows the true length.
    fn pad(&self) {}

    /// What to return for the frame to go to an AF_XDP socket.
    fn to_socket(&self, _: PortId) -> Option<u32> {
        None
    }
}

/// Writes what has been emitted from one offset to another.
fn store(hook: &impl Context, work: &Work, from: usize, to: usize) -> Option<()> {
    // The verifier adds up the two bounds, and `work` must have room for that.
    const FURTHEST: usize = Work::MAX_EMITTED;
    let (from, len) = (opaque(from as u64) as usize, bounded(to - from, Work::MAX_OUT)?);
    // SAFETY: `to` is within `out`.
    (from <= FURTHEST && unsafe { hook.store(from as u32, work.out.as_ptr().add(from), len) })
        .then_some(())
}

impl Rewrite for XdpContext {
    fn rewrite(&self, desk: &mut Desk, len: usize, kept: usize) -> Option<()> {
        let (excess, cut) = (desk.journey.len as i32 - len as i32, (len - kept) as i32);
        // SAFETY: the context is the kernel's.
        unsafe {
            (excess == 0 || bpf_xdp_adjust_head(self.ctx, excess) == 0).then_some(())?;
            let (work, emitted) = (&desk.work, desk.work.job.get(Standard::Emitted) as usize);
            words::store(self, &work.out, emitted).or_else(|| store(self, work, 0, emitted))?;
            (cut == 0 || bpf_xdp_adjust_tail(self.ctx, -cut) == 0).then_some(())
        }
    }

    fn pad(&self) {
        /// The kernel drops a frame that has fewer bytes than this after its tag and its type.
        const LEAST: usize = 2;
        if self.len() < HEADER_LEN + LEAST {
            // SAFETY: the context is the kernel's.
            unsafe { bpf_xdp_adjust_tail(self.ctx, LEAST as i32) };
        }
    }

    fn to_socket(&self, ingress: PortId) -> Option<u32> {
        /// A socket's frame, less the room that the kernel keeps in front.
        const LONGEST: usize = 2048 - 256;
        let queue = Some(self.rx_queue_index())
            .filter(|&it| it < QUEUES_PER_PORT && self.len() <= LONGEST)?;
        SOCKETS.redirect(u32::from(ingress.get()) * QUEUES_PER_PORT + queue, 0).ok()
    }
}

impl Rewrite for TcContext {
    fn rewrite(&self, desk: &mut Desk, len: usize, kept: usize) -> Option<()> {
        if desk.journey.cut != 0 {
            set_len(self, Context::len(self) + core::mem::take(&mut desk.journey.cut) as usize)?;
        }
        if Context::len(self) != len || self.loose_tag() != 0 || reshape::hides_payload(self) {
            (arppath_reshape(self.skb.skb, len as u64) != 0).then_some(())?;
        }
        let emitted = desk.work.job.get(Standard::Emitted) as usize;
        // SAFETY: the context is the kernel's. Adding nothing fails unless a NIC has summed the frame.
        let is_summed = unsafe { bpf_csum_update(self.skb.skb, 0) } >= 0;
        if is_summed || words::store(self, &desk.work.out, emitted).is_none() {
            // In two parts, since only what follows the link's header counts in that sum.
            let link = emitted.min(HEADER_LEN + desk.journey.added as usize);
            store(self, &desk.work, 0, link)?;
            if emitted > link {
                store(self, &desk.work, link, emitted)?;
            }
        }
        if kept < len {
            set_len(self, kept)?;
            desk.journey.cut = (len - kept) as u32;
        }
        Some(())
    }

    fn segments(&self) -> u32 {
        /// Ethernet, IPv6, and TCP with timestamps.
        const HEADERS: u32 = 86;
        // SAFETY: the context is the kernel's.
        match (self.segment_size(), unsafe { (*self.skb.skb).gso_segs }) {
            (0, _) => 1,
            // The kernel does not take a virtual machine's word for it.
            (size, 0) => (Context::len(self) as u32).saturating_sub(HEADERS + 1) / size + 1,
            (_, count) => count,
        }
    }

    fn is_in_wire_form(&self) -> bool {
        !reshape::is_checksum_unfinished(self)
    }
}

/// Says whether it could.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_reshape(context: *mut aya_ebpf::bindings::__sk_buff, len: u64) -> u32 {
    let (hook, len) = (&TcContext::new(context), len as usize);
    let Some(Desk { work, journey }) = maps::desk() else { return 0 };
    // If all of it is about to be written, and nothing in it has to stay in place, its end may give.
    let is_free = work.job.rest() == 0 && journey.added == 0 && hook.loose_tag() == 0;
    if is_free && hook.is_in_wire_form() && set_len(hook, len).is_some() {
        return 1;
    }
    let head = work.out.first_chunk().filter(|_| hook.segment_size() != 0);
    let outermost = u16::from_be_bytes([work.out[ETHERTYPE_AT], work.out[ETHERTYPE_AT + 1]]);
    let (ethertype, payload) = head
        .and_then(|head| find_ip(head, len))
        .filter(|&(_, at)| at <= work.job.get(Standard::Emitted) as usize)
        .unwrap_or((outermost, HEADER_LEN));
    let shape = Shape { len, rest: work.job.rest(), ethertype, payload };
    shape.impose(hook, &mut journey.added).is_some().into()
}
