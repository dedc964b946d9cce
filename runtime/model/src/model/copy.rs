//! The calls that move data: their checks, and the copies that they stand for.

use std::sync::Arc;

use super::transfer::Side;
use super::{Host, Model};
use crate::TILE_BYTES;
use crate::commands::{Bytes, Linear};
use crate::error::{Argument, Result, aligned, at_most, equal, require};
use crate::ids::ResourceId;
use crate::limits::MAX_COPY_TILES;
use crate::region::{Region, Runs};
use crate::rules::Contents;
use crate::texels::TexelBox;
use crate::tiling::Tiling;

/// Which way a copy between a buffer and a tiled resource goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the buffer into the tiled resource.
    ToResource,
    /// From the tiled resource into the buffer.
    ToBuffer,
}

/// The plain buffer of such a copy.
#[derive(Clone, Copy, Debug)]
pub struct BufferSide<'a> {
    /// Where the data starts.
    pub start: Bytes,
    /// How many bytes there are from there on.
    pub size: u64,
    /// Which way the copy goes.
    pub direction: Direction,
    /// Whether other calls may use the same bytes, as they may in a caller's buffer.
    pub shared: bool,
    /// The bytes of an upload, if the host has them. They show what the tiles come to hold.
    pub data: Option<&'a [u8]>,
}

impl BufferSide<'_> {
    fn check(&self, tiling: &Tiling, bytes: u64) -> Result<()> {
        let argument = Argument::new("buffer");
        tiling.require_single_sampled("this copy")?;
        aligned(
            argument.dot("offset"),
            self.start.offset,
            tiling.info.block_bytes.into(),
        )?;
        at_most(argument.dot("offset"), self.start.offset, u64::MAX - bytes)?;
        equal(argument.dot("size"), self.size.min(bytes), bytes)
    }

    /// Source and destination.
    fn sides(&self, tiled: Side, linear: Linear) -> (Side, Side) {
        match self.direction {
            Direction::ToResource => (Side::Linear(linear), tiled),
            Direction::ToBuffer => (tiled, Side::Linear(linear)),
        }
    }

    fn contents(&self, tiling: &Tiling, offset: u64, size: u64) -> Contents {
        let bytes = self
            .data
            .and_then(|data| data.get(offset as usize..(offset + size) as usize));
        bytes.map_or(Contents::Any, |bytes| {
            Contents::of(bytes, tiling.info.block_bytes as usize)
        })
    }

    fn used(&self, bytes: u64) -> Option<crate::hazards::BufferUse> {
        let Bytes { buffer, offset } = self.start;
        self.shared.then_some((
            buffer,
            offset..offset + bytes,
            self.direction == Direction::ToBuffer,
        ))
    }
}

fn tile_runs(tiling: &Tiling, region: Region) -> Result<Runs> {
    let argument = Argument::new("region");
    let runs = tiling.runs(argument, region)?;
    at_most(argument.dot("tiles"), runs.tile_count(), MAX_COPY_TILES)?;
    require(
        tiling.tail.is_none()
            || runs
                .tiles()
                .all(|tile| tiling.place_in_tail(tile).is_none()),
        argument,
        "holds packed mips, which have no tile layout: copy their texels instead",
    )?;
    Ok(runs)
}

fn check_texels(tiling: &Tiling, name: &'static str, texels: TexelBox) -> Result<()> {
    let argument = Argument::new(name);
    tiling.check_blocks(argument, texels)?;
    at_most(
        argument.dot("tiles"),
        tiling.box_runs(texels).tile_count(),
        MAX_COPY_TILES,
    )
}

impl Model {
    /// The size of `region` in a buffer, if its tiles can be copied.
    pub fn tile_bytes(tiling: &Tiling, region: Region) -> Result<u64> {
        Ok(u64::from(tile_runs(tiling, region)?.tile_count()) * TILE_BYTES)
    }

    /// The size of `texels` in a buffer with no gaps, if they can be copied.
    pub fn texel_bytes(tiling: &Tiling, texels: TexelBox) -> Result<u64> {
        check_texels(tiling, "texels", texels)?;
        tiling.bytes_in(texels)
    }

