//! Which data may cross between which mappings.

use ash::vk::{self, Format};
use tilebind_tests::Test;
use tilebind_tests::matrix::SWIFTSHADER;

use crate::pairs;
use crate::rig::*;
use crate::twins::*;

pub fn tests() -> Vec<Test> {
    let mut all = pairs![PLAIN;
        "incompatible-alias": formats_differ, compressed_blocks_have_a_twin, dimensions_differ,
            only_one_is_a_target, a_fill_with_zeros, a_clear_to_zero, zeros_are_judged_tile_by_tile,
            zeros_in_unmapped_staging, zeros_by_way_of_a_dense_buffer, the_tile_is_rewritten_first,
            only_what_is_read_needs_rewriting, a_shader_may_have_rewritten_it,
            data_outlives_its_mapping;
    ];
    all.extend(pairs![(&[SWIFTSHADER], &[false]);
        "incompatible-alias": packed_mips_share_a_solid_colour;
    ]);
    all
}

const OTHER: Format = Format::R16G16_UNORM;

fn formats_differ(t: &Twin) {
    t.write(&t.plain(RGBA, [0]), FIRST, 1);
    t.read(&t.plain(t.pick(OTHER, Format::R32_UINT), [0]), FIRST);
}

fn compressed_blocks_have_a_twin(t: &Twin) {
    let two_tiles = |format, side| {
        let image = t.image(texture(format, [2 * side, side, 1]));
        t.map(&image, Area::all(&image, 0, 0), t.at(0));
        (image, Area::new([side, 0], [side; 2]))
    };
    let (blocks, second) = two_tiles(Format::BC7_UNORM_BLOCK, 256);
    t.write(&blocks, second, 1);
    let (format, side) = t.pick((RGBA, SIDE), (Format::R32G32B32A32_UINT, 64));
    let (raw, second) = two_tiles(format, side);
    t.read(&raw, second);
}

fn dimensions_differ(t: &Twin) {
    t.write(&t.plain(RGBA, [0]), FIRST, 1);
    let volume = t.image(texture(RGBA, [32, 32, 16]));
    t.map(&volume, Area::all(&volume, 0, 0), t.at(t.pick(0, 1)));
    t.read(&volume, Area::all(&volume, 0, 0));
}

fn only_one_is_a_target(t: &Twin) {
    let writer = if t.broken {
        t.target([0])
    } else {
        t.plain(RGBA, [0])
    };
    t.run(|c| t.clear(c, &writer, 0));
    t.read(&t.plain(RGBA, [0]), FIRST);
}

fn a_fill_with_zeros(t: &Twin) {
    let (buffer, image) = (t.bytes([0]), t.plain(RGBA, [0, 0]));
    t.write(&image, FIRST, 1);
    for half in [0, TILE / 2] {
        t.run(|c| unsafe { t.cmd_fill_buffer(c, buffer, half, TILE / 2, t.pick(1, 0)) });
    }
    t.run(|c| t.sample(c, &image, FIRST));
}

fn a_clear_to_zero(t: &Twin) {
    let image = t.plain(OTHER, [0]);
    // The format has no alpha.
    t.run(|c| t.clear(c, &image, t.pick(0xff00_0100, 0xff00_0000)));
    t.read_bytes(t.bytes([0]), 0, TILE);
}

fn zeros_are_judged_tile_by_tile(t: &Twin) {
    let mut texels = vec![0; 2 * TILE as usize];
    texels[TILE as usize + 4 * (SIDE as usize - 1)] = 1;
    let image = t.plain(RGBA, [0, 1]);
    t.run(|c| t.upload(c, &image, TWO, &texels));
    t.read(&t.plain(OTHER, [t.pick(0, 1)]), FIRST);
}

fn zeros_in_unmapped_staging(t: &Twin) {
    let (staging, memory) = (t.buffer_with(TILE, Default::default()), t.pool(2));
    unsafe {
        t.bind_buffer_memory(staging, memory, TILE).unwrap();
        let bytes = t
            .map_memory(memory, TILE, TILE, Default::default())
            .unwrap()
            .cast::<u8>();
        bytes.write_bytes(0, TILE as usize);
        bytes.add(TILE as usize - 1).write(t.pick(1, 0));
        t.unmap_memory(memory);
    }
    let buffer = t.bytes([0]);
    t.run(|c| t.copy_bytes(c, (staging, 0), (buffer, 0), TILE));
    t.read(&t.plain(RGBA, [0]), FIRST);
}

fn zeros_by_way_of_a_dense_buffer(t: &Twin) {
    let (dense, buffer) = (
        t.staging(&vec![t.pick(0, 1); TILE as usize]).raw,
        t.bytes([0]),
    );
    t.run(|c| {
        unsafe { t.cmd_fill_buffer(c, dense, 0, TILE, t.pick(1, 0)) };
        t.barrier(c);
        t.copy_bytes(c, (dense, 0), (buffer, 0), TILE);
    });
    t.read(&t.plain(RGBA, [0]), FIRST);
}

/// An image on a tile that a buffer has written.
fn recycled(t: &Twin) -> Image {
    t.write_bytes(t.bytes([0]), 0, &pattern(1, TILE as usize));
    t.target([0])
}

fn the_tile_is_rewritten_first(t: &Twin) {
    let image = recycled(t);
    t.write(&image, t.pick(LEFT, FIRST), 2);
    t.read(&image, FIRST);
}

fn only_what_is_read_needs_rewriting(t: &Twin) {
    let image = recycled(t);
    t.write(&image, LEFT, 2);
    t.read(&image, t.pick(RIGHT, LEFT));
}

fn a_shader_may_have_rewritten_it(t: &Twin) {
    let image = recycled(t);
    if !t.broken {
        t.run(|c| t.store(c, &image, FIRST, 1));
    }
    t.read(&image, FIRST);
}

fn data_outlives_its_mapping(t: &Twin) {
    let writer = t.plain(t.pick(OTHER, RGBA), [0]);
    t.write(&writer, FIRST, 1);
    t.destroy(writer.raw);
    t.read(&t.plain(RGBA, [0]), FIRST);
}

fn packed_mips_share_a_solid_colour(t: &Twin) {
    let (plain, packed) = (
        t.plain(RGBA, [0]),
        t.image(texture(RGBA, [64, 64, 1]).mip_levels(2)),
    );
    let tail: vk::SparseImageMemoryRequirements = t.requirements(&packed)[0];
    t.map_opaque(
        &packed,
        memory_bind(tail.image_mip_tail_offset, TILE, t.at(0)),
    );
    let texels = t.pick(pattern(1, TILE as usize), solid(0x0102_0304, FIRST));
    t.run(|c| t.upload(c, &plain, FIRST, &texels));
    t.read(&packed, Area::all(&packed, 1, 0));
}
