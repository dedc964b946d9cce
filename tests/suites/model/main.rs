//! The model against its naive twin, with no device. A simulated driver takes the bind plans.

mod costs;
mod driver;
mod mappings;
mod tiling;

#[global_allocator]
static HEAP: tilebind_tests::heap::Counting = tilebind_tests::heap::Counting;
