//! The traffic manager: from ingress to egress, with clones, multicast and second passes.

use arppath_common::{DropReason, PortId, Punt, Verdict};

use crate::{DROP_PORT, Job, Replica, Replicas, Standard, Traits, Work};

/// The parts of a program. Those that are run together run in this order.
pub mod block {
    /// Clears the program's own metadata, and brings back what was stashed.
    pub const RESTORE: u32 = 1;
    /// The parser, and the checks of checksums.
    pub const PARSE: u32 = 1 << 1;
    /// The ingress control.
    pub const INGRESS: u32 = 1 << 2;
    /// Sets aside the fields that a copy keeps.
    pub const STASH: u32 = 1 << 3;
    /// Emits a digest.
    pub const DIGEST: u32 = 1 << 4;
    /// The egress control.
    pub const EGRESS: u32 = 1 << 5;
    /// The updates of checksums, and the deparser. It does nothing for a frame that is dropped, or
    /// still to be cloned.
    pub const DEPARSE: u32 = 1 << 6;
    /// Those that may be run together, apart from the others.
    pub const FRONT: u32 = RESTORE | PARSE | INGRESS;

    /// Whether frames must [take turns](crate::Books::lock) in these.
    pub fn take_turns(blocks: u32, traits: crate::Traits) -> bool {
        traits.has(crate::Traits::IS_STATEFUL) && blocks & (PARSE | INGRESS | EGRESS) != 0
    }
}

/// The values of `instance_type`.
mod instance {
    pub(super) const NORMAL: u64 = 0;
    pub(super) const INGRESS_CLONE: u64 = 1;
    pub(super) const EGRESS_CLONE: u64 = 2;
    pub(super) const RECIRCULATED: u64 = 4;
    pub(super) const REPLICA: u64 = 5;
    pub(super) const RESUBMITTED: u64 = 6;
}

/// What a job needs next.
mod stage {
    pub(super) const ARRIVED: u32 = 0;
    pub(super) const RETURNED: u32 = 1;
    pub(super) const RESUME: u32 = 2;
    pub(super) const ROUTE: u32 = 3;
    pub(super) const REPLICATE: u32 = 4;
    pub(super) const EGRESS: u32 = 5;
    pub(super) const CLONE: u32 = 6;
    pub(super) const DEPARSE: u32 = 7;
    pub(super) const LEAVE: u32 = 8;
    pub(super) const DONE: u32 = 9;
}

/// Runs a program's blocks, and carries out what comes of them.
pub trait Machine {
    /// Whether it can send a frame more than once.
    const CAN_COPY: bool;

    /// The program's.
    fn traits(&self) -> Traits;
    /// Its memory.
    fn work(&mut self) -> &mut Work;
    /// Runs some [`block`]s.
    fn run(&mut self, blocks: u32);
    /// Keeps a copy of the job in a place, from 0 to [`Work::MAX_WAITING`].
    fn put_aside(&mut self, place: u32);
    /// Makes that the job again.
    fn take_up(&mut self, place: u32);
    /// A group's or a session's copies.
    fn replicas(&self, list: u32) -> Option<&Replicas>;
    /// Calls [`Paths::list_flood`](crate::Paths::list_flood).
    fn list_flood(&mut self);
    /// The number of a port.
    fn number_of(&self, port: PortId) -> u16;
    /// How many frames wait at the port with this number.
    fn queue_depth(&self, port: u32) -> u64;
    /// Sends [`Work::out`], and the rest of the frame, to the port with this number.
    fn send(&mut self, port: u32, is_last: bool);
    /// Sends [`Work::out`] to the controller, as this digest.
    fn digest(&mut self, id: u32);
    /// Hands the frame as it came to ARP-Path's control logic.
    fn punt(&mut self, punt: Punt);
    /// Counts a copy that goes nowhere.
    fn discard(&mut self, reason: DropReason);
    /// Counts a parser that looped too often.
    fn note_timeout(&mut self);
}

