//! Results, and how they are printed.

use crate::support::Hook;

pub(crate) fn hook_name(hook: Hook) -> &'static str {
    if hook == Hook::Xdp { "XDP" } else { "tc" }
}

/// Measurements by row and column, in the order that they first came.
#[derive(Default)]
pub(crate) struct Samples(Vec<(String, String, Vec<f64>)>);

impl Samples {
    pub(crate) fn add(&mut self, row: impl ToString, column: impl ToString, value: f64) {
        let (row, column) = (row.to_string(), column.to_string());
        match self.0.iter_mut().find(|cell| cell.0 == row && cell.1 == column) {
            Some(cell) => cell.2.push(value),
            None => self.0.push((row, column, vec![value])),
        }
    }

    fn get(&self, row: &str, column: &str) -> &[f64] {
        self.0.iter().find(|cell| cell.0 == row && cell.1 == column).map_or(&[], |cell| &cell.2)
    }

    /// Adds a row of ratios, each between two measurements of the same round.
    pub(crate) fn add_ratio(&mut self, row: &str, peer: &str) {
        for column in self.names(|cell| &cell.1) {
            let ratios: Vec<_> = self
                .get(row, &column)
                .iter()
                .zip(self.get(peer, &column))
                .map(|(a, b)| a / b)
                .collect();
            ratios
                .into_iter()
                .for_each(|ratio| self.add(format!("**{row} ÷ {peer}**"), &column, ratio));
        }
    }

    fn names(&self, name: fn(&(String, String, Vec<f64>)) -> &String) -> Vec<String> {
        let mut seen = std::collections::HashSet::new();
        self.0.iter().map(name).filter(|&name| seen.insert(name)).cloned().collect()
    }

    pub(crate) fn print(&self, title: &str) {
        let columns = self.names(|cell| &cell.1);
        println!("\n| {title} | {} |\n|---|{}", columns.join(" | "), "---:|".repeat(columns.len()));
        for row in self.names(|cell| &cell.0) {
            let cells: Vec<_> =
                columns.iter().map(|column| summary(self.get(&row, column))).collect();
            println!("| {row} | {} |", cells.join(" | "));
        }
    }
}

pub(crate) fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

fn summary(values: &[f64]) -> String {
    let (Some(low), Some(high)) =
        (values.iter().copied().reduce(f64::min), values.iter().copied().reduce(f64::max))
    else {
        return String::new();
    };
    let middle = median(values);
    if middle.is_infinite() {
        return "over 20 s".into();
    }
    let digits = if middle.fract() == 0.0 && low.fract() == 0.0 || middle >= 100.0 {
        0
    } else {
        1 + usize::from(middle < 10.0)
    };
    if low == high {
        format!("{middle:.digits$}")
    } else {
        format!("{middle:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}
