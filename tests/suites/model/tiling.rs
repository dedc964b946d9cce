use tilebind::{TILE_BYTES, TileIndex};
use tilebind_model::tiling::Tail;
use tilebind_tests::random::Rng;

use crate::driver::Driver;

#[test]
fn tiles_are_numbered_as_the_naive_twin_numbers_them() {
    let (rng, driver) = (&mut Rng(1), &mut Driver::default());
    (0..300).for_each(|_| driver.add_random(rng));
    for resource in &driver.resources {
        let (tiling, twin) = (&resource.tiling, &resource.twin);
        assert_eq!(tiling.tile_count() as usize, twin.tiles.len());
        for (index, &coord) in (0..).map(TileIndex).zip(&twin.tiles) {
            assert_eq!(
                (tiling.coord_of(index), tiling.index_of(coord)),
                (Ok(coord), Ok(index))
            );
        }
        for subresource in 0..=tiling.mips() * tiling.layers() {
            let own = |coord: &_| !twin.is_packed(*coord) && coord.subresource == subresource;
            let expected = twin
                .tiles
                .iter()
                .position(own)
                .zip(twin.tiles.iter().copied().rfind(own));
            let expected = expected.map(|(first, last)| {
                (
                    TileIndex(first as u32),
                    [last.x + 1, last.y + 1, last.z + 1],
                )
            });
            assert_eq!(
                tiling
                    .subresource(subresource)
                    .map(|found| (found.first, found.tiles)),
                expected
            );
        }
    }
}

#[test]
fn packed_mips_are_reported_for_each_layer() {
    let driver = &mut Driver::default();
    let tail = |first_mip, tiles: u64, stride| {
        Some(Tail {
            first_mip,
            bytes: tiles * TILE_BYTES,
            offset: 0,
            stride,
        })
    };
    driver.add_image([512, 512, 1], 10, 3, tail(3, 1, Some(1 << 24)));
    driver.add_image([512, 512, 1], 10, 3, tail(3, 4, None));
    driver.add_image([64, 64, 1], 7, 1, tail(0, 1, None));
    driver.add_image([512, 512, 1], 3, 1, tail(3, 1, None));
    driver.add_image([512, 512, 1], 4, 1, tail(3, 0, None));
    let reports: Vec<_> = driver
        .resources
        .iter()
        .map(|resource| &resource.tiling)
        .map(|tiling| {
            let packed = tiling.packed_mips().map(|packed| {
                (
                    packed.mips,
                    packed.tiles,
                    packed.first.0,
                    packed.shared_by_layers,
                )
            });
            (tiling.tile_count(), tiling.tile_shape(), packed)
        })
        .collect();
    assert_eq!(
        reports,
        [
            (66, [128, 128, 1], Some((7, 1, 21, false))),
            (69, [128, 128, 1], Some((7, 2, 21, true))),
            (1, [0, 0, 0], Some((7, 1, 0, false))),
            (21, [128, 128, 1], None),
            (22, [128, 128, 1], None),
        ]
    );
}
