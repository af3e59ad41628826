//! The few statements that all of a program is made of. The interpreter and the compiler know no others.

use std::sync::Arc;

use arppath_v1model::{Algorithm, Method};

use super::expression::{Expr, Field, Op};

/// Where bytes are copied from or to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// At this offset of the job's state.
    State(u32),
    /// In the frame, at the parser's cursor.
    Head,
    /// After what has been emitted.
    Out,
}

/// Cells in the memory that all frames share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cells {
    /// The first one's first word.
    pub(crate) start: u32,
    /// Words in each.
    pub(crate) stride: u32,
    /// How many there are.
    pub len: u32,
}

/// What is done with a cell.
#[derive(Clone, Debug)]
pub(crate) enum Access {
    /// A register has its least significant word first.
    Read(Field),
    Write(Expr),
    /// Adds the frame to a word of frames, and one of bytes.
    Count,
    /// Charges a meter, by the byte or by the frame, and stores the colour.
    Meter {
        to: Field,
        counts_bytes: bool,
    },
    /// Stores the time.
    Touch,
}

/// A line of a trace or of the log: text, with a value between each two pieces.
#[derive(Debug)]
pub(crate) struct Note {
    pub(crate) pieces: Vec<String>,
    pub(crate) values: Vec<Expr>,
    /// The program has asked for it, with `log_msg`.
    pub(crate) is_logged: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Statement {
    Assign(Field, Expr),
    Copy {
        to: Place,
        from: Place,
        len: u32,
    },
    Zero {
        at: u32,
        len: u32,
    },
    /// Emits what the parser has left of the head.
    EmitPayload,
    If(Expr, Vec<Self>, Vec<Self>),
    /// Runs statements that several places share.
    Call(Arc<[Self]>),
    /// Goes on at a later node, or with none leaves the graph.
    Goto(Option<usize>),
    /// Goes back to a node, unless the graph has used up its turns.
    Loop(usize),
    /// Looks the key up in an index, and stores what it finds.
    Lookup(usize),
    /// Does nothing if there is no such cell.
    Cell(Cells, Expr, Access),
    /// Hashes what has been emitted. The number is the first word of a `Crc`.
    Hash(Algorithm, u32),
    /// Makes the result 64 random bits.
    Random,
    Paths(Method),
    Note(Arc<Note>),
}

impl Statement {
    pub(crate) fn set(field: impl Into<Field>, value: impl Into<Expr>) -> Self {
        Self::Assign(field.into(), value.into())
    }

    /// Changes a field by an operation.
    pub(crate) fn change(field: impl Into<Field>, op: Op, by: impl Into<Expr>) -> Self {
        let field = field.into();
        Self::Assign(field, Expr::from(field).with(op, by))
    }

    pub(crate) fn when(condition: impl Into<Expr>, body: Vec<Self>) -> Self {
        Self::If(condition.into(), body, Vec::new())
    }

    pub(crate) fn note(text: String) -> Self {
        Self::Note(Arc::new(Note { pieces: vec![text], values: Vec::new(), is_logged: false }))
    }
}

/// Nodes of statements. It starts at the first, and each runs on into the next.
#[derive(Debug, Default)]
pub(crate) struct Graph {
    pub(crate) nodes: Vec<Vec<Statement>>,
    /// How often it may loop.
    pub(crate) turns: u32,
}

impl From<Vec<Statement>> for Graph {
    fn from(body: Vec<Statement>) -> Self {
        Self { nodes: vec![body], turns: 0 }
    }
}
