//! A rule of the REST interface, which is read by way of the shell's words.

use std::collections::BTreeMap;
use std::net::IpAddr;

use arppath_common::MacAddr;
use arppath_rules::Rules;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::rest::Refusal;

const PRIORITY: &str = "1000";
/// Each field but the action, what comes before its value in words, and its layer if it has one.
const FIELDS: [(&str, &str, Option<Layer>); 10] = [
    ("prio", "priority", None),
    ("ipProto", "proto", Some(Layer::Ip)),
    ("ethType", "type", Some(Layer::Ethernet)),
    ("srcIp", "from", Some(Layer::Ip)),
    ("srcMac", "from", Some(Layer::Ethernet)),
    ("srcTpPort", "from port", Some(Layer::Ip)),
    ("dstIp", "to", Some(Layer::Ip)),
    ("dstMac", "to", Some(Layer::Ethernet)),
    ("dstTpPort", "port", Some(Layer::Ip)),
    ("inPort", "in", None),
];

#[derive(Clone, Copy, PartialEq)]
enum Layer {
    Ethernet,
    Ip,
}

/// The fields as they were given.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Filter(pub(super) BTreeMap<String, Value>);

impl Filter {
    /// A field's value as one word.
    fn word(&self, field: &str) -> Result<Option<String>, Refusal> {
        let word = match self.0.get(field) {
            None | Some(Value::Null) => return Ok(None),
            Some(Value::String(text)) => text.trim().replace(", ", ","),
            Some(Value::Number(number)) => number.to_string(),
            Some(_) => return Err(Refusal::field(field, "must be a string or a number")),
        };
        let address = word.split('/').next().unwrap_or_default();
        match field {
            _ if word.is_empty() || word.contains(char::is_whitespace) => {
                Err(Refusal::field(field, "must be one word"))
            }
            "srcIp" | "dstIp" if address.parse::<IpAddr>().is_err() => {
                Err(Refusal::field(field, "must be an IP address or a prefix"))
            }
            "srcMac" | "dstMac" if address.parse::<MacAddr>().is_err() => {
                Err(Refusal::field(field, "must be a MAC address"))
            }
            _ => Ok(Some(word)),
        }
    }

    /// Rules that have just this one.
    pub(super) fn rules(&self) -> Result<Rules, Refusal> {
        if let Some(unknown) =
            self.0.keys().find(|&key| key != "action" && FIELDS.iter().all(|field| field.0 != key))
        {
            return Err(Refusal::field(
                unknown,
                format_args!("is not one of action, {}", FIELDS.map(|field| field.0).join(", ")),
            ));
        }
        let mut words = self.word("action")?.unwrap_or("deny".into()).to_lowercase();
        if !["deny", "allow"].contains(&words.as_str()) {
            return Err(Refusal::field("action", "must be deny or allow"));
        }
        let (mut rules, mut layered) = (None, None);
        // A field at a time, so that a mistake is put down to the right one.
        for (field, before, layer) in FIELDS {
            let Some(word) = self.word(field)?.or((field == "prio").then(|| PRIORITY.into()))
            else {
                continue;
            };
            match (layered, layer) {
                (Some((other, earlier)), Some(layer)) if layer != earlier => {
                    return Err(Refusal::field(
                        field,
                        format_args!(
                            "cannot go with {other}: a rule has layer 2 fields, or layer 3 and 4 fields"
                        ),
                    ));
                }
                (None, Some(layer)) => layered = Some((field, layer)),
                _ => {}
            }
            let before = match field {
                "srcTpPort" if self.word("srcIp")?.is_some() => "port",
                "dstTpPort" if self.word("dstIp")?.is_none() => "to any port",
                "inPort" if layered.is_none() => "ethernet in",
                _ => before,
            };
            words += &format!(" {before} {word}");
            rules
                .insert(Rules::default())
                .add(&words)
                .map_err(|error| Refusal::field(field, format_args!("is wrong: {error}")))?;
        }
        Ok(rules.unwrap_or_default())
    }

    pub(super) fn allows(&self) -> bool {
        self.word("action")
            .is_ok_and(|word| word.is_some_and(|it| it.eq_ignore_ascii_case("allow")))
    }

    /// The rule in the shell's words, and its priority.
    pub(super) fn describe(&self) -> (String, Option<u32>) {
        let listed = self.rules().ok().and_then(|rules| rules.list(None).pop());
        listed.map(|it| (it.rule, it.priority)).unwrap_or_default()
    }
}
