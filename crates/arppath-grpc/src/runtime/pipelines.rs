//! Setting and getting the pipeline.

use std::sync::Arc;

use prost::Message;

use super::Runtime;
use crate::p4::recognize;
use crate::program::Installation;
use crate::proto::p4::v1 as public;
use crate::wire::recast;
use crate::wire::v1::ForwardingPipelineConfig as Config;
use crate::wire::v1::get_forwarding_pipeline_config_request::ResponseType;
use crate::wire::v1::set_forwarding_pipeline_config_request::Action;
use crate::{Result, Status};

/// The wrapper that older clients put around BMv2's JSON, as those of the P4 tutorials do.
#[derive(Message)]
struct DeviceConfig {
    #[prost(bytes, tag = 3)]
    device_data: Vec<u8>,
}

/// The JSON in a device config, if there is any.
fn json_in(bytes: &[u8]) -> Option<String> {
    let text = |bytes: &[u8]| {
        arppath_text::decode(bytes).ok().filter(|it| it.trim_start().starts_with('{'))
    };
    text(bytes).or_else(|| text(&DeviceConfig::decode(bytes).ok()?.device_data))
}

impl Runtime {
    pub(super) async fn set_pipeline(&self, action: Action, config: Option<Config>) -> Result {
        let _turn = self.turn.lock().await;
        let (Some(host), Some(program)) =
            (self.host.as_deref(), self.program_for(action, config.as_ref())?)
        else {
            let public_action =
                public::set_forwarding_pipeline_config_request::Action::try_from(action as i32);
            self.built_in
                .set_pipeline(public_action.unwrap_or_default(), config.as_ref().map(recast))?;
            if action != Action::Verify {
                *self.saved() = None;
            }
            let is_committed = !matches!(action, Action::Verify | Action::VerifyAndSave);
            return match self.running().filter(|_| is_committed) {
                Some((host, _)) => host.install(None).await,
                None => Ok(()),
            };
        };
        match (action, self.running()) {
            (Action::Verify, _) => return Ok(()),
            (Action::VerifyAndSave, _) => *self.saved() = Some(program),
            (action, running) => {
                if let Some((_, old)) = running.filter(|_| action == Action::ReconcileAndCommit) {
                    program.take_over(&old, host.now())?;
                }
                host.install(Some(program)).await?;
                *self.saved() = None;
            }
        }
        self.built_in.forget_saved();
        Ok(())
    }

    /// The user's program that a request is about. A P4Info of the built-in tables is theirs, whatever comes with it.
    fn program_for(
        &self,
        action: Action,
        config: Option<&Config>,
    ) -> Result<Option<Arc<Installation>>> {
        let Some(config) =
            config.filter(|_| !matches!(action, Action::Commit | Action::Unspecified))
        else {
            return Ok(self
                .saved()
                .clone()
                .filter(|_| action == Action::Commit && config.is_none()));
        };
        let is_built_in = config.p4info.as_ref().is_some_and(|it| recognize(&recast(it)).is_ok());
        let running = self.running().filter(|_| config.p4_device_config.is_empty());
        let json = json_in(&config.p4_device_config)
            .or(running.map(|(_, it)| it.program().source.clone()));
        let Some((host, json)) = self.host.as_deref().zip(json).filter(|_| !is_built_in) else {
            return Ok(None);
        };
        let info = config.p4info.as_ref().ok_or_else(|| {
            invalid!("the config has no P4Info; p4c writes one with --p4runtime-files")
        })?;
        let cookie = config.cookie.map(|it| it.cookie);
        Ok(Some(
            Installation::new(&json, Some(&info.encode_to_vec()), cookie, host.now())
                .map_err(Status::invalid_argument)?
                .into(),
        ))
    }

    pub(super) fn pipeline(&self, wanted: ResponseType) -> Config {
        let wants = |part| [ResponseType::All, part].contains(&wanted);
        let (with_info, with_json) =
            (wants(ResponseType::P4infoAndCookie), wants(ResponseType::DeviceConfigAndCookie));
        match self.running() {
            Some((_, running)) => running.config(with_info, with_json),
            None => recast(&self.built_in.config(with_info, with_json)),
        }
    }
}
