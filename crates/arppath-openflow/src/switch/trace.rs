//! Explaining what would become of a frame. Nothing is sent, counted or learned.

use arppath_common::{
    Datapath, DropReason, Instant, Pipeline, PortId, Ruling, Verdict, is_for_group,
};
use arppath_flows::layout::{Bucket, Root, config, port};
use arppath_flows::{Address, Note, Output, Reason, Shared};

use super::native::{Copy, Event, Native};
use crate::tables::Tables;
use crate::text::{parse, print};
use crate::wire::action::Action;
use crate::wire::group::ALL_GROUPS;
use crate::wire::matching::Term;

/// The lines of a trace of the frame that `words` describe.
pub(super) fn trace(
    datapath: &impl Datapath,
    tables: &mut Tables,
    words: &str,
    now: Instant,
) -> Result<Vec<String>, String> {
    let parse::Frame { in_port, mut bytes, mut edits } = parse::frame(words)?;
    let ingress = tables.root().find_port(in_port);
    let ingress = ingress.ok_or_else(|| format!("there is no port {}", print::port(in_port)))?;
    edits.push(Action::Output(port::IN_PORT));
    let edit = |tables: &Tables, program| {
        Native { datapath, pages: tables.pages(), ingress: None, frame: &bytes, now }
            .rehearse(Some(program))
    };
    if let Some(Event::Sent(copy)) =
        tables.with_program(&edits, edit).ok().and_then(|mut it| it.pop())
    {
        bytes = copy.frame;
    }
    let native =
        Native { datapath, pages: tables.pages(), ingress: Some(ingress), frame: &bytes, now };
    let mut teller = Teller { native, ingress, tables, set: Vec::new(), lines: Vec::new() };
    teller.tell();
    Ok(teller.lines)
}

struct Teller<'a, D> {
    native: Native<'a, D>,
    ingress: PortId,
    tables: &'a Tables,
    /// What has been written to the action set.
    set: Vec<Action>,
    lines: Vec<String>,
}

impl<D: Datapath> Teller<'_, D> {
    fn tell(&mut self) {
        let Native { datapath, frame, .. } = self.native;
        self.lines.push(format!("frame: {}", print::terms(&self.fields_of(frame))));
        let before_tables = match self.pipeline().recall_rules(&frame) {
            _ if !datapath.switch().port(self.ingress).state().forwards() => {
                DropReason::PortClosed.into()
            }
            _ if self.root().port(self.ingress).config & config::NO_RECV != 0 => {
                DropReason::PortDisabled.into()
            }
            Ruling::Steer(egress) => Verdict::Forward(egress),
            Ruling::Stop(verdict) => verdict,
            Ruling::Normal | Ruling::Flood => {
                return self
                    .native
                    .rehearse(None)
                    .into_iter()
                    .for_each(|event| self.tell_of(event));
            }
        };
        self.lines.push("the port or the rules decide before any table".into());
        self.lines.push(format!("=> {}", self.verdict(before_tables)));
    }

    fn tell_of(&mut self, event: Event) {
        let line = match event {
            Event::Note(Note::Table(table, entry)) => self.table(table, entry),
            Event::Note(Note::ActionSet) if self.set.is_empty() => return,
            Event::Note(Note::ActionSet) => {
                format!("action set: {}", print::actions(&Action::as_set(&self.set)))
            }
            Event::Note(Note::Group(head)) => self.group(head).unwrap_or_default(),
            Event::Note(Note::Bucket(address)) => self.bucket(address).unwrap_or_default(),
            Event::Sent(copy) => self.copy(&copy),
            Event::Dropped(reason) => format!("=> {}", self.verdict(reason.into())),
        };
        self.lines.push(line);
    }

    fn table(&mut self, table: u8, entry: Address) -> String {
        let Some(flow) = self.tables.flow(entry).map(|flow| &flow.spec) else {
            return format!("table {table}: no flow matches");
        };
        self.set.retain(|_| !flow.instructions.clears);
        self.set.extend(&flow.instructions.write);
        let (matching, instructions) =
            (print::terms(&flow.matching.terms()), print::instructions(&flow.instructions));
        format!("table {table}: priority {}, {matching} -> {instructions}", flow.priority)
    }

    fn group(&self, head: Address) -> Option<String> {
        let spec = &self.tables.groups(ALL_GROUPS).find(|it| it.identity.home == head)?.spec;
        Some(format!("group {}: {}", spec.id, print::group_kind(spec.kind)))
    }

    fn bucket(&self, address: Address) -> Option<String> {
        self.tables.groups(ALL_GROUPS).find_map(|group| {
            let index = address.0.checked_sub(group.buckets().0)? as usize / Bucket::WORDS;
            let bucket = print::bucket(group.spec.kind, group.spec.buckets.get(index)?);
            Some(format!("group {}, bucket {index}: {bucket}", group.spec.id))
        })
    }

    fn copy(&self, Copy { output, frame, report }: &Copy) -> String {
        let place = match output {
            Output::Port(egress) => self.verdict(Verdict::Forward(*egress)),
            Output::Flood => "FLOOD: every other port, if it wins its race".into(),
            Output::Normal if is_for_group(frame) => {
                "NORMAL: every other port, if it wins its race".into()
            }
            Output::Normal => format!("NORMAL: {}", self.verdict(self.pipeline().look_up(frame))),
            Output::Controller if report.reason == Reason::InvalidTtl as u16 => {
                "the controller, since its TTL has run out".into()
            }
            Output::Controller => "the controller".into(),
        };
        let (old, mut new) = (self.fields_of(self.native.frame), self.fields_of(frame));
        let lost = old.iter().filter(|old| new.iter().all(|it| it.field != old.field));
        let lost: Vec<_> = lost.map(|term| term.field.name).collect();
        new.retain(|term| !old.contains(term));
        let with = (!new.is_empty()).then(|| format!(", with {}", print::terms(&new)));
        let without = (!lost.is_empty()).then(|| format!(", without {}", lost.join(",")));
        format!("=> {place}{}{}", with.unwrap_or_default(), without.unwrap_or_default())
    }

    fn verdict(&self, verdict: Verdict) -> String {
        match verdict {
            Verdict::Forward(egress) => {
                format!("port {}", print::port(self.root().port(egress).number))
            }
            Verdict::Drop(reason) => format!("dropped as {}: {}", reason.name(), reason.meaning()),
            Verdict::Punt(arppath_common::Punt::Controller) => "the P4Runtime controller".into(),
            _ => "no path is known, so the switch would look for one".into(),
        }
    }

    fn fields_of(&self, frame: &[u8]) -> Vec<Term> {
        let Native { datapath, pages, ingress, now, .. } = self.native;
        Term::all_of(&Native { datapath, pages, ingress, frame, now }.key())
    }

    fn root(&self) -> &Root {
        self.tables.root()
    }

    fn pipeline(&self) -> Pipeline<'_, D> {
        Pipeline::new(self.native.datapath, self.ingress, self.native.now)
    }
}
