//! The `ArpPath` extern's global functions. The agent leaves them out for a program that has none.

use arppath_common::{Datapath, DropReason, Instant, MacAddr, PortId, Verdict};
use arppath_v1model::{Method, Paths, Standard};
use aya_ebpf::helpers::bpf_get_prandom_u32;

use super::maps::{self, Desk};
use crate::courier::Courier;
use crate::datapath::{LEAN, Maps};
use crate::global::global_functions;

/// Each gives 0 if it fails, or has no verdict.
pub trait Extern: Courier {
    /// Says whether the frame is to meet the program. If not, it has seen to it.
    fn admit(&self, keeps_mark: u64) -> u32;
    /// Makes the call that the program has stopped for.
    fn call_paths(&self) -> u32;
    fn decide(&self, method: u64, address: u64, port: u64) -> u32;
    fn list_flood(&self) -> u32;
    fn depart(&self, egress: u64) -> u32;
    /// Carries out a verdict that is neither to forward nor to flood.
    fn set_aside(&self, verdict: u64) -> u32;
}

global_functions! {
    impl Extern for Extern;

    fn admit(hook, keeps_mark) {
        let (desk, maps) = (maps::desk()?, Maps::get(hook)?);
        let paths = paths(&maps, desk, desk.journey.ingress)?;
        if keeps_mark != 0 && paths.is_data(&hook.whole()) {
            return Some(1);
        }
        match paths.admit(&mut hook.whole()) {
            Ok(is_marked) => {
                desk.journey.is_marked = is_marked;
                Some(1)
            }
            Err(verdict) => {
                hook.set_aside(verdict.code().into());
                None
            }
        }
    }

    fn call_paths(hook) {
        let (desk, maps) = (maps::desk()?, Maps::get(hook)?);
        let method = Method::from_code(desk.work.job.get(Standard::Method));
        let port = match method.port(&desk.work) {
            Some(number) => maps::books()?.port(maps.switch(), number).map_or(0, PortId::get),
            None => desk.journey.ingress,
        };
        let decide = |method, address: MacAddr| {
            Verdict::from_code(hook.decide(method as u64, address.bits(), port.into()) as u16)
        };
        paths(&maps, desk, desk.journey.ingress)?.call(&mut desk.work, &hook.whole(), method, decide);
        Some(1)
    }

    fn decide(hook, method, address, port) {
        let (desk, maps) = (maps::desk()?, Maps::get(hook)?);
        let (method, address) = (Method::from_code(method), MacAddr::from_bits(address));
        let verdict = match paths(&maps, desk, port as u8) {
            Some(paths) => paths.decide(&hook.whole(), method, address, desk.journey.is_marked)?,
            None => DropReason::NoPort.into(),
        };
        Some(verdict.code().into())
    }

    fn list_flood(hook) {
        let (desk, maps) = (maps::desk()?, Maps::get(hook)?);
        // SAFETY: the helper has no preconditions.
        let (order, random) = (crate::maps::flood_order()?, || unsafe { bpf_get_prandom_u32() });
        paths(&maps, desk, desk.journey.ingress)?.list_flood(&mut desk.work, &hook.whole(), order, random);
        Some(1)
    }

    fn depart(hook, egress) {
        let (desk, maps, egress) = (maps::desk()?, Maps::get(hook)?, PortId::new(egress as u8)?);
        let paths = paths(&maps, desk, desk.journey.ingress)?;
        Some(paths.depart(&mut hook.whole(), egress, desk.work.job.is_flooded()).code().into())
    }

    fn set_aside(hook, verdict) { carry_out(hook, Verdict::from_code(verdict as u16)?) }
}

fn paths<'a, 'b, H>(
    maps: &'a Maps<'b, H, LEAN>,
    desk: &Desk,
    port: u8,
) -> Option<Paths<'a, Maps<'b, H, LEAN>>> {
    Some(Paths {
        datapath: maps,
        ingress: PortId::new(port)?,
        now: Instant::from_nanos(desk.work.now),
    })
}

fn carry_out<H: Courier>(hook: &H, verdict: Verdict) -> Option<u32> {
    let journey = &mut maps::desk()?.journey;
    let arrival = journey.arrival(hook)?;
    arrival.capture(verdict);
    let action = arrival.conclude(verdict, |counters| match verdict {
        Verdict::Forward(_) | Verdict::Flood => Err(DropReason::PortClosed),
        _ => arrival.execute(verdict, counters),
    });
    journey.action = H::to_bits(action);
    Some(1)
}
