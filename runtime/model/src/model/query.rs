//! Looking into the page table.

use super::Model;
use crate::access::Access;
use crate::error::{Argument, Result, at_most, require};
use crate::ids::{Mapping, PoolId, PoolTile, ResourceId, ResourceTile, TileCoord};
use crate::table::{Flag, Place};
use crate::texels::Area;

impl Model {
    /// Where a tile points; `None` for NULL.
    pub fn mapping(&self, id: ResourceId, coord: TileCoord) -> Result<Option<Mapping>> {
        let resource = self.resource("resource", id)?;
        let slot = self.slot(resource, resource.tiling.index_of(coord)?.0);
        Ok((!slot.is_null()).then(|| self.pools.mapping(slot)))
    }

    /// The resource tiles that map a pool tile, by resource and then by index. After a shrink,
    /// that may be a tile past the pool's end.
    pub fn users(&self, pool: PoolId, tile: PoolTile) -> Result<Vec<ResourceTile>> {
        let tiles = self.pools.tiles(pool)?;
        let slot = self.pools.locate(pool, tile.0);
        let nodes = slot
            .into_iter()
            .flat_map(|(slot, _)| self.table.users(self.pools[slot].head));
        let places = nodes.map(|node| self.table.place(node));
        let mut places: Vec<Place> = places
            .filter(|place| !self.resources[place.resource.0].dropped)
            .collect();
        if places.is_empty() {
            require(tiles > 0, Argument::new("tile"), "lies in an empty pool")?;
            at_most(Argument::new("tile"), tile.0, tiles - 1)?;
        }
        places.sort_unstable_by_key(|place| (place.resource, place.tile));
        Ok(places.into_iter().map(|place| self.named(place)).collect())
    }

    /// The stale tiles that `area` touches, in index order.
    pub fn stale_tiles(&self, id: ResourceId, area: Area) -> Result<Vec<TileCoord>> {
        let tiling = &self.resource("image", id)?.tiling;
        let mut touches = Vec::new();
        tiling.parts(Argument::new("area"), area, |part| {
            self.touch(&mut touches, id, part, &[Flag::Stale], Access::ANY)
        })?;
        touches.retain(|touch| !self.table.has(touch.node, Flag::Keep));
        touches.sort_unstable_by_key(|touch| touch.place.tile);
        touches.dedup_by_key(|touch| touch.place.tile);
        Ok(touches
            .iter()
            .map(|touch| tiling.coord(touch.place.tile))
            .collect())
    }

    /// The number of resource tiles that are mapped.
    pub fn mapped_tiles(&self) -> u64 {
        self.table.mapped_tiles
    }
}
