//! The network, the clock, and the order of a run.

use std::time::Duration;

use arppath_common::{Instant, MacAddr};
use arppath_topology::End;

use crate::agenda::{Agenda, Cue, Script};
use crate::cable::{Cable, Lane, Plug};
use crate::course::Course;
use crate::frames::serial_of;
use crate::ordinary::Ordinary;
use crate::state::{Checker, Deed, Directory, Host, Input, MAX_TALKERS, Mend, Node, Story};
use crate::{Observer, Options, Report, Scenario};

/// The true time when a run starts.
pub(crate) const START: Instant = Instant::from_nanos(1_000_000_000_000);

#[derive(Debug)]
pub(crate) enum Event {
    /// A frame reaches the end of a lane, unless the cable has been cut more often since.
    Arrival(Lane, u32, Vec<u8>),
    Boot(usize),
    Wake(usize),
    Carrier(End),
    Traffic,
    Host(usize, Deed),
    Spoof(Lane, MacAddr),
    /// One of a link, a switch or a host.
    Fault,
    /// One of a clock, of the order of frames, or of an ordinary switch's cable.
    Mishap,
    Audit,
    Mend(Mend),
}

/// What a run leaves.
pub(crate) struct Ending {
    pub(crate) report: Report,
    /// The address that is involved in a broken promise.
    pub(crate) suspect: Option<MacAddr>,
    pub(crate) script: Script,
    pub(crate) course: Course,
}

pub(crate) struct World<'a> {
    pub(crate) scenario: &'a Scenario<'a>,
    pub(crate) script: Script,
    pub(crate) course: Course,
    /// The present event's.
    pub(crate) random: fastrand::Rng,
    pub(crate) now: Instant,
    pub(crate) nodes: Vec<Node>,
    pub(crate) ordinaries: Vec<Ordinary>,
    pub(crate) cables: Vec<Cable>,
    pub(crate) hosts: Vec<Host>,
    /// The cables between switches.
    pub(crate) links: Vec<usize>,
    /// The cables from a switch to an ordinary one.
    pub(crate) uplinks: Vec<usize>,
    /// Cables with one end free, for hosts to move to.
    pub(crate) spare_cables: Vec<usize>,
    pub(crate) talkers: Vec<usize>,
    pub(crate) directory: Directory,
    pub(crate) agent_latency: Duration,
    pub(crate) learn_time: Duration,
    pub(crate) is_keyed: bool,
    pub(crate) faults_end: Instant,
    pub(crate) checker: Checker,
    pub(crate) report: Report,
    /// The address whose frames are traced, and after a failure the one involved in it.
    pub(crate) suspect: Option<MacAddr>,
    pub(crate) story: Story,
    agenda: Agenda<Event>,
    observer: Option<Observer<'a>>,
}

