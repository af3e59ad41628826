//! Meters. Each band has its own tokens, and the fastest that a frame exceeds is applied.

use arppath_common::DropReason;
use arppath_common::rules::Count;
use arppath_common::verifier::repeat;

use crate::hook::{Hook, Part};
use crate::layout::{Band, Head, MAX_BANDS};
use crate::memory::Address;
use crate::op::{Code, Op};
use crate::run::Run;

impl Run {
    pub(crate) fn meter<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        let head: &Head = hook.at(Address(self.op.operand))?;
        let (bands, count, flags) = head.body();
        // A hook that took the frame over could not tell that it had been remarked.
        if (flags & Head::REMARKS != 0 && !self.need_copies(hook)) || !self.is_charged() {
            return Some(());
        }
        let (size, now) = (self.count(), hook.clock(self.now));
        head.tally.add(size);
        let cost = if flags & Head::COUNTS_FRAMES == 0 {
            size
        } else {
            Count { bytes: size.frames, ..size }
        };
        // The band that is to be applied, and its rate.
        self.counters = [Address::NONE.0, 0, 0];
        repeat(count.min(MAX_BANDS as u32), |index| {
            let address = bands.item::<Band>(index as usize);
            if let Some(band) = hook.at::<Band>(address)
                && !band.tokens.take(cost, now)
                && band.rate.get() as u32 > self.counters[1]
            {
                self.counters = [address.0, band.rate.get() as u32, 0];
            }
        });
        if self.counters[0] == Address::NONE.0 {
            return Some(());
        }
        let band: &Band = hook.at(Address(self.counters[0]))?;
        band.tally.add(size);
        match band.effect.get() {
            Band::DROP => self.stop(DropReason::MeterRed),
            levels => {
                self.op = Op::new(Code::Remark, levels as u32);
                hook.call(Part::Edit, self);
            }
        }
        Some(())
    }
}
