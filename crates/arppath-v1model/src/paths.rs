//! The `ArpPath` extern: the protocol's steps, at a program's call.

use arppath_common::networks::Audience;
use arppath_common::{
    ArpPath, Datapath, DropReason, FloodOrder, Frame, FrameMut, Headers, Instant, Kind, MacAddr,
    Pipeline, PortId, PortState, Ruling, Table, Verdict, control, is_for_group,
};

use crate::{DROP_PORT, FLOOD_GROUP, Standard, Work};

/// The extern's methods. Their arguments are in [`Standard::Address`] and [`Standard::Port`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are the extern's")]
pub enum Method {
    Flood,
    Forward,
    PathReply,
    NumEntries,
}

impl Method {
    /// The inverse of `as u64`.
    pub fn from_code(code: u64) -> Self {
        let is_it = |it: &Self| *it as u64 == code;
        [Self::Flood, Self::Forward, Self::PathReply]
            .into_iter()
            .find(is_it)
            .unwrap_or(Self::NumEntries)
    }

    /// The number of the port that the call is about, if it names one.
    pub fn port(self, work: &Work) -> Option<u64> {
        matches!(self, Self::Flood | Self::PathReply).then(|| work.job.get(Standard::Port))
    }
}

/// The path table, for a frame as it arrived on one port.
#[derive(Debug)]
pub struct Paths<'a, D> {
    /// Where the table is.
    pub datapath: &'a D,
    /// The port.
    pub ingress: PortId,
    /// The time.
    pub now: Instant,
}

impl<D: Datapath> Paths<'_, D> {
    /// All that comes before the program. Gives a verdict if the frame is not to meet it, and
    /// otherwise whether it had the mark of a flooded unicast.
    pub fn admit(&self, frame: &mut impl FrameMut) -> Result<bool, Verdict> {
        let pipeline = self.pipeline();
        let ruling = pipeline.enter(frame);
        if matches!(ruling, Ruling::Stop(_)) || !self.is_data(frame) {
            let verdict =
                pipeline.check(frame, ruling).err().unwrap_or(DropReason::PortClosed.into());
            return Err(pipeline.hand_up(frame, verdict));
        }
        Ok(ruling == Ruling::Flood)
    }

    /// Whether a frame is a host's, on a port that is open.
    pub fn is_data(&self, frame: &impl Frame) -> bool {
        self.datapath.switch().port(self.ingress).state().forwards()
            && !frame.mac_at(0).is_some_and(|dst| control::is_control(frame, dst))
    }

    /// Runs one of the first three methods. `path_reply` has a verdict only if it refuses the frame.
    ///
    /// A frame that another switch floods stays a flood, whatever the method, since copies of it are under way.
    pub fn decide(
        &self,
        frame: &impl Frame,
        method: Method,
        address: MacAddr,
        is_marked: bool,
    ) -> Option<Verdict> {
        let is_flood = method == Method::Flood || is_marked || is_for_group(frame);
        if method == Method::PathReply && is_flood {
            return None;
        }
        let pipeline = self.pipeline();
        let ruling = if is_flood { Ruling::Flood } else { Ruling::Normal };
        let headers = pipeline.check(frame, ruling).and_then(|()| Ok(Headers::parse(frame)?));
        let headers = match headers {
            Ok(headers) if address.is_host() || (is_flood && method == Method::Forward) => headers,
            Ok(_) => return Some(DropReason::BadAddress.into()),
            Err(verdict) => return Some(verdict),
        };
        let network = Audience::of(self.datapath.switch(), frame).network;
        let ends =
            if method == Method::Forward { [headers.src, address] } else { [address, headers.dst] };
        let [source, destination] = ends.map(|mac| network.key(mac));
        let kind = match method {
            _ if is_flood => Kind::of(frame, &headers, true),
            Method::PathReply => Kind::Reply,
            _ => Kind::Unicast,
        };
        match ArpPath::new(self.datapath, self.ingress, self.now).switch(kind, source, destination)
        {
            Ok(_) if method == Method::PathReply => None,
            outcome => Some(outcome.unwrap_or_else(Verdict::from)),
        }
    }

    /// Makes a program's call. `decide` is [`decide`](Self::decide), which the kernel verifies apart.
    pub fn call(
        &self,
        work: &mut Work,
        frame: &impl Frame,
        method: Method,
        decide: impl Fn(Method, MacAddr) -> Option<Verdict>,
    ) {
        if method == Method::NumEntries {
            let (entries, _) = Table::new(self.datapath, self.now).usage();
            return work.job.set(Standard::Result, entries);
        }
        let mut verdict = decide(method, MacAddr::from_bits(work.job.get(Standard::Address)));
        if let Some(punt @ Verdict::Punt(_)) = verdict {
            verdict = match self.pipeline().hand_up(frame, punt) {
                Verdict::Flood => decide(Method::Flood, frame.mac_at(6).unwrap_or_default()),
                other => Some(other),
            };
        }
        verdict.into_iter().for_each(|verdict| self.record(work, verdict));
    }

    /// Writes a verdict into the standard metadata. A refusal stands, whatever is called after it.
    pub fn record(&self, work: &mut Work, verdict: Verdict) {
        let job = &mut work.job;
        if matches!(
            Verdict::from_code(job.course.verdict as u16),
            Some(Verdict::Drop(_) | Verdict::Punt(_))
        ) {
            return;
        }
        let number = verdict.egress().map(|port| self.datapath.switch().number_of(port).into());
        job.set(Standard::EgressSpec, number.unwrap_or(DROP_PORT).min(DROP_PORT));
        job.set(Standard::McastGrp, if verdict == Verdict::Flood { FLOOD_GROUP } else { 0 });
        job.course.verdict = verdict.code().into();
    }

    /// Lists the ports of a flood. A unicast goes only to switches that can tell it for one.
    pub fn list_flood(
        &self,
        work: &mut Work,
        frame: &impl Frame,
        order: &mut FloodOrder,
        random: impl FnMut() -> u32,
    ) {
        let (switch, needs_mark) = (self.datapath.switch(), !is_for_group(frame));
        work.flood_len = 0;
        order.flood(switch, self.ingress, Audience::of(switch, frame), random, |id| {
            let port = switch.port(id);
            if !needs_mark || port.state() != PortState::Fabric || port.mark().is_some() {
                work.flood[usize::from(work.flood_len as u8)] = id.get();
                work.flood_len += 1;
            }
        });
    }

    /// Readies a deparsed frame for its port: a flooded unicast gets its mark, and a frame for a
    /// host loses other switches' telemetry.
    pub fn depart(&self, frame: &mut impl FrameMut, egress: PortId, is_flooded: bool) -> Verdict {
        let (pipeline, port) = (self.pipeline(), self.datapath.switch().port(egress));
        if !is_flooded {
            return pipeline.depart(frame, egress, pipeline.start_timing(frame));
        }
        let mark =
            port.mark().filter(|_| port.state() == PortState::Fabric && !is_for_group(frame));
        let marked = mark.map_or(Some(()), |mark| mark.put(frame));
        marked.map_or(DropReason::EditFailed.into(), |()| Verdict::Forward(egress))
    }

    fn pipeline(&self) -> Pipeline<'_, D> {
        Pipeline::new(self.datapath, self.ingress, self.now)
    }
}
