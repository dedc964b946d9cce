//! The calls that the layer follows beyond those of `track`. Each goes down the chain unchanged.

mod objects;
mod queues;
mod waits;

use crate::loader::Hook;

pub fn all() -> Vec<Hook> {
    [objects::hooks(), queues::hooks(), waits::hooks()]
        .into_iter()
        .flatten()
        .collect()
}
