//! `tag_packet`, and the gates that let a traced flow use its memo between its samples.

use super::{Classifier, Color, Count, Effect, Field, Published};
use crate::table::GOLDEN_RATIO;
use crate::{Datapath, Headers, Instant, MacAddr, Switch, Word};

/// A gate is one of these, or the time until which its one entry takes no sample.
const NO_ENTRY: u64 = 0;
const ONE_ENTRY: u64 = 2;
const SEVERAL: u64 = 1;

/// The gate is compared with a clock that may be this far behind.
const CLOCK_LAG_NANOS: u64 = 10_000_000;
/// A gate closes for no longer, in case its entry has been replaced meanwhile.
const LONGEST_REST_NANOS: u64 = 250_000_000;

fn gate(switch: &Switch, [dst, src]: [MacAddr; 2]) -> &Word {
    let hash = (dst.bits() ^ src.bits().rotate_left(24)).wrapping_mul(GOLDEN_RATIO);
    &switch.tag_gates[(hash >> 59) as usize]
}

pub(super) fn set_gates(switch: &Switch, table: &Classifier<2>) {
    switch.tag_gates.iter().for_each(|gate| gate.set(NO_ENTRY));
    for (key, _) in table.entries().filter(|(_, action)| matches!(action.effect(), Effect::Tag(_)))
    {
        let gate = gate(switch, key.map(|word| MacAddr::from_bits(word >> 16)));
        gate.set(if gate.get() == NO_ENTRY { ONE_ENTRY } else { SEVERAL });
    }
}

pub(super) fn is_resting(switch: &Switch, addresses: [MacAddr; 2], now: Instant) -> bool {
    let gate = gate(switch, addresses).get();
    gate == NO_ENTRY || now.nanos() < gate
}

pub(crate) fn may_tag(switch: &Switch) -> bool {
    Published::of(switch).has(Published::TAG_PACKET)
}

/// What `tag_packet` says of a frame. With `may_start`, [`Effect::Tag`] means that it is sampled.
pub(crate) fn tag_order(
    datapath: &impl Datapath,
    headers: &Headers,
    may_start: bool,
    now: Instant,
) -> Effect {
    let (switch, published) = (datapath.switch(), Published::of(datapath.switch()));
    let Some(memory) = datapath.rules().filter(|_| may_tag(switch)) else { return Effect::Pass };
    let key = [Field::MAC_DST.place(headers.dst.bits()), Field::MAC_SRC.place(headers.src.bits())];
    let table = &published.bank(memory).tag_packet;
    let found = datapath.with_scratch(|scratch| table.find(&key, &mut scratch.search));
    let Some(action) = found.filter(|_| published.still_holds(switch)) else {
        return Effect::Pass;
    };

    if let Effect::Tag(index @ 1..) = action.effect()
        && may_start
    {
        let (meter, one) = (
            &memory.meters[usize::from(index) % memory.meters.len()],
            Count { frames: 1, bytes: 1 },
        );
        if meter.mark(one, now) == Color::Red {
            let (gate, until) = (
                gate(switch, [headers.dst, headers.src]),
                meter.next_pass(one).saturating_sub(CLOCK_LAG_NANOS),
            );
            let old = gate.get();
            if old >= ONE_ENTRY {
                gate.replace(old, until.min(now.nanos() + LONGEST_REST_NANOS).max(ONE_ENTRY));
            }
            return Effect::Pass;
        }
    }
    action.effect()
}
