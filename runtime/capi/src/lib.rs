//! Direct3D's tiled resources for Vulkan renderers.
//!
//! Names. `D3D11_` becomes `TILEBIND_` and `D3D12_` becomes `TILEBIND12_`. A method becomes a
//! function that starts with `tilebind` or `tilebind12` and takes its object first.
//!
//! Results. A call succeeds whole or changes nothing. After a failure, `tilebindGetLastErrorMessage`
//! says why, and a handle that the call would have made is NULL.
//!
//! Pointers. NULL is an error unless a function says what it means. Any other pointer must be valid
//! for its type and its count, text must end in a zero, and a handle must not have been released.
//! Nothing is read or written past a count, and no pointer to your data is kept, `pUserData` apart.
//!
//! Structs that start with `StructSize` can grow. Zero the struct, then set `StructSize` to its
//! `sizeof`. An older library accepts a newer struct as long as the fields that it lacks are zero.
//!
//! Threads. Any thread may call any function at any time, on any handle that it holds a reference
//! to. The queues that a device adopted must not be used elsewhere during a call that says that it
//! flushes. A callback must return: it may not throw or `longjmp`.

// `cargo xtask header` turns the text above, and each public item of the public modules below, into
// `include/tilebind.h`. The blank lines keep the modules in the header's order.
#![allow(
    non_camel_case_types,
    non_snake_case,
    clippy::too_many_arguments,
    reason = "the names and the arguments are Direct3D's"
)]

pub mod base;

pub mod types;

pub mod report;

pub mod device;

pub mod resource;

pub mod d3d11;

pub mod query;

pub mod mapping;

pub mod copy;

pub mod prepare;

pub mod submit;

pub mod d3d12;

pub mod heaps;

mod edge;
