//! The engine's side of a P4 program.

use std::sync::Arc;

use arppath_common::Cast;
use arppath_p4::{Diversion, Diverted, Effect, Origin};

use super::worker::{Deed, Worker};
use crate::agent::engine::Engine;
use crate::dataplane;

impl Engine {
    /// Has the ports suit a program, or the built-in pipeline. Only ARP-Path needs Hellos.
    pub(super) fn follow_program(&mut self, worker: Option<Arc<Worker>>) {
        let sends_hellos = worker.as_ref().is_none_or(|it| it.installation.program().uses_paths());
        self.ports.config.runs_p4 = worker.is_some();
        match worker.clone() {
            Some(worker) => {
                self.control.set_detour(Box::new(Diversion(move |what, frame: &[u8]| {
                    worker.divert(what, frame)
                })))
            }
            None => self.control.clear_detour(),
        }
        self.program = worker.map(|worker| {
            let takes = move |port, frame: &[u8]| {
                let is_taken = worker.installation.program().takes(frame);
                is_taken.then(|| worker.divert(Diverted::From(Origin::Port(port)), frame))
            };
            Box::new(takes) as _
        });
        if self.sends_hellos != sends_hellos {
            self.set_hellos(sends_hellos);
        }
    }

    pub(super) fn do_deeds(&mut self, deeds: Vec<Deed>) {
        for deed in deeds {
            match deed {
                (_, Effect::Send(egress, frame), _) => self.send(egress, frame),
                (Some(ingress), Effect::Punt(punt, frame), _) => {
                    self.control.receive(ingress, punt, frame, dataplane::now())
                }
                (Some(ingress), Effect::Drop(reason), len) => {
                    self.counters[Cast::Unicast as usize].dropped(ingress, len, reason)
                }
                _ => {}
            }
        }
        self.flush();
    }
}
