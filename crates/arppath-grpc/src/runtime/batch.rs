//! The limits of a batch, and how its outcomes are reported.

use prost::Message;
use tonic::Code;

use crate::proto::google::rpc;
use crate::proto::p4::v1 as p4;
use crate::{Result, Status};

/// How many updates a write may have, and how many filters a read.
const MAX_BATCH: usize = 65_536;

pub(super) fn check_batch(len: usize) -> Result {
    if len > MAX_BATCH {
        return Err(Status::resource_exhausted(format!(
            "a batch may have {MAX_BATCH} items, and this has {len}"
        )));
    }
    Ok(())
}

/// If any part of a batch failed, UNKNOWN with an outcome for each.
pub(super) fn report(outcomes: &[Result]) -> Result {
    let failures = outcomes
        .iter()
        .enumerate()
        .filter_map(|(index, outcome)| Some((index, outcome.as_ref().err()?)));
    let Some((index, first)) = failures.min_by_key(|(_, status)| status.code() == Code::Aborted)
    else {
        return Ok(());
    };
    let detail = |outcome: &Result| {
        let error = outcome
            .as_ref()
            .err()
            .map(|it| p4::Error { canonical_code: it.code().into(), message: it.message().into() });
        prost_types::Any {
            type_url: "type.googleapis.com/p4.v1.Error".into(),
            value: error.unwrap_or_default().encode_to_vec(),
        }
    };
    let message = format!("item {index} of the batch failed: {}", first.message());
    let details = rpc::Status {
        code: Code::Unknown.into(),
        message: message.clone(),
        details: outcomes.iter().map(detail).collect(),
    };
    Err(Status::with_details(Code::Unknown, message, details.encode_to_vec().into()))
}
