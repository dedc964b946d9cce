//! Getting data in and out, and judging it.

use ash::vk::{self, Format};

use super::{GENERAL, Image, Rig, SIDE};

/// A box of texels in one subresource.
#[derive(Clone, Copy, Debug, Default)]
pub struct Area {
    pub level: u32,
    pub layer: u32,
    pub origin: [u32; 3],
    pub size: [u32; 3],
}

impl Area {
    pub fn new([x, y]: [u32; 2], [width, height]: [u32; 2]) -> Self {
        Self {
            origin: [x, y, 0],
            size: [width, height, 1],
            ..Self::default()
        }
    }

    /// One tile of a 32-bit image.
    pub fn tile(x: u32, y: u32) -> Self {
        Self::new([x * SIDE, y * SIDE], [SIDE; 2])
    }

    /// All of a subresource.
    pub fn all(image: &Image, level: u32, layer: u32) -> Self {
        let vk::Extent3D {
            width,
            height,
            depth,
        } = image.info.extent;
        Self {
            level,
            layer,
            origin: [0; 3],
            size: [width, height, depth].map(|side| (side >> level).max(1)),
        }
    }

    pub fn of(self, level: u32, layer: u32) -> Self {
        Self {
            level,
            layer,
            ..self
        }
    }

    pub fn offset(&self) -> vk::Offset3D {
        let [x, y, z] = self.origin.map(|n| n as i32);
        vk::Offset3D { x, y, z }
    }

    pub fn extent(&self) -> vk::Extent3D {
        let [width, height, depth] = self.size;
        vk::Extent3D {
            width,
            height,
            depth,
        }
    }

    pub fn rectangle(&self) -> vk::Rect2D {
        vk::Rect2D {
            offset: vk::Offset2D {
                x: self.offset().x,
                y: self.offset().y,
            },
            extent: vk::Extent2D {
                width: self.size[0],
                height: self.size[1],
            },
        }
    }

    pub fn layers(&self, image: &Image) -> vk::ImageSubresourceLayers {
        vk::ImageSubresourceLayers {
            aspect_mask: image.aspect(),
            mip_level: self.level,
            base_array_layer: self.layer,
            layer_count: 1,
        }
    }

    pub fn copy(&self, image: &Image) -> vk::BufferImageCopy {
        vk::BufferImageCopy::default()
            .image_subresource(self.layers(image))
            .image_offset(self.offset())
            .image_extent(self.extent())
    }

    /// Its size in a buffer.
    pub fn bytes(&self, image: &Image) -> usize {
        let (bytes, side) = match image.info.format {
            Format::R8_UNORM => (1, 1),
            Format::R16_UINT | Format::D16_UNORM => (2, 1),
            Format::R32G32_UINT => (8, 1),
            Format::R32G32B32A32_UINT => (16, 1),
            Format::BC1_RGBA_UNORM_BLOCK => (8, 4),
            Format::BC7_UNORM_BLOCK => (16, 4),
            _ => (4, 1),
        };
        (self.size[0].div_ceil(side) * self.size[1].div_ceil(side) * self.size[2] * bytes) as usize
    }
}

/// Bytes that depend on `seed` and on their place. None is 0, and no word is a NaN or above 1.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x2545_f491_4f6c_dd1d) ^ 0x9e37_79b9;
    let mut bytes = Vec::with_capacity(len + 4);
    while bytes.len() < len {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        bytes.extend(((state >> 32) as u32 & 0x3eff_ffff | 0x1001_0101).to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

/// One word over all of an area.
pub fn solid(word: u32, area: Area) -> Vec<u8> {
    word.to_le_bytes()
        .repeat(area.size.iter().product::<u32>() as usize)
}

pub fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|word| u32::from_le_bytes(*word))
        .collect()
}

/// As `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len());
    if found != expected {
        let wrong = || (0..found.len()).filter(|&index| found[index] != expected[index]);
        let first = wrong().next().unwrap();
        panic!(
            "{} of {} bytes differ; byte {first} is {:#x}, not {:#x}",
            wrong().count(),
            found.len(),
            found[first],
            expected[first]
        );
    }
}

/// A dense buffer that the host can read for as long as its rig lives.
#[derive(Clone, Copy)]
pub struct Staging {
    pub raw: vk::Buffer,
    pointer: *const u8,
    len: usize,
}

impl Staging {
    pub fn get(&self) -> Vec<u8> {
        unsafe { std::slice::from_raw_parts(self.pointer, self.len) }.to_vec()
    }
}

