//! A data plane's tables in plain memory.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

use arppath_common::lanes::Lanes;
use arppath_common::networks::Alias;
use arppath_common::rules::RuleMemory;
use arppath_common::snooping::Groups;
use arppath_common::telemetry::{SAMPLE_LEN, Sample};
use arppath_common::{
    Binding, BindingBucket, Bucket, Datapath, Frame, Key, MacAddr, PortId, Settings, Switch,
};

/// What the pipeline tells the control logic, apart from the frames that it punts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A host is new on an edge port.
    NewHost(Key),
    /// The start of a frame from this port needs this switch's telemetry tag.
    Sample(PortId, Sample, Vec<u8>),
}

/// Tables for a switch that runs outside the kernel.
#[derive(Debug)]
pub struct Memory {
    switch: Box<Switch>,
    buckets: Box<[Bucket]>,
    bindings: Box<[BindingBucket]>,
    lanes: Box<Lanes>,
    groups: Box<Groups>,
    rules: OnceCell<Box<RuleMemory>>,
    aliases: RefCell<HashMap<Alias, MacAddr>>,
    notices: RefCell<Vec<Notice>>,
}

impl Memory {
    /// Empty tables. The parts that are never written take no memory.
    pub fn new(settings: &Settings, hash_seed: u64) -> Self {
        let switch = Switch::boxed();
        switch.configure(settings, hash_seed);
        let lens =
            [settings.buckets(), Binding::buckets(settings.is_proxy)].map(|len| len as usize);
        // SAFETY: both kinds of bucket are all atomics, and zeros are their empty state.
        let (buckets, bindings) = unsafe {
            (
                Box::new_zeroed_slice(lens[0]).assume_init(),
                Box::new_zeroed_slice(lens[1]).assume_init(),
            )
        };
        // SAFETY: so are these two.
        let (lanes, groups) =
            unsafe { (Box::new_zeroed().assume_init(), Box::new_zeroed().assume_init()) };
        Self {
            lanes,
            groups,
            switch,
            buckets,
            bindings,
            rules: OnceCell::new(),
            aliases: RefCell::default(),
            notices: RefCell::default(),
        }
    }

    /// The memory for rules, which the first call allocates.
    pub fn rule_memory(&self) -> &RuleMemory {
        // SAFETY: as in `new`.
        self.rules.get_or_init(|| unsafe { Box::new_zeroed().assume_init() })
    }

    /// Whether any notice is waiting.
    pub fn has_notices(&self) -> bool {
        !self.notices.borrow().is_empty()
    }

    /// The notices since the last call, for [`Control::notice`](crate::Control::notice).
    pub fn take_notices(&self) -> Vec<Notice> {
        self.notices.take()
    }
}

impl Datapath for Memory {
    fn switch(&self) -> &Switch {
        &self.switch
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        self.buckets.get(index as usize)
    }

    fn bindings(&self, index: u32) -> Option<&BindingBucket> {
        self.bindings.get(index as usize)
    }

    fn rules(&self) -> Option<&RuleMemory> {
        self.rules.get().map(Box::as_ref)
    }

    fn lanes(&self) -> Option<&Lanes> {
        Some(&self.lanes)
    }

    fn groups(&self) -> Option<&Groups> {
        Some(&self.groups)
    }

    fn alias(&self, key: Alias) -> Option<MacAddr> {
        self.aliases.borrow().get(&key).copied()
    }

    fn set_alias(&self, key: Alias, mac: Option<MacAddr>) -> bool {
        let mut aliases = self.aliases.borrow_mut();
        aliases.remove(&key);
        aliases.extend(mac.map(|mac| (key, mac)));
        true
    }

    fn notify_new_host(&self, key: Key) {
        self.notices.borrow_mut().push(Notice::NewHost(key));
    }

    fn notify_sample(&self, frame: &impl Frame, ingress: PortId, sample: Sample) {
        let start = (0..SAMPLE_LEN).map_while(|at| frame.bytes_at::<1>(at)).flatten().collect();
        self.notices.borrow_mut().push(Notice::Sample(ingress, sample, start));
    }
}
