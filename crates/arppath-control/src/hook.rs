//! A hook's part, outside the kernel.

use arppath_common::control::{KIND_AT, kind};
use arppath_common::{Datapath, FloodOrder, Instant, Listeners, Pipeline, PortId, Verdict};

/// Has `send` transmit a frame wherever the verdict of [`Pipeline::run`] says, and gives the final
/// verdict. A punt or a drop is left to the caller.
pub fn carry_out(
    tables: &impl Datapath,
    frame: &mut Vec<u8>,
    ingress: PortId,
    now: Instant,
    verdict: Verdict,
    random: &mut fastrand::Rng,
    mut send: impl FnMut(PortId, &[u8]),
) -> Verdict {
    let pipeline = Pipeline::new(tables, ingress, now);
    let verdict = verdict.egress().map_or(verdict, |egress| pipeline.depart(frame, egress, None));
    match verdict {
        Verdict::Forward(port) => send(port, frame),
        Verdict::Flood => pipeline.flood(frame, |frame, audience| {
            let listeners = Listeners::of(tables, frame, audience.network, now);
            let send = |port| {
                if listeners.includes(tables.switch(), port) {
                    send(port, frame);
                }
            };
            let random = || random.u32(..);
            FloodOrder::default().flood(tables.switch(), ingress, audience, random, send);
        }),
        Verdict::Reflect => {
            frame[KIND_AT] = kind::ECHO_REPLY;
            send(ingress, frame);
        }
        Verdict::Punt(_) | Verdict::Drop(_) => {}
    }
    verdict
}
