//! Unicast is flooded only while every link of the fabric passes a mark, since a flood that stopped
//! half way would miss the host. Until then it is carried.

use std::time::Duration;

use arppath_common::{Datapath, Instant, Port, PortState, Switch};

use crate::context::Context;
use crate::links::Links;
use crate::message::News;

/// How long a new link has to find a mark, before all switches are told that it has none.
const PATIENCE: Duration = Duration::from_millis(100);
const VETO_INTERVAL: Duration = Duration::from_secs(1);
const VETO_LIFE: Duration = Duration::from_millis(3500);

/// Whether any link in the fabric has no mark.
#[derive(Debug)]
pub(crate) struct Veto {
    /// When this switch says so, if one of its own has none.
    due: Option<Instant>,
    /// Until when the last word holds.
    until: Instant,
}

impl Veto {
    /// One that an earlier agent on the same tables heard still holds.
    pub(crate) fn new(switch: &Switch, now: Instant) -> Self {
        let is_heard = switch.id.get() != 0 && !switch.floods_unicast();
        Self { due: None, until: if is_heard { now + VETO_LIFE } else { Instant::default() } }
    }

    pub(crate) fn hear(&mut self, now: Instant) {
        self.until = now + VETO_LIFE;
    }

    pub(crate) fn is_heard(&self, now: Instant) -> bool {
        now < self.until
    }

    /// Tells the data plane whether it may flood unicast, and the fabric if it may not.
    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        let (switch, now) = (cx.switch(), cx.now);
        let ports = links.iter().map(|(port, _)| switch.port(port));
        let marks = ports.filter(|port| port.state() == PortState::Fabric).map(Port::mark);
        let lacks_mark = marks.clone().any(|mark| mark.is_none());
        self.due = lacks_mark.then(|| self.due.unwrap_or(now + PATIENCE));
        switch.set_floods_unicast(!lacks_mark && !self.is_heard(now), marks.flatten());
        if self.is_heard(now) {
            // An older switch would open its end of a one-way cable between slow Hellos.
            links.alert_deaf_ports(cx);
        }
        if self.due.is_some_and(|due| due <= now) {
            self.due = Some(now + VETO_INTERVAL);
            self.hear(now);
            links.flood(cx, News::Veto);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_link_with_no_mark_stops_unicast_floods_and_the_fabric_is_told() {
        let (mut cx, mut links) = switch();
        let mut veto = Veto::new(cx.switch(), Instant::default());
        links.with(&mut cx, FABRIC, |link| link.marks.are_known = true);
        for (pause, vetoes) in [(ms(0), 0), (PATIENCE, 1), (ms(1), 0)] {
            wait(&mut cx, pause);
            veto.tick(&mut cx, &mut links);
            assert_eq!(
                (news(&mut cx), cx.switch().floods_unicast()),
                (vec![News::Veto; vetoes], false)
            );
        }
        links.with(&mut cx, FABRIC, |link| link.marks.prove(arppath_common::Mark::Tag));
        for (pause, floods) in [(ms(1), false), (VETO_LIFE, true)] {
            wait(&mut cx, pause);
            veto.tick(&mut cx, &mut links);
            assert_eq!(cx.switch().floods_unicast(), floods);
        }
    }
}
