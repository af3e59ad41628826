//! The calls, for the built-in tables.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arppath_common::Counters;
use arppath_rules::{Deployment, Rules};

use super::access::{Offsets, Reader, Writer};
use super::{Sessions, counts_misses, info, packets};
use crate::basics::abort_others;
use crate::proto::p4::v1 as p4;
use crate::proto::p4::v1::entity::Entity;
use crate::proto::p4::v1::forwarding_pipeline_config;
use crate::proto::p4::v1::set_forwarding_pipeline_config_request::Action;
use crate::proto::p4::v1::write_request::Atomicity;
use crate::{Device, Result, Status};

const MAX_DEVICE_CONFIG_LEN: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Service {
    device: Arc<dyn Device>,
    sessions: Arc<Sessions>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    offsets: Offsets,
    /// What `VERIFY_AND_SAVE` left. Writes and reads go to it until `COMMIT`.
    saved: Option<Arc<Rules>>,
}

impl Service {
    pub(crate) fn new(device: Arc<dyn Device>, sessions: Arc<Sessions>) -> Self {
        Self { device, sessions, state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The ports' counters, if any entity is one.
    async fn counters_for(
        &self,
        entities: impl Iterator<Item = &p4::Entity>,
    ) -> Result<Option<Box<Counters>>> {
        let is_needed = { entities }.any(|it| matches!(it.entity, Some(Entity::CounterEntry(_))));
        Ok(if is_needed { Some(self.device.counters().await?) } else { None })
    }

    fn write_batch(
        &self,
        request: &p4::WriteRequest,
        counters: Option<&Counters>,
    ) -> Result<Vec<Result>> {
        let State { offsets, saved } = &mut *self.state();
        let (mut outcomes, mut moved) = (Vec::new(), Offsets::new());
        let mut edit = |rules: &mut Rules| {
            let mut writer = Writer {
                rules,
                device: &*self.device,
                cpu_port: self.sessions.cpu_port,
                numbering: &self.device.numbering(),
                counters,
                offsets: Offsets::new(),
            };
            outcomes = request.updates.iter().map(|update| writer.apply(update)).collect();
            if request.atomicity() != Atomicity::ContinueOnError
                && outcomes.iter().any(Result::is_err)
            {
                abort_others(&mut outcomes);
                return false;
            }
            moved = writer.offsets;
            rules.counts_misses |=
                request.updates.iter().flat_map(|it| &it.entity).any(counts_misses);
            outcomes.iter().any(Result::is_ok)
        };
        match saved {
            Some(saved) => {
                let mut draft = Rules::clone(saved);
                edit(&mut draft).then(|| *saved = draft.into());
            }
            None => self.device.change_rules(&mut edit)?,
        }
        offsets.extend(moved);
        Ok(outcomes)
    }

    pub(crate) fn set_pipeline(
        &self,
        action: Action,
        config: Option<p4::ForwardingPipelineConfig>,
    ) -> Result {
        let saved = &mut self.state().saved;
        let mut rules = match (action, config) {
            (Action::Unspecified, _) => return Err(invalid!("the request has no action")),
            (Action::Commit, Some(_)) => return Err(invalid!("COMMIT takes no config")),
            (Action::Commit, None) => Rules::clone(
                saved.as_ref().ok_or_else(|| Status::not_found("no config has been saved"))?,
            ),
            (_, config) => fresh_rules(config.unwrap_or_default())?,
        };
        match action {
            Action::Verify => return Ok(()),
            Action::VerifyAndSave => {
                *saved = Some(rules.into());
                return Ok(());
            }
            _ => {}
        }
        self.device.change_rules(&mut |current| {
            if action == Action::ReconcileAndCommit {
                current.set_pipeline(rules.pipeline());
                current.deployment = rules.deployment.clone();
            } else {
                std::mem::swap(current, &mut rules);
            }
            true
        })?;
        *saved = None;
        Ok(())
    }

    /// Gives what finds the entities that each of these filters selects.
    pub(crate) async fn reader(
        &self,
        filters: &[p4::Entity],
    ) -> Result<impl Fn(&p4::Entity) -> Result<Vec<Entity>> + use<'_>> {
        if filters.iter().any(counts_misses) && !self.device.rules().counts_misses {
            self.device
                .change_rules(&mut |rules| !std::mem::replace(&mut rules.counts_misses, true))?;
        }
        let counters = self.counters_for(filters.iter()).await?;
        let (saved, offsets) = {
            let state = self.state();
            (state.saved.clone(), state.offsets.clone())
        };
        let rules = saved.unwrap_or_else(|| self.device.rules());
        Ok(move |filter: &p4::Entity| {
            let (memory, numbering) = (self.device.rule_memory(), self.device.numbering());
            let (counters, offsets) = (counters.as_deref(), offsets.clone());
            Reader { rules: &rules, memory, numbering, counters, offsets }.read(filter)
        })
    }
}

/// Empty tables for the pipeline that `config` describes.
fn fresh_rules(config: p4::ForwardingPipelineConfig) -> Result<Rules> {
    let info = config
        .p4info
        .ok_or_else(|| invalid!("the config has no P4Info; get one with `arppath p4info`"))?;
    if config.p4_device_config.len() > MAX_DEVICE_CONFIG_LEN {
        return Err(invalid!("the device config is over 1 MiB, and this switch needs none"));
    }
    let mut rules = Rules::default();
    rules.set_pipeline(info::recognize(&info)?);
    // Whoever pushes a pipeline may read any counter in it.
    rules.counts_misses = true;
    rules.deployment = Deployment {
        cookie: config.cookie.map(|it| it.cookie),
        device_config: config.p4_device_config,
    }
    .into();
    Ok(rules)
}

/// The calls, once the caller has been found to have the right.
impl Service {
    /// Whether it has a pipeline that waits for `COMMIT`.
    pub(crate) fn has_saved(&self) -> bool {
        self.state().saved.is_some()
    }

    pub(crate) fn forget_saved(&self) {
        self.state().saved = None;
    }

    /// The config in force, with or without its two large parts.
    pub(crate) fn config(
        &self,
        with_info: bool,
        with_device_config: bool,
    ) -> p4::ForwardingPipelineConfig {
        let rules = self.device.rules();
        let Deployment { cookie, device_config } = &*rules.deployment;
        p4::ForwardingPipelineConfig {
            p4info: with_info.then(|| info::p4info(rules.pipeline())),
            p4_device_config: if with_device_config { device_config.clone() } else { Vec::new() },
            cookie: cookie.map(|cookie| forwarding_pipeline_config::Cookie { cookie }),
        }
    }

    pub(crate) async fn write(&self, request: &p4::WriteRequest) -> Result<Vec<Result>> {
        let counters =
            self.counters_for(request.updates.iter().flat_map(|update| &update.entity)).await?;
        // Again, since an election may have come in between.
        self.sessions.check_primary(request.election_id)?;
        self.write_batch(request, counters.as_deref())
    }

    pub(crate) async fn packet_out(&self, packet: &p4::PacketOut) -> Result {
        let (rules, numbering) = (self.device.rules(), self.device.numbering());
        let destination = packets::destination(&rules, packet, self.sessions.cpu_port, &numbering)?;
        self.device.send(destination, packet.payload.clone()).await
    }
}
