//! The programs of a switch with the built-in pipeline: a frame meets the flow cache, or else that.

use arppath_common::{
    CachedFlow, Cast, Datapath, FlowCache, Frame, Pipeline, Verdict, is_for_group,
};
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::helpers::bpf_jiffies64;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::macro_support::{Level, level_enabled};

use crate::context::Context;
use crate::datapath::{FULL, LEAN, Maps};
use crate::hook::{Arrival, Hook, coarse_time, send};
use crate::tc::DONE;
use crate::{handover, maps};

#[xdp(frags)]
fn arppath_xdp(context: XdpContext) -> u32 {
    handle::<_, FULL>(&context, |_| None)
}

#[xdp(frags)]
fn arppath_lean_xdp(context: XdpContext) -> u32 {
    repeat(&context).unwrap_or_else(|| handle_apart(&context))
}

#[classifier]
fn arppath_tc(context: TcContext) -> i32 {
    handle::<_, FULL>(&context, |it| it.is_from_xdp().then(|| arppath_behind_xdp(it.hook.skb.skb)))
}

/// The agent gives it no port that is on XDP.
#[classifier]
fn arppath_lean_tc(context: TcContext) -> i32 {
    repeat(&context).unwrap_or_else(|| handle_apart(&context))
}

/// For a switch with every port on XDP, which needs no pipeline here.
#[classifier]
fn arppath_flood(context: TcContext) -> i32 {
    arppath_behind_xdp(context.skb.skb)
}

/// On a P4 switch it leads to the user's program, which the agent can so replace in one step.
#[classifier]
fn arppath_to_p4_tc(context: TcContext) -> i32 {
    // SAFETY: the agent stores only a tc program there.
    unsafe { maps::P4_TC_GATE.tail_call(&context, 0) };
    DONE
}

/// The same. Until there is a program for XDP, that for tc serves.
#[xdp(frags)]
fn arppath_to_p4_xdp(context: XdpContext) -> u32 {
    // SAFETY: the agent stores only an XDP program there.
    unsafe { maps::P4_XDP_GATE.tail_call(&context, 0) };
    let tag = |switch| handover::tag_undecided(&mut context.whole(), switch, handover::UNTOUCHED);
    maps::switch().and_then(tag).map_or(XdpContext::DROP, |()| XDP_PASS)
}

/// Sends what the XDP program has passed up: floods that won their race, and unicast with its
/// verdict. It checks all the same, since a killed agent's two programs are detached one after the other.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_behind_xdp(context: *mut __sk_buff) -> i32 {
    let hook = &TcContext::new(context);
    let Some(arrival) = Arrival::<_, FULL>::new(hook) else { return DONE };
    let Arrival { ref maps, ingress, now, len, .. } = arrival;
    let switch = maps.switch();
    let verdict = if is_for_group(&hook.whole()) {
        Pipeline::new(maps, ingress, now).has_won_race(&hook.frame(len)).then_some(Verdict::Flood)
    } else {
        handover::untag(&mut hook.whole(), switch)
            .filter(|_| switch.port(ingress).state().forwards())
    };
    verdict.map_or(DONE, |verdict| arrival.send_on(verdict))
}

/// Sends a frame that the cache knows, and that leaves as it came. For most frames this is the whole
/// program. A call, a cache line or 40 instructions more each cost a small frame about 1% of its way over a veth.
fn repeat<H: Hook>(hook: &H) -> Option<H::Action> {
    let counters = maps::counters(Cast::Unicast)?;
    let (switch, cache, tick) = (maps::switch()?, maps::flow_cache()?, tick());
    let head = hook.short_head().with_at_least::<{ FlowCache::SHORTEST }>()?;
    let [ingress, egress] = cache.recall(switch, &head, hook.ifindex(), tick)?;
    counters.received(ingress, head.size());
    counters.sent(egress, head.size());
    Some(hook.redirect_itself(switch, egress))
}

/// BPF's compiler keeps rare branches in line, so only a call keeps [`repeat`] in one short piece.
/// The full program has no stack to spare for that.
#[inline(never)]
fn handle_apart<H: Hook>(hook: &H) -> H::Action {
    handle::<H, LEAN>(hook, |_| None)
}

fn tick() -> u64 {
    // SAFETY: the helper has no preconditions. The verifier makes it one load.
    unsafe { bpf_jiffies64() }
}

/// `take_over` finishes with a frame that has been through the pipeline at an earlier hook, if it has.
fn handle<H: Hook, const IS_FULL: bool>(
    hook: &H,
    take_over: impl FnOnce(&Arrival<H, IS_FULL>) -> Option<H::Action>,
) -> H::Action {
    let (Some(switch), Some(cache), Some(counters)) =
        (maps::switch(), maps::flow_cache(), maps::counters(Cast::Unicast))
    else {
        return H::DROP;
    };
    let len = hook.len();
    let head = hook.head(len);
    let flow = cache.open(switch, &head, hook.ifindex(), tick());
    let (flow, [ingress, egress]) = match (flow.as_deref().and_then(|it| it.ports(&head)), flow) {
        (Some(ports), Some(flow)) => (flow, ports),
        (_, flow) => {
            core::hint::cold_path();
            let Some(arrival) = Arrival::<_, IS_FULL>::new(hook) else { return H::DROP };
            return take_over(&arrival).unwrap_or_else(|| run(&arrival, flow));
        }
    };
    counters.received(ingress, len);
    let edited =
        if flow.has_edits() { flow.edit(&mut hook.whole()).map(|()| hook.len()) } else { Ok(len) };
    let sent = edited.and_then(|len| {
        let maps = Maps::<_, LEAN>::new(switch, hook);
        send(hook, switch, counters, flow.spread(&maps, &hook.head(len), egress, coarse_time), len)
    });
    sent.unwrap_or_else(|reason| {
        counters.dropped(ingress, len, reason);
        H::DROP
    })
}

/// Runs the pipeline, and has the hook carry out the verdict.
fn run<H: Hook, const IS_FULL: bool>(
    arrival: &Arrival<H, IS_FULL>,
    flow: Option<&mut CachedFlow>,
) -> H::Action {
    let &Arrival { hook, ref maps, ingress, now, .. } = arrival;
    let (pipeline, mut frame) = (Pipeline::new(maps, ingress, now), hook.whole());
    arrival.note_frame();
    let arrived = pipeline.start_timing(&frame);
    let decided = pipeline.run(&mut frame);
    arrival.note_verdict(decided);

    let mut verdict = decided;
    if let Verdict::Forward(egress) = decided {
        let flow = flow.filter(|flow| {
            !level_enabled(Level::Debug)
                && flow.may_repeat(maps.switch(), &frame, [ingress, egress], now)
        });
        verdict = pipeline.depart(&mut frame, egress, arrived);
        if let (Some(flow), Verdict::Forward(egress)) = (flow, verdict) {
            flow.keep(&frame, ingress, egress);
            if maps.switch().has_lanes() {
                flow.keep_spread(maps.spread(&frame, egress, now));
            }
            let port = maps.switch().port(egress);
            if !IS_FULL && let Some(longest) = hook.longest_shortcut(port) {
                flow.make_shortcut(port, longest);
            }
        }
    }
    arrival.conclude(decided, |counters| arrival.execute(verdict, counters))
}