/// How a frame stands after a [`step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Its last copy has left.
    Done = 1,
    /// It needs another step.
    Unfinished,
    /// The job must go on with a machine that can copy.
    NeedsCopies,
    /// Compiled code has stopped for a call of the extern, and needs another step after that.
    NeedsPaths,
}

/// Takes a job as far as it goes by itself. A frame with one way out needs one step.
pub fn step<M: Machine>(machine: &mut M) -> Progress {
    let mut manager = Manager(machine);
    let copies = manager.0.traits().has(Traits::COPIES);
    if copies && manager.stage() == stage::DONE {
        manager.0.work().waiting -= 1;
        let place = manager.0.work().waiting;
        manager.0.take_up(place);
        manager.0.work().size = manager.job().size();
    }
    if manager.stage() <= stage::RESUME {
        manager.ingress();
        if manager.0.traits().has(Traits::USES_PATHS) && manager.stage() == stage::RESUME {
            return Progress::NeedsPaths;
        }
    }
    if manager.stage() == stage::ROUTE {
        if copies
            && !M::CAN_COPY
            && manager.asks(Standard::Clone) | manager.asks(Standard::McastGrp)
        {
            return Progress::NeedsCopies;
        }
        manager.route();
    }
    if copies && M::CAN_COPY && manager.stage() == stage::REPLICATE {
        manager.replicate();
    }
    if manager.stage() == stage::EGRESS {
        manager.egress();
    }
    if copies && manager.stage() == stage::CLONE {
        if !M::CAN_COPY {
            return Progress::NeedsCopies;
        }
        manager.clone_at_egress();
    }
    if copies && manager.stage() == stage::DEPARSE {
        manager.0.run(block::DEPARSE);
        manager.go(stage::LEAVE);
    }
    if manager.stage() == stage::LEAVE {
        manager.leave();
    }
    let is_done = manager.stage() == stage::DONE && manager.0.work().waiting == 0;
    if is_done { Progress::Done } else { Progress::Unfinished }
}

struct Manager<'a, M>(&'a mut M);