    /// `CopyTiles`: each tile is 64 KiB of the buffer, in rows as long as a whole tile's.
    pub fn copy_tiles(
        &mut self,
        host: &mut dyn Host,
        id: ResourceId,
        region: Region,
        buffer: BufferSide<'_>,
    ) -> Result<()> {
        let tiling = Arc::clone(&self.resource("resource", id)?.tiling);
        let runs = tile_runs(&tiling, region)?;
        let bytes = u64::from(runs.tile_count()) * TILE_BYTES;
        buffer.check(&tiling, bytes)?;
        let linear = Linear::tight(buffer.start, &tiling, tiling.shape.map(u64::from));
        self.with_work(|model, work| {
            for (tile, offset) in runs.tiles().zip((0..).map(|index: u64| index * TILE_BYTES)) {
                let texels = tiling.tile_box(tile);
                let (from, to) =
                    buffer.sides(Side::Tiled(id, texels), linear.moved([offset, 0, 0]));
                model.cut(work, &tiling, from, to, texels.extent, || {
                    buffer.contents(&tiling, offset, TILE_BYTES)
                })?;
            }
            model.transfer(host, work, &tiling, buffer.used(bytes))
        })
    }

    /// Copies between a box of texels and a buffer that holds them with no gaps.
    pub fn copy_texels(
        &mut self,
        host: &mut dyn Host,
        id: ResourceId,
        texels: TexelBox,
        buffer: BufferSide<'_>,
    ) -> Result<()> {
        let tiling = Arc::clone(&self.resource("resource", id)?.tiling);
        let bytes = Self::texel_bytes(&tiling, texels)?;
        buffer.check(&tiling, bytes)?;
        let (from, to) = buffer.sides(
            Side::Tiled(id, texels),
            Linear::tight(buffer.start, &tiling, texels.extent),
        );
        let contents = buffer.contents(&tiling, 0, bytes);
        self.with_work(|model, work| {
            model.cut(work, &tiling, from, to, texels.extent, || contents)?;
            model.transfer(host, work, &tiling, buffer.used(bytes))
        })
    }

    /// Copies a box of texels to one of the same extent, as if through a temporary.
    pub fn copy_region(
        &mut self,
        host: &mut dyn Host,
        dest: ResourceId,
        to: TexelBox,
        source: ResourceId,
        from: TexelBox,
    ) -> Result<()> {
        let tiling = self.copy_pair(dest, source)?;
        check_texels(&self.resources[source.0].tiling, "source_box", from)?;
        check_texels(&tiling, "dest_box", to)?;
        for (axis, field) in ["extent[0]", "extent[1]", "extent[2]"]
            .into_iter()
            .enumerate()
        {
            equal(
                Argument::new("dest_box").dot(field),
                to.extent[axis],
                from.extent[axis],
            )?;
        }
        self.with_work(|model, work| {
            model.cut(
                work,
                &tiling,
                Side::Tiled(source, from),
                Side::Tiled(dest, to),
                to.extent,
                Contents::default,
            )?;
            model.transfer(host, work, &tiling, None)
        })
    }

    /// Copies every subresource, as if through a temporary.
    pub fn copy_resource(
        &mut self,
        host: &mut dyn Host,
        dest: ResourceId,
        source: ResourceId,
    ) -> Result<()> {
        let tiling = self.copy_pair(dest, source)?;
        let size = |tiling: &Tiling| (tiling.extent, tiling.mips, tiling.layers);
        let argument = Argument::new("dest");
        require(
            size(&tiling) == size(&self.resources[source.0].tiling),
            argument,
            "differs from the source in extent, mips or layers",
        )?;
        at_most(argument.dot("tiles"), tiling.tile_count(), MAX_COPY_TILES)?;
        self.with_work(|model, work| {
            for texels in
                (0..tiling.mips * tiling.layers).map(|subresource| tiling.whole(subresource))
            {
                model.cut(
                    work,
                    &tiling,
                    Side::Tiled(source, texels),
                    Side::Tiled(dest, texels),
                    texels.extent,
                    Contents::default,
                )?;
            }
            model.transfer(host, work, &tiling, None)
        })
    }

    /// Checks that texels can go from `source` to `dest`, and gives the latter's tiling.
    fn copy_pair(&self, dest: ResourceId, source: ResourceId) -> Result<Arc<Tiling>> {
        let (to, from) = (
            &self.resource("dest", dest)?.tiling,
            &self.resource("source", source)?.tiling,
        );
        let kind = |tiling: &Tiling| {
            (
                tiling.dimension,
                tiling.samples,
                tiling.info.block_bytes,
                tiling.info.block_side,
                tiling.info.aspect,
            )
        };
        let colour = to.info.aspect != ash::vk::ImageAspectFlags::DEPTH;
        require(
            kind(to) == kind(from) && (colour || to.format == from.format),
            Argument::new("dest"),
            "differs from the source in dimension, samples, texel size, compression or depth format",
        )?;
        Ok(Arc::clone(to))
    }
}
