//! The hooks, as the traffic manager sees them.

use arppath_common::layout::HEADER_LEN;
use arppath_common::{Cast, DropReason, PortId, Punt, Switch, Verdict};
use arppath_v1model::{Books, Machine, Progress, Replicas, Report, Standard, Traits, Work, block};

use super::arrival;
use super::holes::{Holes, traits};
use super::maps::{self, Desk, P4_REPLICAS};
use super::paths::Extern;
use super::report::{self, Reports};
use super::rewrite::Rewrite;
use crate::global::global_functions;
use crate::hook::send;

pub trait Steps: Extern + Holes + Reports + Rewrite {
    /// Gives a [`Progress`].
    fn step(&self) -> u32;
    /// Copies the job to a place among those that wait, or back.
    fn move_job(&self, place: u64, is_back: u64) -> u32;
    /// Takes a stateful program's lock, or gives it back.
    fn lock(&self, take: u64) -> u32;
    fn discard(&self, reason: u64) -> u32;
}

global_functions! {
    impl Steps for Steps;

    fn step(hook) {
        let (desk, books, switch) = (maps::desk()?, maps::books()?, crate::maps::switch()?);
        let mut kernel = Kernel { hook, desk, books, switch };
        let progress = arppath_v1model::step(&mut kernel);
        if progress == Progress::NeedsCopies && arrival::pack(hook, kernel.desk).is_none() {
            kernel.discard(DropReason::CopyLimit);
        }
        Some(progress as u32)
    }

    fn move_job(_hook, place, is_back) {
        let (job, waiting) = (&mut maps::desk()?.work.job, maps::waiting(place as u32)?);
        if is_back == 0 {
            waiting.copy_from(job, traits().state_len());
        } else {
            job.copy_from(waiting, traits().state_len());
        }
        Some(1)
    }

    fn lock(_hook, take) {
        if take == 0 { maps::books()?.unlock() } else { maps::books()?.lock() }
        Some(1)
    }

    fn discard(hook, reason) {
        arrival::discard(hook, &maps::desk()?.journey, DropReason::from_code(reason as u8)?);
        Some(1)
    }
}

struct Kernel<'a, H> {
    hook: &'a H,
    desk: &'a mut Desk,
    books: &'a Books,
    switch: &'a Switch,
}

impl<H: Steps> Kernel<'_, H> {
    fn try_to_send(&mut self, port: u32, is_last: bool) -> Result<(), DropReason> {
        let ([len, kept], emitted) =
            (self.desk.work.lengths(), self.desk.work.job.get(Standard::Emitted) as usize);
        let segment_size = self.hook.segment_size();
        // The agent splits a batch, unless it has been cut.
        let (is_at_hand, split_at) = (kept <= emitted, if kept == len { segment_size } else { 0 });
        if port == traits().cpu_port().into() {
            return self.packet_in(len, is_at_hand.then_some((kept, split_at)));
        }
        let egress = self.books.port(self.switch, port.into()).ok_or(DropReason::NoPort)?;
        if kept < HEADER_LEN {
            return Err(DropReason::Runt);
        }
        // Cutting it would take the rest from the copies that are to come, or the size of a batch's segments.
        let may_rewrite = is_last || kept == len || (emitted == len && segment_size == 0);
        if !may_rewrite || self.hook.rewrite(self.desk, len, kept).is_none() {
            let report = Report::Departure(egress.get());
            return if is_at_hand {
                report::emitted(self.desk, kept, split_at, report)
            } else {
                Err(DropReason::EditFailed)
            };
        }
        let mut len = kept;
        if traits().has(Traits::USES_PATHS) {
            match Verdict::from_code(self.hook.depart(egress.get().into()) as u16) {
                Some(Verdict::Forward(_)) => len = self.hook.len(),
                Some(Verdict::Drop(reason)) => return Err(reason),
                _ => return Ok(()),
            }
        }
        let counters =
            crate::maps::counters(Cast::of(&self.hook.whole())).ok_or(DropReason::SendFailed)?;
        self.desk.journey.arrival(self.hook).inspect(|it| it.capture(Verdict::Forward(egress)));
        if is_last {
            self.desk.journey.action =
                H::to_bits(send(self.hook, self.switch, counters, egress, len)?);
        } else {
            self.hook.copy_to(self.switch, counters, egress);
        }
        Ok(())
    }

    /// `at_hand` is the length and the segment size, if all that is to go up has been emitted.
    fn packet_in(&mut self, len: usize, at_hand: Option<(usize, u32)>) -> Result<(), DropReason> {
        let arrival = self.desk.journey.arrival(self.hook).ok_or(DropReason::NoPort)?;
        arrival.capture(Verdict::Punt(Punt::Controller));
        if let Some((kept, segment_size)) = at_hand {
            return report::emitted(self.desk, kept, segment_size, Report::PacketIn);
        }
        self.hook.rewrite(self.desk, len, len).ok_or(DropReason::EditFailed)?;
        report::frame(self.hook, arrival.ingress, Report::PacketIn)
    }
}

impl<H: Steps> Machine for Kernel<'_, H> {
    const CAN_COPY: bool = H::CAN_COPY;

    fn traits(&self) -> Traits {
        traits()
    }

    fn work(&mut self) -> &mut Work {
        &mut self.desk.work
    }

    fn run(&mut self, blocks: u32) {
        let takes_turns = block::take_turns(blocks, traits());
        if takes_turns {
            self.hook.lock(1);
        }
        if blocks & block::FRONT != 0 {
            self.hook.front(blocks.into());
        } else {
            self.hook.back(blocks.into());
        }
        if takes_turns {
            self.hook.lock(0);
        }
    }

    fn put_aside(&mut self, place: u32) {
        self.hook.move_job(place.into(), 0);
    }

    fn take_up(&mut self, place: u32) {
        self.hook.move_job(place.into(), 1);
    }

    fn replicas(&self, list: u32) -> Option<&Replicas> {
        // SAFETY: the kernel frees no value while a program runs.
        unsafe { P4_REPLICAS.get(list) }
    }

    fn list_flood(&mut self) {
        self.hook.list_flood();
    }

    fn number_of(&self, port: PortId) -> u16 {
        self.switch.number_of(port)
    }

    fn queue_depth(&self, port: u32) -> u64 {
        self.books.depths[port as usize % self.books.depths.len()].get()
    }

    fn send(&mut self, port: u32, is_last: bool) {
        if let Err(reason) = self.try_to_send(port, is_last) {
            self.discard(reason);
        }
    }

    fn digest(&mut self, id: u32) {
        let len = self.desk.work.job.get(Standard::Emitted) as usize;
        // A digest may be lost. The next frame like this one makes another.
        let _ = report::emitted(self.desk, len, 0, Report::Digest(id));
    }

    fn punt(&mut self, punt: Punt) {
        self.hook.set_aside(Verdict::Punt(punt).code().into());
    }

    fn discard(&mut self, reason: DropReason) {
        self.hook.discard(reason as u64);
    }

    fn note_timeout(&mut self) {
        self.books.parser_timeouts.add(1);
    }
}
