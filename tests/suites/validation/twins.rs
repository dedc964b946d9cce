//! Runs a program both broken and mended.

use std::ffi::CString;
use std::ops::Deref;

use ash::vk;
use tilebind_tests::fixture::Message;
use tilebind_tests::gpu::{BOTH, KHRONOS, VALIDATION};
use tilebind_tests::matrix::{LAVAPIPE, SWIFTSHADER};
use tilebind_tests::{Fixture, GpuDesc, Target, Test};

use crate::rig::*;

pub const TARGETS: [Target; 2] = [LAVAPIPE, SWIFTSHADER];

/// On lavapipe the Khronos layer is beneath, where it checks the layer's own calls too.
pub fn layered(fixture: &Fixture) -> GpuDesc {
    let layers = match fixture.target.emulation {
        None => vec![VALIDATION, KHRONOS],
        Some(_) => vec![KHRONOS, BOTH],
    };
    GpuDesc {
        layers: Some(layers),
        ..GpuDesc::default()
    }
}

/// One of the two runs of a program.
pub struct Twin<'a> {
    rig: &'a Rig,
    pub broken: bool,
    /// Whether passes are render pass objects, not dynamic rendering.
    pub objects: bool,
    pub pool: vk::DeviceMemory,
}

impl Deref for Twin<'_> {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        self.rig
    }
}

impl<'a> Twin<'a> {
    pub fn new(rig: &'a Rig, broken: bool) -> Self {
        Self {
            rig,
            broken,
            objects: false,
            pool: rig.pool(16),
        }
    }

    pub fn pick<T>(&self, broken: T, mended: T) -> T {
        if self.broken { broken } else { mended }
    }

    pub fn at(&self, tile: u64) -> Place {
        Some((self.pool, tile))
    }

    /// A sparse buffer on these pool tiles.
    pub fn bytes<const N: usize>(&self, tiles: [i64; N]) -> vk::Buffer {
        self.buffer(&places(self.pool, tiles))
    }

    /// A colour target on these pool tiles, side by side.
    pub fn target<const N: usize>(&self, tiles: [i64; N]) -> Image {
        self.strip(&places(self.pool, tiles))
    }

    /// An image that is no target.
    pub fn plain<const N: usize>(&self, format: vk::Format, tiles: [i64; N]) -> Image {
        self.mapped(
            texture(format, [N as u32 * SIDE, SIDE, 1]),
            &places(self.pool, tiles),
        )
    }

    pub fn pass<'p>(&self, pass: Pass<'p>) -> Pass<'p> {
        if self.objects {
            self.with_render_pass(pass)
        } else {
            pass
        }
    }

    /// Draws over an area, after a load-op clear or not, and waits.
    pub fn paint(&self, image: &Image, area: Area, clear: Option<u32>) {
        let pass = self.pass(Pass {
            clear,
            ..Pass::on(image, area)
        });
        self.run(|commands| self.draw(commands, &pass, area, 7));
    }

    pub fn fill_bytes(
        &self,
        commands: vk::CommandBuffer,
        buffer: vk::Buffer,
        offset: u64,
        size: u64,
    ) {
        unsafe { self.cmd_fill_buffer(commands, buffer, offset, size, 7) };
    }

    pub fn name(&self, handle: impl vk::Handle, name: &str) {
        let name = CString::new(name).unwrap();
        let info = vk::DebugUtilsObjectNameInfoEXT::default()
            .object_handle(handle)
            .object_name(&name);
        let debug = ash::ext::debug_utils::Device::new(&self.gpu.instance, &self.gpu.device);
        unsafe { debug.set_debug_utils_object_name(&info) }.unwrap();
    }
}

/// What other layers rightly say about some of the broken programs.
const ECHOES: [&str; 5] = [
    "VUID-vkCmdCopyBuffer-pRegions-00117",
    "VUID-vkFreeMemory-memory-00677",
    "VUID-VkImageMemoryBarrier-image-01932",
    "VUID-VkImageViewCreateInfo-image-01020",
    "TILEBIND-emulation-metadata",
];

/// Takes the messages that a broken program has provoked.
pub fn provoked(fixture: &Fixture) -> Vec<Message> {
    let mut messages = fixture.take_messages();
    messages.retain(|message| !ECHOES.contains(&&*message.id));
    messages
}

/// Takes the one message that there must be.
#[track_caller]
pub fn only_message(fixture: &Fixture, id: &str) -> Message {
    use vk::DebugUtilsMessageSeverityFlagsEXT as Severity;
    let mut messages = provoked(fixture);
    let ids: Vec<_> = messages.iter().map(|message| &message.id).collect();
    assert_eq!(ids, [&format!("TILEBIND-{id}")], "{messages:#?}");
    let warns = matches!(id, "copy-duplicate-destination" | "storage-duplicate");
    assert_eq!(
        messages[0].severity,
        if warns {
            Severity::WARNING
        } else {
            Severity::ERROR
        }
    );
    messages.remove(0)
}

/// A test of `program`, with each kind of pass in `objects`.
pub fn pair(
    name: &str,
    id: &'static str,
    (targets, objects): (&[Target], &'static [bool]),
    program: fn(&Twin),
) -> Test {
    Test::new(
        format!("validation::{id}::{name}"),
        targets,
        move |fixture| {
            let rig = Rig::with(fixture, layered(fixture));
            for &objects in objects {
                program(&Twin {
                    objects,
                    ..Twin::new(&rig, false)
                });
                let messages = fixture.take_messages();
                assert!(messages.is_empty(), "the mended twin: {messages:#?}");
                program(&Twin {
                    objects,
                    ..Twin::new(&rig, true)
                });
                only_message(fixture, id);
            }
        },
    )
}

/// Lists pairs under their ids: `pairs![(TARGETS, KINDS OF PASS); "id": a, b; "id": c;]`.
#[macro_export]
macro_rules! pairs {
    ($on:expr; $($id:literal: $($program:ident),+;)+) => {
        vec![$($($crate::twins::pair(stringify!($program), $id, $on, $program)),+),+]
    };
}

/// For programs with no pass.
pub const PLAIN: (&[Target], &[bool]) = (&TARGETS, &[false]);
/// For programs that run with dynamic rendering and with render pass objects.
pub const BOTH_PASSES: (&[Target], &[bool]) = (&TARGETS, &[false, true]);

pub const FIRST: Area = Area {
    level: 0,
    layer: 0,
    origin: [0; 3],
    size: [SIDE, SIDE, 1],
};
pub const SECOND: Area = Area {
    origin: [SIDE, 0, 0],
    ..FIRST
};
pub const TWO: Area = Area {
    size: [2 * SIDE, SIDE, 1],
    ..FIRST
};
pub const LEFT: Area = Area {
    size: [SIDE / 2, SIDE, 1],
    ..FIRST
};
pub const RIGHT: Area = Area {
    origin: [SIDE / 2, 0, 0],
    ..LEFT
};
