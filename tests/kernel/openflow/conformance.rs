//! os-ken's switch tester.

use crate::support::*;

/// The tester expects SCTP's checksum to stay as it was when a port changes.
fn the_tester_passes_all_but_its_own_mistakes(hook: Hook) {
    let cases = osken::test(hook, &["action", "match"], 6);
    let failed: Vec<_> = cases.iter().filter(|case| case.failure.is_some()).collect();
    let is_mistake = |case: &&osken::Case| {
        case.title.contains("set_field")
            && case.title.contains("SCTP")
            && case.failure.as_ref().unwrap().contains("sctp(csum=")
    };
    assert!(failed.iter().all(is_mistake), "{failed:#?}");
    assert_eq!((cases.len(), failed.len()), (940, 16));
}

on_both_hooks!(the_tester_passes_all_but_its_own_mistakes);
