//! Work on all cores, with the results in an order that repeats.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::{iter, thread};

/// Does the jobs from 0 up to `count`, and hands their results to `take` in that order until it breaks.
pub(crate) fn in_order<T: Send>(
    count: u64,
    job: impl Fn(u64) -> T + Sync,
    mut take: impl FnMut(T) -> ControlFlow<()>,
) {
    let (next, job, (sender, results)) = (&AtomicU64::new(0), &job, mpsc::channel());
    thread::scope(|scope| {
        for sender in vec![sender; thread::available_parallelism().map_or(1, usize::from)] {
            let turns = iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let mut turns = turns.take_while(move |&turn| turn < count);
            // Sending fails once `take` has had enough.
            let attempt = move |turn| panic::catch_unwind(AssertUnwindSafe(|| job(turn)));
            scope.spawn(move || turns.try_for_each(|turn| sender.send((turn, attempt(turn))).ok()));
        }
        let (mut due, mut early) = (0, BTreeMap::new());
        for (turn, result) in results {
            early.insert(turn, result);
            while let Some(result) = early.remove(&due) {
                due += 1;
                if take(result.unwrap_or_else(|it| panic::resume_unwind(it))).is_break() {
                    return;
                }
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "the third job")]
    fn a_job_that_panics_ends_the_others() {
        in_order(u64::MAX, |turn| assert_ne!(turn, 2, "the third job"), ControlFlow::Continue);
    }

    #[test]
    fn results_come_in_order_until_there_are_enough() {
        for (count, expected) in [(0, 0), (100, 100), (u64::MAX, 500)] {
            let mut taken = Vec::new();
            in_order(
                count,
                |turn| turn,
                |turn| {
                    taken.push(turn);
                    if taken.len() < 500 {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                },
            );
            assert!(taken.into_iter().eq(0..expected));
        }
    }
}
