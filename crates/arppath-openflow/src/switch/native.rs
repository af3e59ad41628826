//! Running a frame through the tables outside the kernel: a packet-out, a trace, or one that waited.

use arppath_common::{Datapath, DropReason, Instant, PortId};
use arppath_flows::key::Key;
use arppath_flows::layout::port;
use arppath_flows::{Address, Hook, Memory, Note, Output, Page, Reason, Report, Run};

use crate::pages::Pages;

/// One copy of a frame, as it leaves the tables.
#[derive(Debug)]
pub(super) struct Copy {
    pub(super) output: Output,
    pub(super) frame: Vec<u8>,
    pub(super) report: Report,
}

#[derive(Debug)]
pub(super) enum Event {
    Note(Note),
    Sent(Copy),
    Dropped(DropReason),
}

/// A frame, where it comes from and when.
#[derive(Clone, Copy, Debug)]
pub(super) struct Native<'a, D> {
    pub(super) datapath: &'a D,
    pub(super) pages: &'a dyn Pages,
    /// None for the controller.
    pub(super) ingress: Option<PortId>,
    pub(super) frame: &'a [u8],
    pub(super) now: Instant,
}

struct Recorder<'a, D> {
    native: &'a Native<'a, D>,
    events: Vec<Event>,
}

impl<D: Datapath> Native<'_, D> {
    /// Starts at the first table, or with a program.
    pub(super) fn run(&self, program: Option<Address>) -> Vec<Event> {
        self.run_as(program, |_| ())
    }

    /// The same, and counts nothing.
    pub(super) fn rehearse(&self, program: Option<Address>) -> Vec<Event> {
        self.run_as(program, Run::rehearse)
    }

    pub(super) fn key(&self) -> Key {
        *self.begin().key(&mut Recorder { native: self, events: Vec::new() })
    }

    fn run_as(&self, program: Option<Address>, prepare: fn(&mut Run)) -> Vec<Event> {
        let (mut run, mut recorder) = (self.begin(), Recorder { native: self, events: Vec::new() });
        program.into_iter().for_each(|program| run.start_at(program));
        prepare(&mut run);
        run.finish(&mut recorder);
        recorder.events.extend(run.dropped().map(Event::Dropped));
        recorder.events
    }

    fn begin(&self) -> Run {
        let number = self.ingress.zip(self.pages.root()).map(|(id, root)| root.port(id).number);
        begin(self.frame, (self.ingress, number.unwrap_or(port::CONTROLLER)), self.now)
    }
}

fn begin(frame: &[u8], from: (Option<PortId>, u32), now: Instant) -> Run {
    let mut run = Run::default();
    run.begin_with(frame, from, now);
    run
}

impl<'a, D> Memory<'a> for Recorder<'a, D> {
    fn page(&self, index: u32) -> Option<&'a Page> {
        self.native.pages.get(index)
    }
}

impl<'a, D: Datapath> Hook<'a> for Recorder<'a, D> {
    fn send(&mut self, run: &mut Run, output: Output, _: bool) {
        let (packet, original) = (run.packet(), self.native.frame);
        let mut frame = [packet.head(0), &original[original.len() - packet.rest()..]].concat();
        frame.resize(frame.len() + packet.padding(), 0);
        self.events.push(Event::Sent(Copy { output, frame, report: *run.report() }));
    }

    fn is_live(&self, port: PortId) -> bool {
        self.native.datapath.switch().port(port).state().forwards()
    }

    fn note(&mut self, note: Note) {
        self.events.push(Event::Note(note));
    }
}

/// Whether the flows leave a frame that ARP-Path carries from switch to switch to go on its way. They
/// do if they would flood it, give it to `NORMAL`, or have no flow for it but the table-miss flow.
///
/// `pages` must not be [synchronized](Pages::synchronize) meanwhile.
pub fn passes_to_arp_path(
    datapath: &impl Datapath,
    pages: &dyn Pages,
    ingress: PortId,
    frame: &[u8],
    now: Instant,
) -> bool {
    let passes = |Copy { output, report, frame: copy }: &Copy| match output {
        Output::Normal | Output::Flood => copy == frame,
        Output::Controller => report.reason == Reason::NoMatch as u16,
        Output::Port(_) => false,
    };
    let events = Native { datapath, pages, ingress: Some(ingress), frame, now }.rehearse(None);
    events.iter().any(|event| matches!(event, Event::Sent(copy) if passes(copy)))
}

/// The type of what is within a frame's tags, labels and backbone headers, and where it starts.
pub fn payload(frame: &[u8]) -> (u16, usize) {
    begin(frame, (None, 0), Instant::default()).payload()
}
