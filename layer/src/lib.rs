//! One library with two Vulkan layers: `VK_LAYER_TILEBIND_emulation` provides sparse binding, and
//! `VK_LAYER_TILEBIND_validation` checks its use. The Vulkan loader is the only caller, so the
//! crate has no Rust API.

#[cfg(target_os = "linux")]
mod emulation;
#[doc(hidden)]
pub mod loader;
#[doc(hidden)]
pub mod track;
mod validation;
