//! The operator's rules: `acl` or `acl6`, then `l2_fwd`, then `ecmp`.
//!
//! There are two banks of tables. The agent fills the idle one and publishes it with one store, and
//! only then may it touch the other. So a frame that finds the same bank published before and after
//! its lookups has seen one set of rules, whole.

mod action;
mod classifier;
mod ecmp;
mod finding;
mod flow;
mod fragments;
mod gates;
mod key;
mod memory;
mod meter;
mod tagging;

pub use self::action::{Action, Effect};
pub use self::classifier::{Classifier, MAX_ENTRIES, MAX_MASKS, Pattern};
pub use self::ecmp::{Group, MAX_GROUPS, MAX_MEMBERS, Member};
pub(crate) use self::finding::Finding;
pub use self::key::{Field, KEY_WORDS};
pub use self::memory::{Bank, MAX_METERS, RuleMemory, Scratch, are_in_force};
pub use self::meter::{Band, Color, Count, Meter, Tally, TokenBucket};
pub(crate) use self::tagging::{ignore_unicast, may_tag};
