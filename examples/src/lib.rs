//! Two renderers that use tilebind through its public API.
//!
//! The tiled-resource calls are in [`texture::stream`] and [`shadows::pages`], and [`gpu::open`]
//! shows adoption. The rest is what any renderer has.

pub mod app;
pub mod gpu;
pub mod output;
pub mod picture;
pub mod pool;
pub mod scene;
pub mod shadows;
pub mod texture;

#[cfg(feature = "window")]
mod viewer;