impl Rig {
    pub fn staging(&self, bytes: &[u8]) -> Staging {
        let raw = self.buffer_with(bytes.len() as u64, Default::default());
        unsafe {
            let memory = self.memory(self.get_buffer_memory_requirements(raw).size);
            self.bind_buffer_memory(raw, memory, 0).unwrap();
            let pointer = self
                .map_memory(memory, 0, vk::WHOLE_SIZE, Default::default())
                .unwrap()
                .cast::<u8>();
            pointer.copy_from(bytes.as_ptr(), bytes.len());
            Staging {
                raw,
                pointer,
                len: bytes.len(),
            }
        }
    }

    /// A buffer for results, whose first contents pass for none.
    pub fn results(&self, len: usize) -> Staging {
        self.staging(&vec![0xee; len])
    }

    pub fn upload(&self, commands: vk::CommandBuffer, image: &Image, area: Area, bytes: &[u8]) {
        assert_eq!(bytes.len(), area.bytes(image));
        unsafe {
            self.cmd_copy_buffer_to_image(
                commands,
                self.staging(bytes).raw,
                image.raw,
                GENERAL,
                &[area.copy(image)],
            )
        };
    }

    pub fn download(&self, commands: vk::CommandBuffer, image: &Image, area: Area) -> Staging {
        let results = self.results(area.bytes(image));
        unsafe {
            self.cmd_copy_image_to_buffer(
                commands,
                image.raw,
                GENERAL,
                results.raw,
                &[area.copy(image)],
            )
        };
        results
    }

    /// Writes a pattern, and returns it.
    pub fn write(&self, image: &Image, area: Area, seed: u64) -> Vec<u8> {
        let bytes = pattern(seed, area.bytes(image));
        self.run(|commands| self.upload(commands, image, area, &bytes));
        bytes
    }

    pub fn read(&self, image: &Image, area: Area) -> Vec<u8> {
        self.run(|commands| self.download(commands, image, area))
            .get()
    }

    pub fn copy(
        &self,
        commands: vk::CommandBuffer,
        (source, from): (&Image, Area),
        (target, to): (&Image, Area),
    ) {
        let region = vk::ImageCopy {
            src_subresource: from.layers(source),
            src_offset: from.offset(),
            dst_subresource: to.layers(target),
            dst_offset: to.offset(),
            extent: from.extent(),
        };
        unsafe {
            self.cmd_copy_image(
                commands,
                source.raw,
                GENERAL,
                target.raw,
                GENERAL,
                &[region],
            )
        };
    }

    pub fn clear(&self, commands: vk::CommandBuffer, image: &Image, word: u32) {
        unsafe {
            self.cmd_clear_color_image(
                commands,
                image.raw,
                GENERAL,
                &clear_value(image, word).color,
                &[image.range()],
            )
        };
    }

    pub fn copy_bytes(
        &self,
        commands: vk::CommandBuffer,
        source: (vk::Buffer, u64),
        target: (vk::Buffer, u64),
        size: u64,
    ) {
        let region = vk::BufferCopy {
            src_offset: source.1,
            dst_offset: target.1,
            size,
        };
        unsafe { self.cmd_copy_buffer(commands, source.0, target.0, &[region]) };
    }

    pub fn download_bytes(
        &self,
        commands: vk::CommandBuffer,
        buffer: vk::Buffer,
        offset: u64,
        size: u64,
    ) -> Staging {
        let results = self.results(size as usize);
        self.copy_bytes(commands, (buffer, offset), (results.raw, 0), size);
        results
    }

    pub fn write_bytes(&self, buffer: vk::Buffer, offset: u64, bytes: &[u8]) {
        self.run(|commands| {
            self.copy_bytes(
                commands,
                (self.staging(bytes).raw, 0),
                (buffer, offset),
                bytes.len() as u64,
            )
        });
    }

    pub fn read_bytes(&self, buffer: vk::Buffer, offset: u64, size: u64) -> Vec<u8> {
        self.run(|commands| self.download_bytes(commands, buffer, offset, size))
            .get()
    }
}

/// The value that clears an image's texels to `word`.
pub fn clear_value(image: &Image, word: u32) -> vk::ClearValue {
    if image.aspect() == vk::ImageAspectFlags::DEPTH {
        return vk::ClearValue {
            depth_stencil: vk::ClearDepthStencilValue {
                depth: f32::from_bits(word),
                stencil: 0,
            },
        };
    }
    vk::ClearValue {
        color: vk::ClearColorValue {
            float32: word.to_le_bytes().map(|byte| f32::from(byte) / 255.0),
        },
    }
}