impl<'a> World<'a> {
    pub(crate) fn new<'b: 'a>(
        scenario: &'a Scenario,
        options: Options,
        script: Script,
        suspect: Option<MacAddr>,
        observer: Option<Observer<'b>>,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(scenario.seed);
        let mut world = Self {
            scenario,
            script,
            course: Course::default(),
            now: START,
            nodes: Vec::new(),
            ordinaries: Vec::new(),
            cables: Vec::new(),
            hosts: Vec::new(),
            links: Vec::new(),
            uplinks: Vec::new(),
            spare_cables: Vec::new(),
            talkers: random.choose_multiple(0..scenario.topology.hosts.len(), MAX_TALKERS),
            directory: Directory::default(),
            agent_latency: Duration::from_micros(20 << random.u8(..7)),
            // A short one, so that paths also expire during a run.
            learn_time: Duration::from_secs(if random.bool() { 300 } else { 3 }),
            is_keyed: random.u8(..4) == 0,
            faults_end: START,
            checker: Checker::default(),
            report: Report { seed: scenario.seed, ..Report::default() },
            suspect,
            story: Story::default(),
            agenda: Agenda::new(),
            observer: observer.map(|observer| observer as Observer<'a>),
            random,
        };
        world.lay_out(options);
        world
    }

    pub(crate) fn run(mut self) -> Ending {
        let duration = self.scenario.duration;
        // Traffic starts while the switches are still coming up.
        for switch in 0..self.nodes.len() {
            let at = START + Duration::from_millis(self.random.u64(..200));
            self.schedule(at, Event::Boot(switch));
        }
        // Every network is at work, and not only those of the talkers.
        for host in self.census() {
            let at = START + duration.mul_f64(self.random.f64());
            self.schedule(at, Event::Host(host, Deed::Broadcast { content: 0 }));
        }
        let busy = 0.5 + 2.0 * self.random.f64();
        let streams: [(f64, fn() -> Event); 3] = [
            (10.0 * busy, || Event::Traffic),
            (3.0 - busy, || Event::Fault),
            (0.5, || Event::Mishap),
        ];
        for (per_second, event) in streams {
            for _ in 0..(per_second * duration.as_secs_f64()).ceil() as u64 {
                let at = START + duration.mul_f64(self.random.f64());
                self.schedule(at, event());
            }
        }
        self.finish(START + duration)
    }

    /// Plays what is scheduled until `end`, sees the faults out, and examines the fabric.
    pub(crate) fn finish(mut self, end: Instant) -> Ending {
        self.advance_to(end + Duration::from_millis(200));
        while self.now < self.faults_end && self.report.violation.is_none() {
            self.advance_to(self.faults_end);
        }
        self.examine();
        let suspect = self.suspect.filter(|_| self.report.violation.is_some());
        Ending { report: self.report, suspect, script: self.script, course: self.course }
    }

    pub(crate) fn advance_to(&mut self, end: Instant) {
        while self.report.violation.is_none()
            && let Some((cue, event)) = self.agenda.next_until(end)
        {
            let is_input =
                matches!(event, Event::Fault | Event::Mishap | Event::Host(..) | Event::Spoof(..));
            if !is_input || self.script.plays(cue) {
                (self.now, self.random) = (cue.at, cue.chance(self.scenario.seed));
                self.report.events += 1;
                if let Some(event) = self.follow_course(event) {
                    self.dispatch(event);
                }
            }
        }
        (self.now, self.random) = (end, Cue { at: end, turn: u32::MAX }.chance(self.scenario.seed));
    }

    pub(crate) fn dispatch(&mut self, event: Event) {
        match event {
            Event::Arrival(lane, cuts, _) if self.cables[lane.cable].cuts != cuts => {}
            Event::Arrival(lane, _, frame) => self.arrive(lane, frame),
            Event::Boot(switch) => self.start_agent(switch),
            Event::Wake(switch) => self.run_agent(switch),
            Event::Carrier(End { switch, port }) => {
                self.tell_agent(switch, Some(Input::Carrier(port)))
            }
            Event::Traffic => _ = self.start_traffic(),
            Event::Host(host, deed) => _ = self.act(host, deed),
            Event::Spoof(lane, source) => self.spoof(lane, source),
            Event::Audit => self.audit(),
            Event::Fault => _ = self.start_fault(),
            Event::Mishap => _ = self.start_mishap(),
            Event::Mend(mend) => self.mend(mend),
        }
    }

    /// What a lane leads to.
    pub(crate) fn far_end(&self, lane: Lane) -> Plug {
        self.cables[lane.cable].plugs[lane.side ^ 1]
    }

    fn arrive(&mut self, lane: Lane, frame: Vec<u8>) {
        match self.far_end(lane) {
            Plug::Switch(end) => {
                if serial_of(&frame).is_some() {
                    self.note_entry(lane, end, &frame);
                }
                self.switch_receives(end, frame);
            }
            Plug::Ordinary(ordinary) => {
                self.trace_frame(&frame, |it| it.lane_name(lane.reverse()));
                self.note_passage(ordinary, lane, &frame);
                for onward in self.ordinaries[ordinary].switch(lane.reverse(), &frame) {
                    if self.cables[onward.cable].has_carrier
                        && self.far_end(onward) != Plug::Nothing
                    {
                        self.transmit(onward, frame.clone());
                    }
                }
            }
            Plug::Host(host) => self.host_receives(host, &frame),
            Plug::Nothing => {}
        }
    }

    pub(crate) fn schedule(&mut self, at: Instant, event: Event) {
        self.agenda.schedule(at, event);
    }

    pub(crate) fn transmit(&mut self, lane: Lane, frame: Vec<u8>) {
        self.check_crossing(lane, &frame);
        if let Some(observer) = self.observer.take() {
            observer(self.now - START, &self.lane_name(lane), &frame);
            self.observer = Some(observer);
        }
        let cable = &mut self.cables[lane.cable];
        let cuts = cable.cuts;
        match cable.transmit(lane.side, frame.len(), self.now, &mut self.random) {
            Some(at) => self.schedule(at, Event::Arrival(lane, cuts, frame)),
            None => {
                self.trace_frame(&frame, |it| format!("{}: lost on the cable", it.lane_name(lane)))
            }
        }
    }
}
