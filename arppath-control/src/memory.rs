//! A data plane's tables in plain memory.

use std::sync::{Mutex, OnceLock};

use arppath_common::rules::RuleMemory;
use arppath_common::{Bucket, Datapath, Key, Settings, Switch};

/// Tables for a switch that runs outside the kernel.
#[derive(Debug)]
pub struct Memory {
    switch: Box<Switch>,
    buckets: Vec<Bucket>,
    rules: OnceLock<Box<RuleMemory>>,
    new_hosts: Mutex<Vec<Key>>,
}

impl Memory {
    /// Empty tables.
    pub fn new(settings: &Settings, hash_seed: u64) -> Self {
        let switch = Box::<Switch>::default();
        switch.configure(settings, hash_seed);
        let buckets = (0..settings.buckets()).map(|_| Bucket::default()).collect();
        Self { switch, buckets, rules: OnceLock::new(), new_hosts: Mutex::default() }
    }

    /// The memory for rules, which the first call allocates.
    pub fn rule_memory(&self) -> &RuleMemory {
        // SAFETY: a `RuleMemory` is all atomics, and zeros are its empty state.
        self.rules.get_or_init(|| unsafe { Box::new_zeroed().assume_init() })
    }

    /// Whether any notice of a new host is waiting.
    pub fn has_new_hosts(&self) -> bool {
        self.new_hosts.lock().is_ok_and(|keys| !keys.is_empty())
    }

    /// The notices of new hosts since the last call.
    pub fn take_new_hosts(&self) -> Vec<Key> {
        self.new_hosts.lock().map(|mut keys| std::mem::take(&mut *keys)).unwrap_or_default()
    }
}

impl Datapath for Memory {
    fn switch(&self) -> &Switch {
        &self.switch
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        self.buckets.get(index as usize)
    }

    fn rules(&self) -> Option<&RuleMemory> {
        self.rules.get().map(Box::as_ref)
    }

    fn notify_new_host(&self, key: Key) {
        if let Ok(mut keys) = self.new_hosts.lock() {
            keys.push(key);
        }
    }
}
