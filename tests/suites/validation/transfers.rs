//! Duplicates within one copy or one dispatch.

use ash::vk;
use tilebind_tests::Test;

use crate::rig::*;
use crate::twins::*;
use crate::{pairs, shader};

pub fn tests() -> Vec<Test> {
    pairs![PLAIN;
        "copy-hidden-overlap": buffers_overlap_by_one_byte, images_overlap_by_one_texel,
            two_tiles_of_one_buffer;
        "copy-duplicate-destination": a_copy_but_not_a_fill, an_upload_to_both_halves;
        "storage-duplicate": a_buffer_that_is_not_read_only, a_storage_image, two_views_of_one_dispatch;
    ]
}

const HALF: u64 = TILE / 2;

fn buffers_overlap_by_one_byte(t: &Twin) {
    let (a, b) = (t.bytes([0]), t.bytes([0]));
    t.run(|c| t.copy_bytes(c, (a, 0), (b, t.pick(HALF - 1, HALF)), HALF));
}

fn images_overlap_by_one_texel(t: &Twin) {
    let (a, b) = (t.plain(RGBA, [0]), t.plain(RGBA, [1, 0]));
    let to = Area::new([SIDE + t.pick(63, 64), 0], [64, SIDE]);
    t.run(|c| t.copy(c, (&a, LEFT), (&b, to)));
}

fn two_tiles_of_one_buffer(t: &Twin) {
    let buffer = t.bytes([0, 0, 1]);
    t.run(|c| t.copy_bytes(c, (buffer, 0), (buffer, t.pick(TILE, 2 * TILE)), TILE));
}

fn a_copy_but_not_a_fill(t: &Twin) {
    let buffer = t.bytes([0, 0]);
    t.run(|c| t.fill_bytes(c, buffer, 0, vk::WHOLE_SIZE));
    t.write_bytes(buffer, HALF, &pattern(1, t.pick(TILE + 1, TILE) as usize));
}

fn an_upload_to_both_halves(t: &Twin) {
    t.write(
        &t.plain(RGBA, [0, 0]),
        Area::new([64, 0], [t.pick(SIDE + 1, SIDE), SIDE]),
        1,
    );
}

fn copy_words(t: &Twin, source: vk::Buffer, target: vk::Buffer) {
    let bindings = Bindings {
        source,
        target,
        ..Bindings::default()
    };
    t.run(|c| t.dispatch(c, shader!("words.comp"), bindings, Push::default(), [1, 1]));
}

fn a_buffer_that_is_not_read_only(t: &Twin) {
    let (duplicates, other) = (t.bytes([0, 0]), t.bytes([1]));
    copy_words(t, t.pick(other, duplicates), t.pick(duplicates, other));
}

fn a_storage_image(t: &Twin) {
    let image = t.target([0, t.pick(0, 1)]);
    t.run(|c| t.store(c, &image, FIRST, 1));
}

fn two_views_of_one_dispatch(t: &Twin) {
    copy_words(t, t.bytes([0]), t.bytes([t.pick(0, 1)]));
}
