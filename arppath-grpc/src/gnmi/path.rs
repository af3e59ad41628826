//! Paths, and the patterns that select them.

use std::fmt::{self, Display};

use serde_json::{Map, Value};

use crate::proto::gnmi::{self as proto, PathElem};

/// A path from the root, such as `/interfaces/interface[name=eth1]/state/mtu`. As a pattern it may
/// have `*` for a name or a key, `...` for any number of elements, and keys left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Path(pub Vec<PathElem>);

impl Path {
    /// The path with these names, between slashes.
    pub fn new(names: &str) -> Self {
        Self::default().join(names)
    }

    /// This path, and then more names.
    #[must_use]
    pub fn join(mut self, names: &str) -> Self {
        let names = names.split('/').filter(|name| !name.is_empty());
        self.0.extend(names.map(|name| PathElem { name: name.into(), ..Default::default() }));
        self
    }

    /// This path, with a key on its last element.
    #[must_use]
    pub fn keyed(mut self, key: &str, value: impl Display) -> Self {
        self.0.last_mut().map(|last| last.key.insert(key.into(), value.to_string()));
        self
    }

    pub(super) fn of(prefix: Option<&proto::Path>, path: Option<&proto::Path>) -> Self {
        let elements = prefix.into_iter().chain(path).flat_map(|path| &path.elem);
        // A name may start with its module's.
        let bare = |it: &PathElem| PathElem {
            name: it.name.rsplit(':').next().unwrap_or_default().into(),
            key: it.key.clone(),
        };
        Self(elements.map(bare).collect())
    }

    /// The names, without the keys.
    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|element| element.name.as_str()).collect()
    }

    /// The value of a key, unless it is absent or `*`.
    pub fn key(&self, key: &str) -> Option<&str> {
        self.0
            .iter()
            .find_map(|element| element.key.get(key))
            .map(String::as_str)
            .filter(|&value| value != "*")
    }

    /// Whether this pattern selects anything at or under `subtree`.
    pub fn reaches(&self, subtree: &Self) -> bool {
        let fixed = self.0.iter().take_while(|element| element.name != "...");
        fixed.zip(&subtree.0).all(|(pattern, element)| fits(pattern, element))
    }

    /// Whether this pattern names `leaf`, or something above it.
    pub(super) fn selects(&self, leaf: &Self) -> bool {
        let mut rest = leaf.0.as_slice();
        self.0.split(|element| element.name == "...").enumerate().all(|(index, run)| {
            let is_at = |&start: &usize| {
                rest.get(start..start + run.len())
                    .is_some_and(|it| run.iter().zip(it).all(|(a, b)| fits(a, b)))
            };
            let start = (0..=if index == 0 { 0 } else { rest.len() }).find(is_at);
            start.inspect(|start| rest = &rest[start + run.len()..]).is_some()
        })
    }
}

fn fits(pattern: &PathElem, element: &PathElem) -> bool {
    let fits_key = |(key, value): (&String, &String)| {
        value == "*" || element.key.is_empty() || element.key.get(key) == Some(value)
    };
    (pattern.name == "*" || pattern.name == element.name) && pattern.key.iter().all(fits_key)
}

impl From<Path> for proto::Path {
    fn from(path: Path) -> Self {
        Self { elem: path.0, ..Self::default() }
    }
}

impl Display for Path {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|element| {
            write!(out, "/{}", element.name)?;
            element.key.iter().try_for_each(|(key, value)| write!(out, "[{key}={value}]"))
        })
    }
}

/// Some leaves with one parent.
#[derive(Clone, Debug)]
pub struct Container {
    /// The parent.
    pub path: Path,
    /// The leaves by name. A null is a leaf that is absent.
    pub leaves: Map<String, Value>,
}

impl Container {
    /// The fields of a JSON object as leaves, with `-` for `_` in their names.
    pub fn new(path: Path, object: Value) -> Self {
        let Value::Object(fields) = object else { return Self { path, leaves: Map::new() } };
        Self {
            path,
            leaves: fields
                .into_iter()
                .map(|(name, value)| (name.replace('_', "-"), value))
                .collect(),
        }
    }

    pub(super) fn into_leaves(self) -> impl Iterator<Item = (Path, Value)> {
        let present = self.leaves.into_iter().filter(|(_, value)| !value.is_null());
        present.map(move |(name, value)| (self.path.clone().join(&name), value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_select_by_name_key_and_depth() {
        let interface = |name| Path::new("interfaces/interface").keyed("name", name);
        let leaf = interface("eth1").join("state/counters/in-pkts");
        for pattern in [
            Path::new(""),
            interface("*"),
            interface("eth1").join("*/counters"),
            Path::new(".../state/.../in-pkts"),
        ] {
            assert!(pattern.selects(&leaf), "{pattern}");
        }
        for pattern in
            [interface("eth2"), Path::new("state"), Path::new(".../mtu"), leaf.clone().join("more")]
        {
            assert!(!pattern.selects(&leaf), "{pattern}");
        }
    }
}
