//! Aligned tables, JSON and progress.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use serde::Serialize;

/// Prints a line. Unlike `println!`, a closed pipe is an error and not a panic.
macro_rules! say {
    ($($argument:tt)*) => {
        std::io::Write::write_all(&mut std::io::stdout(), (format!($($argument)*) + "\n").as_bytes())
    };
}
pub(crate) use say;

/// The cells of one row, each as text.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { [$($cell.to_string()),*] };
}
pub(crate) use row;

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub(crate) fn seconds(milliseconds: u64) -> String {
    format!("{:.1}s", milliseconds as f64 / 1000.0)
}

pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)?;
    writeln!(out).and_then(|()| out.flush())
}

/// Prints rows under their headings. A heading that starts with `>` is aligned right.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    // Labels come from files and names from the network, and neither may steer the terminal.
    let tame = |cell: String| {
        if cell.contains(char::is_control) { cell.replace(char::is_control, "?") } else { cell }
    };
    let head = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let lines: Vec<_> =
        [head].into_iter().chain(rows.into_iter().map(|row| row.map(tame))).collect();
    let widths: [_; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).fold(0, usize::max)
    });
    let mut out = BufWriter::new(io::stdout().lock());
    for line in lines {
        let pad = |((cell, width), heading): ((&String, usize), &str)| {
            if heading.starts_with('>') {
                format!("{cell:>width$}  ")
            } else {
                format!("{cell:width$}  ")
            }
        };
        writeln!(
            out,
            "{}",
            line.iter().zip(widths).zip(headings).map(pad).collect::<String>().trim_end()
        )?;
    }
    out.flush()
}

/// Shows how a long job is going, on standard error. A short job shows nothing.
pub(crate) struct Progress {
    next: Instant,
    is_showing: bool,
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self { next: Instant::now() + Duration::from_secs(1), is_showing: false }
    }

    pub(crate) fn show(&mut self, what: &str, done: usize, total: usize) {
        if Instant::now() < self.next {
            return;
        }
        self.is_showing = io::stderr().is_terminal();
        let (end, pause) = if self.is_showing { ("\x1b[K\r", 100) } else { ("\n", 2000) };
        self.next = Instant::now() + Duration::from_millis(pause);
        eprint!("{done}/{total} {what}{end}");
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_showing {
            eprint!("\x1b[K");
        }
    }
}
