//! Matches, actions and frames in words, which are those of `ovs-ofctl` where it has them.

pub(crate) mod parse;
pub(crate) mod print;
