//! The order of a graph's nodes.

use super::json::{Json, Names, Result};

/// The nodes that can be reached from `start`, in an order in which only a loop leads back.
pub(super) fn in_order<'a>(
    start: Option<Json<'a>>,
    nodes: &Names<'a, Json<'a>>,
    successors: impl Fn(Json<'a>) -> Result<Vec<Json<'a>>>,
) -> Result<Order<'a>> {
    let (mut seen, mut finished) = (Names::new(), Vec::new());
    // The way down, with what is left to visit at each depth.
    let mut way = vec![(None, Vec::from_iter(start))];
    while let Some((node, left)) = way.last_mut() {
        match left.pop() {
            Some(name) if seen.insert(name.text()?, ()).is_none() => {
                let next = *name.among(nodes, "state, table or condition")?;
                way.push((Some(next), successors(next)?));
            }
            Some(_) => {}
            None => {
                finished.extend(*node);
                way.pop();
            }
        }
    }
    finished.reverse();
    let places = finished.iter().zip(0..).map(|(node, place)| Ok((node.name()?, place)));
    Ok(Order { places: places.collect::<Result<_>>()?, nodes: finished })
}

pub(super) struct Order<'a> {
    pub(super) nodes: Vec<Json<'a>>,
    places: Names<'a, usize>,
}

impl<'a> Order<'a> {
    /// The place of the node that this names.
    pub(super) fn place(&self, name: Json<'a>) -> Result<usize> {
        name.among(&self.places, "node").copied()
    }
}

/// Each of these by its name.
pub(super) fn by_name<'a>(all: impl IntoIterator<Item = Json<'a>>) -> Result<Names<'a, Json<'a>>> {
    all.into_iter().map(|it| Ok((it.name()?, it))).collect()
}
