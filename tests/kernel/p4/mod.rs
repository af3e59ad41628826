//! Users' own P4 programs.

mod expressions;
mod fabrics;
mod lifecycle;
mod random;
mod twin;
