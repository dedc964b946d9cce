//! The model against its naive twin, with no device. A simulated driver takes the bind plans.

mod driver;
mod mappings;
mod tiling;
