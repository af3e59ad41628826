//! Giving a frame other headers at tc, in ways that keep a batch and an unfinished checksum intact.

use arppath_common::layout::{C_TAG, ETHERTYPE_AT, HEADER_LEN, IPV4, IPV6, TAG_LEN};
use arppath_common::verifier::{opaque, repeat, repeat_while};
use arppath_common::{Frame, FrameMut};
use aya_ebpf::bindings::BPF_F_ADJ_ROOM_FIXED_GSO;
use aya_ebpf::helpers::bpf_skb_change_tail;
use aya_ebpf::programs::TcContext;

use crate::context::Context;
use crate::tc;

const MAX_TAGS: u32 = 1024;

/// What a frame is to become. The caller then writes all but its rest.
pub struct Shape {
    pub len: usize,
    /// How many bytes at its end stay as they are.
    pub rest: usize,
    /// The type of its payload, and where that starts.
    pub ethertype: u16,
    pub payload: usize,
}

impl Shape {
    /// Gives the frame this length, and no loose tag. `added` counts the bytes that it has got in front of its payload.
    ///
    /// The kernel splits a batch and finishes a checksum where it believes IP to start, and copies all
    /// that is in front. So whatever is in front of IP is taken off, and then added as part of the link's header.
    pub fn impose(&self, hook: &TcContext, added: &mut u32) -> Option<()> {
        let &Self { len, rest, ethertype, payload } = self;
        if *added != 0 {
            make_tags_of(hook, core::mem::take(added), ethertype)?;
        }
        if hook.loose_tag() != 0 {
            repeat_while(MAX_TAGS, || hook.loose_tag() != 0 && hook.whole().pop_tag().is_some());
            // Its tags may go on into its rest.
            (Context::len(hook) >= rest + HEADER_LEN).then_some(())?;
        }
        let in_front = if matches!(ethertype, IPV4 | IPV6) { payload - HEADER_LEN } else { 0 };
        let excess = (Context::len(hook) + in_front).saturating_sub(len) as u32;
        if excess != 0 && !tc::shrink(hook, excess, ethertype, BPF_F_ADJ_ROOM_FIXED_GSO) {
            // Too little would be left to pass for IP. All of it is about to be written.
            return (rest == 0).then(|| set_len(hook, len))?;
        }
        *added = len.saturating_sub(Context::len(hook)) as u32;
        (*added == 0 || hook.grow(*added)).then_some(())
    }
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
    // These are in the link's header, and so no part of a NIC's sum.
    let set_type = |index, it: u16| hook.store(type_at(index), &it.to_be_bytes(), 0).ok();
    repeat(count, |index| _ = set_type(index, C_TAG));
    set_type(count, if ethertype == IPV6 { IPV6 } else { IPV4 })
}

pub fn set_len(hook: &TcContext, len: usize) -> Option<()> {
    // SAFETY: the context is the kernel's.
    unsafe { bpf_skb_change_tail(hook.skb.skb, len as u32, 0) == 0 }.then_some(())
}

/// Whether it is a batch that the kernel could not split before it is reshaped.
pub fn hides_payload(hook: &TcContext) -> bool {
    // SAFETY: the context is the kernel's.
    let protocol = u16::from_be(unsafe { (*hook.skb.skb).protocol } as u16);
    hook.segment_size() != 0 && !matches!(protocol, IPV4 | IPV6)
}

/// No helper says so, but one leaves such a frame alone. It is tried on the first two bytes.
pub fn is_checksum_unfinished(hook: &TcContext) -> bool {
    let first = || hook.whole().u16_at(0);
    hook.segment_size() != 0
        || first().is_some_and(|old| {
            let is_left = hook.l4_csum_replace(0, 0, 1, 2).is_ok() && first() == Some(old);
            is_left || hook.store(0, &old.to_be_bytes(), 0).is_err()
        })
}

/// A length from 1 to `most`, in a form whose bounds the verifier sees.
pub fn bounded(len: usize, most: usize) -> Option<u32> {
    let last = opaque((len as u64).wrapping_sub(1));
    (last < most as u64).then(|| last as u32 + 1)
}
