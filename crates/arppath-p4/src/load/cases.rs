//! References that may depend on an index into a stack, and so have a case for each element.

use super::json::Result;
use crate::program::expression::{Expr, Op};
use crate::program::statement::Statement;

pub(super) struct Cases<T> {
    /// With none, there is one item.
    pub(super) index: Option<Expr>,
    pub(super) items: Vec<T>,
}

impl<T> Cases<T> {
    pub(super) fn one(item: T) -> Self {
        Self { index: None, items: vec![item] }
    }

    pub(super) fn by(index: Expr, items: Vec<T>) -> Self {
        Self { index: Some(index), items }
    }

    /// These if a condition holds, and else the others.
    pub(super) fn or_else(mut self, condition: Expr, others: Self) -> Self {
        let shifted = |cases: &Self, by: usize| {
            let Some(index) = &cases.index else { return (by as u64).into() };
            cases.is_within(index).choose(index.clone().with(Op::Add, by as u64), u64::MAX.into())
        };
        let index = condition.choose(shifted(&self, 0), shifted(&others, self.items.len()));
        self.items.extend(others.items);
        Self::by(index, self.items)
    }

    fn is_within(&self, index: &Expr) -> Expr {
        let is_below = |bound: usize| index.clone().with(Op::Less, bound as u64);
        Expr::all([is_below(0).not(), is_below(self.items.len())])
    }

    pub(super) fn try_map<U>(self, change: impl FnMut(T) -> Result<U>) -> Result<Cases<U>> {
        Ok(Cases {
            index: self.index,
            items: self.items.into_iter().map(change).collect::<Result<_>>()?,
        })
    }

    /// A value of the item, or 0 if the index is out of range.
    pub(super) fn read(&self, mut value: impl FnMut(&T) -> Result<Expr>) -> Result<Expr> {
        let values = self.items.iter().map(&mut value).collect::<Result<_>>()?;
        Ok(self.search(values, 0.into(), Expr::choose))
    }

    /// Does something with the item, or nothing if the index is out of range.
    pub(super) fn act(
        &self,
        mut body: impl FnMut(&T) -> Result<Vec<Statement>>,
    ) -> Result<Vec<Statement>> {
        let bodies = self.items.iter().map(&mut body).collect::<Result<_>>()?;
        Ok(self.search(bodies, Vec::new(), |condition, yes, no| {
            vec![Statement::If(condition, yes, no)]
        }))
    }

    fn search<U>(&self, mut all: Vec<U>, nothing: U, choose: fn(Expr, U, U) -> U) -> U {
        let Some(index) = self.index.as_ref().filter(|_| !all.is_empty()) else {
            return all.pop().unwrap_or(nothing);
        };
        let is_below = |bound: usize| index.clone().with(Op::Less, bound as u64);
        // Each round pairs neighbours up, and notes where each pair starts.
        let mut rest: Vec<_> = all.into_iter().enumerate().collect();
        while rest.len() > 1 {
            let mut halves = std::mem::take(&mut rest).into_iter();
            while let Some((start, low)) = halves.next() {
                rest.push(match halves.next() {
                    Some((middle, high)) => (start, choose(is_below(middle), low, high)),
                    None => (start, low),
                });
            }
        }
        match rest.pop() {
            Some((_, found)) => choose(self.is_within(index), found, nothing),
            None => nothing,
        }
    }
}
