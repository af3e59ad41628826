//! Two cores, one lock.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{hint, mem, thread};

use arppath_common::{Cause, Datapath, Instant, Key, MacAddr, Route, Table};
use arppath_control::Memory;
use arppath_user::dataplane;

use crate::support::frames::{arp_request, mac};
use crate::support::program::{self, *};
use crate::support::{Hook, pin_to_cpu, sh};

const ROUNDS: u64 = 60_000;

/// A third of the sources are new, a third have an expired entry, and a third have one that is
/// being swept as they arrive.
fn two_cores_never_both_win(hook: Hook) {
    let network = interfaces();
    let dataplane = load(hook, &network, ROUNDS as u32);
    // With these up, the only frames that they drop are those that lose.
    sh("for name in p3 q3 p4 q4; do ip link set dev $name up; done");
    let tables = dataplane.tables();
    let expired = Route::via(
        FABRIC,
        Cause::Flood,
        Instant::from_nanos(dataplane::now().nanos().wrapping_sub(100 << 30)),
    );
    for round in (0..ROUNDS).filter(|round| round % 3 != 0) {
        Table::new(tables, dataplane::now()).update(Key::new(mac(round)), |_| Ok(expired)).unwrap();
    }

    let (arrivals, failed) = (AtomicU64::new(0), AtomicBool::new(false));
    let dropped = |port| dataplane.counters().unwrap().port(port).dropped_frames;
    let race = |cpu: usize, port| {
        pin_to_cpu(cpu);
        let ifindex = tables.switch().port(port).ifindex();
        let mut lost = 0;
        let wins = (0..ROUNDS).map(|round| {
            let frame = arp_request(mac(round));
            arrivals.fetch_add(1, Ordering::SeqCst);
            while arrivals.load(Ordering::SeqCst) < 2 * (round + 1)
                && !failed.load(Ordering::Relaxed)
            {
                hint::spin_loop();
            }
            // A varying delay, so that the two meet at every point of the program.
            (0..(round * 7 + cpu as u64 * 31) % 61).for_each(|_| hint::spin_loop());
            if round % 3 == 2 && round % 2 == cpu as u64 {
                Table::new(tables, dataplane::now()).remove(Key::new(mac(round)), expired);
            }
            let outcome = program::run(dataplane.program(), ifindex, &frame, 1);
            failed.fetch_or(outcome.is_err(), Ordering::Relaxed);
            outcome.unwrap();
            let lost_before = mem::replace(&mut lost, dropped(port));
            lost == lost_before
        });
        wins.collect::<Vec<_>>()
    };
    let [first, second] = thread::scope(|scope| {
        [scope.spawn(|| race(0, FABRIC)), scope.spawn(|| race(1, OTHER_FABRIC))]
            .map(|it| it.join().unwrap())
    });

    let winners = |count| {
        (0..ROUNDS as usize)
            .filter(|&round| u8::from(first[round]) + u8::from(second[round]) == count)
            .count()
    };
    assert_eq!((winners(2), winners(0)), (0, 0), "rounds that both won, and that neither did");
    assert!(first.contains(&true) && second.contains(&true), "the cores never really raced");
    let table = Table::new(tables, dataplane::now());
    assert_eq!((table.usage().0, table.entries().count() as u64), (ROUNDS, ROUNDS));
}

on_both_hooks!(two_cores_never_both_win);

#[test]
fn a_table_holds_exactly_as_many_addresses_as_it_says() {
    for (size, seed) in [(1, 1), (100, 2), (65_536, 3), (65_536, 4), (1_000_000, 5), (4_000_000, 6)]
    {
        let memory = Memory::new(&settings(size), seed);
        let table = Table::new(&memory, Instant::default());
        let route = Route::via(FABRIC, Cause::Flood, Instant::default());
        let key =
            |number: u32| Key::new(MacAddr::from_bits(0x0200_0000_0000 + u64::from(number) * seed));
        let stored = (0..size + 10)
            .filter(|&number| table.update(key(number), |_| Ok(route)).is_ok())
            .count();
        assert_eq!(stored, size as usize);
        assert!((0..size).all(|number| table.get(key(number)).route == route), "{size}");
    }
}