impl<M: Machine> Manager<'_, M> {
    fn ingress(&mut self) {
        let uses_paths = self.0.traits().has(Traits::USES_PATHS);
        if uses_paths && self.stage() == stage::RESUME {
            self.0.run(block::INGRESS);
        } else {
            let work = self.0.work();
            work.passes += 1;
            if work.passes > Work::MAX_PASSES {
                return self.discard(DropReason::CopyLimit);
            }
            work.size = work.job.size();
            work.job.set(Standard::PacketLength, work.size);
            work.job.set(Standard::Length, work.size);
            let restore = if self.stage() == stage::ARRIVED { block::RESTORE } else { 0 };
            self.0.run(restore | block::PARSE | block::INGRESS);
        }
        if uses_paths && self.asks(Standard::Resume) {
            return self.go(stage::RESUME);
        }
        if self.asks(Standard::HasTimedOut) {
            self.0.note_timeout();
        }
        if self.0.traits().has(Traits::DIGESTS) && self.asks(Standard::Digest) {
            self.0.run(block::DIGEST);
            let id = self.job().take(Standard::Digest);
            self.0.digest(id as u32);
        }
        // At once, since a clone would change the frame that is handed up.
        if uses_paths && let (true, Some(Verdict::Punt(punt))) = (self.is_dropped(), self.verdict())
        {
            self.0.punt(punt);
        }
        self.go(stage::ROUTE);
    }

    /// What follows ingress, in the order in which `simple_switch` asks.
    fn route(&mut self) {
        let (copies, repeats) = (Traits::COPIES, Traits::REPEATS);
        if self.asks(Standard::HasFailed) {
            self.discard(DropReason::Assertion);
        } else if self.0.traits().has(copies) && M::CAN_COPY && self.asks(Standard::Clone) {
            self.clone_at_ingress();
        } else if self.0.traits().has(repeats) && self.asks(Standard::Resubmit) {
            let list = self.job().get(Standard::Resubmit) - 1;
            self.renew(list, instance::RESUBMITTED);
            self.go(stage::RETURNED);
        } else if self.0.traits().has(copies) && self.asks(Standard::McastGrp) {
            self.job().set(Standard::InstanceType, instance::REPLICA);
            self.job().course.list = self.job().get(Standard::McastGrp) as u32;
            self.go(stage::REPLICATE);
        } else if self.is_dropped() {
            match self.verdict() {
                Some(Verdict::Punt(_)) => self.go(stage::DONE),
                Some(Verdict::Drop(reason)) => self.discard(reason),
                _ => self.discard(DropReason::Program),
            }
        } else {
            self.job().set(Standard::InstanceType, instance::NORMAL);
            self.job().course.egress = self.job().get(Standard::EgressSpec) as u32;
            self.go(stage::EGRESS);
        }
    }

    /// The clone is of the frame as it came, so it is parsed again. It leaves first.
    fn clone_at_ingress(&mut self) {
        let Some((session, list)) = self.take_clone().filter(|_| self.put_aside()) else { return };
        let ingress = self.job().get(Standard::IngressPort);
        self.job().set(Standard::KeptList, list);
        self.0.run(block::STASH);
        self.job().reset();
        self.job().set(Standard::IngressPort, ingress);
        self.0.run(block::RESTORE | block::PARSE);
        self.restore(list, instance::INGRESS_CLONE);
        let size = self.job().size();
        self.job().set(Standard::Length, size);
        self.job().course.list = session;
        self.go(stage::REPLICATE);
    }

    /// The clone has the headers that egress has left. It waits until the frame itself has gone.
    fn clone_at_egress(&mut self) {
        self.go(stage::DEPARSE);
        let Some((session, list)) = self.take_clone() else { return };
        self.0.put_aside(Work::MAX_WAITING);
        let length = self.job().get(Standard::Length);
        self.renew(list, instance::EGRESS_CLONE);
        self.job().set(Standard::Length, length);
        self.job().course.list = session;
        self.go(stage::REPLICATE);
        self.put_aside();
        self.0.take_up(Work::MAX_WAITING);
    }

    /// Takes the request for a clone. Gives its list of replicas and that of its fields, if it has a session.
    fn take_clone(&mut self) -> Option<(u32, u64)> {
        let session = Replicas::SESSION + (self.job().take(Standard::Clone) as u32).wrapping_sub(1);
        let list = self.job().take(Standard::CloneList);
        self.0.replicas(session).map(|_| (session, list))
    }

    /// Turns the job into the next copy on its list, and puts the others aside.
    fn replicate(&mut self) {
        let Some((replica, cut_to, is_last)) = self.next_replica() else {
            let is_lone_flood = self.job().is_flooded();
            return if is_lone_flood {
                self.go(stage::DONE)
            } else {
                self.discard(DropReason::NoPort)
            };
        };
        self.job().course.index += 1;
        if !is_last {
            self.put_aside();
        }
        let job = self.job();
        for request in [Standard::Recirculate, Standard::Resubmit] {
            job.set(request, 0);
        }
        job.set(Standard::Truncate, if cut_to == 0 { 0 } else { u64::from(cut_to) + 1 });
        job.set(Standard::EgressRid, replica.instance.into());
        job.course.egress = replica.port.into();
        self.go(stage::EGRESS);
    }

    fn next_replica(&mut self) -> Option<(Replica, u32, bool)> {
        let (list, index) = (self.job().course.list, self.job().course.index);
        if self.0.traits().has(Traits::USES_PATHS) && self.job().is_flooded() {
            if index == 0 {
                self.0.list_flood();
            }
            let work = self.0.work();
            let (id, len) = (work.flood[usize::from(index as u8)], work.flood_len);
            let port = self.0.number_of(PortId::new(id).filter(|_| index < len)?);
            return Some((Replica { port, instance: 0 }, 0, index + 1 == len));
        }
        let replicas = self.0.replicas(list).filter(|it| index < it.len)?;
        let replica = replicas.all[index as usize % Replicas::MAX];
        Some((replica, replicas.cut_to, index + 1 == replicas.len))
    }

    fn egress(&mut self) {
        let (traits, port) = (self.0.traits(), self.job().course.egress);
        if traits.has(Traits::READS_QUEUES) {
            let depth = self.0.queue_depth(port).min((1 << 19) - 1);
            self.job().set(Standard::EnqQdepth, depth);
            self.job().set(Standard::DeqQdepth, depth);
        }
        let Work { job, timestamp, .. } = self.0.work();
        if traits.has(Traits::NEEDS_CLOCK) {
            job.set(Standard::EnqTimestamp, *timestamp & u64::from(u32::MAX));
            job.set(Standard::EgressTimestamp, *timestamp & ((1 << 48) - 1));
        }
        job.set(Standard::EgressPort, u64::from(port) & DROP_PORT);
        job.set(Standard::EgressSpec, 0);
        job.set(Standard::PacketLength, job.get(Standard::Length) & u64::from(u32::MAX));
        self.0.run(block::EGRESS | block::DEPARSE);
        let clones = traits.has(Traits::COPIES) && self.asks(Standard::Clone);
        self.go(if clones { stage::CLONE } else { stage::LEAVE });
    }

    fn leave(&mut self) {
        if self.asks(Standard::HasFailed) {
            self.discard(DropReason::Assertion);
        } else if self.job().get(Standard::EgressSpec) == DROP_PORT {
            self.discard(DropReason::Program);
        } else if self.0.traits().has(Traits::REPEATS) && self.asks(Standard::Recirculate) {
            if self.0.work().turn_round().is_none() {
                return self.discard(DropReason::TooBig);
            }
            let list = self.job().get(Standard::Recirculate) - 1;
            self.renew(list, instance::RECIRCULATED);
            self.go(stage::RETURNED);
        } else {
            let (port, is_last) = (self.job().course.egress, self.0.work().waiting == 0);
            self.0.send(port, is_last);
            self.go(stage::DONE);
        }
    }

    /// Clears all metadata but the fields of a list.
    fn renew(&mut self, list: u64, instance: u64) {
        self.job().set(Standard::KeptList, list);
        self.0.run(block::STASH);
        self.restore(list, instance);
    }

    fn restore(&mut self, list: u64, instance: u64) {
        self.job().reset();
        self.job().set(Standard::KeptList, list);
        self.0.run(block::RESTORE);
        self.job().set(Standard::InstanceType, instance);
    }

    /// Says whether there was room. If not, what was to wait is counted as dropped.
    fn put_aside(&mut self) -> bool {
        let work = self.0.work();
        let (place, has_room) =
            (work.waiting, work.waiting < Work::MAX_WAITING && work.copies < Work::MAX_COPIES);
        if has_room {
            (work.waiting, work.copies) = (place + 1, work.copies + 1);
            self.0.put_aside(place);
        } else {
            self.0.discard(DropReason::CopyLimit);
        }
        has_room
    }

    fn is_dropped(&mut self) -> bool {
        self.job().get(Standard::EgressSpec) == DROP_PORT && !self.asks(Standard::McastGrp)
    }

    fn verdict(&mut self) -> Option<Verdict> {
        let code = self.job().course.verdict as u16;
        self.0.traits().has(Traits::USES_PATHS).then(|| Verdict::from_code(code))?
    }

    fn discard(&mut self, reason: DropReason) {
        self.0.discard(reason);
        self.go(stage::DONE);
    }

    fn asks(&mut self, field: Standard) -> bool {
        self.job().get(field) != 0
    }

    fn stage(&mut self) -> u32 {
        self.job().course.stage
    }

    fn go(&mut self, stage: u32) {
        self.job().course.stage = stage;
    }

    fn job(&mut self) -> &mut Job {
        &mut self.0.work().job
    }
}
