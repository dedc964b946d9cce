use tilebind::{MappingFlags, PoolTile, Region, TileRange};
use tilebind_model::binds::Handle;
use tilebind_model::model::{Model, PoolRule, ResourceDesc};
use tilebind_model::tiling;
use tilebind_tests::heap;

use crate::driver::NoHost;

fn add_buffer(model: &mut Model, bytes: u64) -> tilebind::ResourceId {
    let desc = ResourceDesc {
        name: "buffer".into(),
        tiling: tiling::of_buffer(bytes).unwrap().into(),
        handle: Handle::Buffer(Default::default()),
        layout: Default::default(),
        policy: None,
        zeros: None,
        metadata: Vec::new(),
    };
    model.create_resource(desc).unwrap()
}

#[test]
fn bookkeeping_is_under_32_bytes_a_mapped_tile() {
    let model = &mut Model::default();
    let usage = heap::measure(|| {
        let (pool, buffer) = (model.create_pool(), add_buffer(model, 1 << 30));
        model.resize_pool(pool, 16384, |_| Ok(())).unwrap();
        let range = TileRange::Pool {
            first: PoolTile(0),
            count: 16384,
        };
        model
            .update_mappings(
                &mut NoHost,
                PoolRule::One,
                buffer,
                &[Region::All],
                Some(pool),
                &[range],
                MappingFlags::empty(),
            )
            .unwrap();
        model.seal(&mut NoHost).unwrap();
    });
    println!(
        "{} bytes a tile, the pool's share included",
        usage.bytes as f64 / 16384.0
    );
    assert!((16 * 16384..32 * 16384).contains(&usage.bytes));
}

#[test]
fn an_untouched_tebibyte_takes_under_a_mebibyte() {
    let model = &mut Model::default();
    let usage = heap::measure(|| {
        let (buffer, all) = (
            add_buffer(model, 1 << 40),
            TileRange::Null { count: 1 << 24 },
        );
        model
            .update_mappings(
                &mut NoHost,
                PoolRule::One,
                buffer,
                &[Region::All],
                None,
                &[all],
                MappingFlags::empty(),
            )
            .unwrap();
    });
    println!("{} bytes", usage.bytes);
    assert!((1..1 << 20).contains(&usage.bytes));
}
