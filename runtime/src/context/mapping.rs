//! The calls that change mappings.

use tilebind_model::d3d11::MappingArrays;
use tilebind_model::error::Result;
use tilebind_model::ids::TileCoord;
use tilebind_model::model::PoolRule;
use tilebind_model::region::{MappingFlags, Region, TileRange};

use super::Context;
use crate::pool::TilePool;
use crate::resource::Resource;
use crate::shared::State;

/// A mapping call's regions and ranges, in either form.
#[derive(Clone, Copy)]
pub(crate) enum Tiles<'a> {
    Typed(&'a [Region], &'a [TileRange]),
    Arrays(&'a MappingArrays<'a>),
}

impl Context {
    /// `UpdateTileMappings`: walks the tiles of `regions` and those of `ranges` side by side, and maps
    /// each of the first to the second. Both must have the same number of tiles. Where regions
    /// overlap, the later one wins.
    ///
    /// A resource maps one pool at a time: naming another `pool` first unmaps all its tiles. `None`
    /// will do if every range is `Null` or `Skip`.
    pub fn update_tile_mappings(
        &self,
        resource: &Resource,
        regions: &[Region],
        pool: Option<&TilePool>,
        ranges: &[TileRange],
        flags: MappingFlags,
    ) -> Result<()> {
        self.map(
            PoolRule::One,
            resource,
            Tiles::Typed(regions, ranges),
            pool,
            flags,
        )
    }

    /// As [`update_tile_mappings`](Self::update_tile_mappings), from Direct3D's parallel arrays.
    pub fn update_tile_mappings_from_arrays(
        &self,
        resource: &Resource,
        pool: Option<&TilePool>,
        arrays: &MappingArrays<'_>,
        flags: MappingFlags,
    ) -> Result<()> {
        self.map(PoolRule::One, resource, Tiles::Arrays(arrays), pool, flags)
    }

    /// `CopyTileMappings`: gives the region of `dest` that starts at `dest_start`, and is shaped like
    /// `source_region`, the mappings of the latter. Overlap acts as if through a temporary.
    ///
    /// If `source` maps another pool than `dest`, all of `dest` is unmapped first.
    pub fn copy_tile_mappings(
        &self,
        dest: &Resource,
        dest_start: TileCoord,
        source: &Resource,
        source_region: Region,
        flags: MappingFlags,
    ) -> Result<()> {
        self.copy_map(
            PoolRule::One,
            (dest, dest_start),
            (source, source_region),
            flags,
        )
    }

    pub(crate) fn map(
        &self,
        rule: PoolRule,
        resource: &Resource,
        tiles: Tiles<'_>,
        pool: Option<&TilePool>,
        flags: MappingFlags,
    ) -> Result<()> {
        let _span =
            tracing::trace_span!("update_tile_mappings", resource = resource.name()).entered();
        let id = self.id("resource", resource)?;
        let pool = pool.map(|pool| pool.id_in(&self.shared)).transpose()?;
        let State {
            model,
            objects,
            decoded,
            ..
        } = &mut *self.shared.state()?;
        let (regions, ranges) = match tiles {
            Tiles::Typed(regions, ranges) => (regions, ranges),
            Tiles::Arrays(arrays) => {
                decoded.decode(resource.tiling(), arrays)?;
                (&decoded.regions[..], &decoded.ranges[..])
            }
        };
        model.update_mappings(objects, rule, id, regions, pool, ranges, flags)
    }

    pub(crate) fn copy_map(
        &self,
        rule: PoolRule,
        dest: (&Resource, TileCoord),
        source: (&Resource, Region),
        flags: MappingFlags,
    ) -> Result<()> {
        let _span = tracing::trace_span!(
            "copy_tile_mappings",
            dest = dest.0.name(),
            source = source.0.name()
        )
        .entered();
        let ids = (self.id("dest", dest.0)?, self.id("source", source.0)?);
        let State { model, objects, .. } = &mut *self.shared.state()?;
        model.copy_mappings(objects, rule, ids.0, dest.1, ids.1, source.1, flags)
    }
}
