//! The calls that move data.

use std::sync::Arc;

use ash::vk;
use tilebind_model::TILE_BYTES;
use tilebind_model::commands::Bytes;
use tilebind_model::error::{Argument, Error, Result, at_most, equal, require};
use tilebind_model::limits::MAX_COPY_TILES;
use tilebind_model::model::{BufferSide, Direction, Model};
use tilebind_model::region::Region;
use tilebind_model::rules::Contents;
use tilebind_model::texels::TexelBox;

use super::Context;
use crate::resource::Resource;
use crate::shared::State;
use crate::staging::{Piece, Upload};

/// A part of one of the renderer's own, untiled buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferSlice {
    /// The buffer.
    pub buffer: vk::Buffer,
    /// Where the part starts. It must be a multiple of the resource's texel or block size.
    pub offset: u64,
    /// Its size. It must be at least that of the data.
    pub size: u64,
}

/// The tiled side of a copy to or from a buffer.
#[derive(Clone, Copy)]
enum Part {
    Tiles(Region),
    Texels(TexelBox),
}

impl Part {
    fn bytes(self, resource: &Resource) -> Result<u64> {
        match self {
            Self::Tiles(region) => Model::tile_bytes(resource.tiling(), region),
            Self::Texels(texels) => Model::texel_bytes(resource.tiling(), texels),
        }
    }
}

/// # Copies
///
/// In all of these a NULL tile reads zero and drops writes, on every driver. Where the destination
/// holds duplicates, the last tile in x, y, z order wins.
///
/// *Tiles* lie in a buffer one after another, 64 KiB each, in rows as long as a whole tile's, also at
/// the resource's edge. Packed mips have no such layout. *Texels* lie row after row with no gaps,
/// and can be those of any mip.
impl Context {
    /// `UpdateTiles`: writes `data`, which is 64 KiB for each tile of `region`.
    pub fn update_tiles(&self, resource: &Resource, region: Region, data: &[u8]) -> Result<()> {
        self.update(resource, Part::Tiles(region), data)
    }

    /// `UpdateSubresource`: writes `data` to a box of texels.
    pub fn update_texels(&self, resource: &Resource, texels: TexelBox, data: &[u8]) -> Result<()> {
        self.update(resource, Part::Texels(texels), data)
    }

    /// Gives `size` bytes of staging memory to fill, which saves the copy that the `update_` calls make.
    pub fn stage(&self, size: u64) -> Result<Upload> {
        at_most(
            Argument::new("size"),
            size,
            u64::from(MAX_COPY_TILES) * TILE_BYTES,
        )?;
        let vulkan = Arc::clone(&self.shared.vulkan);
        Ok(Upload {
            piece: self.shared.state()?.objects.uploads.take(&vulkan, size)?,
            vulkan,
        })
    }

    /// As [`update_tiles`](Self::update_tiles), from staging memory. A success leaves `upload` empty.
    pub fn update_tiles_staged(
        &self,
        resource: &Resource,
        region: Region,
        upload: &mut Upload,
    ) -> Result<()> {
        self.update_staged(resource, Part::Tiles(region), upload, None)
    }

    /// As [`update_texels`](Self::update_texels), from staging memory. A success leaves `upload` empty.
    pub fn update_texels_staged(
        &self,
        resource: &Resource,
        texels: TexelBox,
        upload: &mut Upload,
    ) -> Result<()> {
        self.update_staged(resource, Part::Texels(texels), upload, None)
    }

    /// Reads tiles back to the host. It flushes and waits, so it is for tools and tests. The bytes of
    /// an edge tile that lie outside the resource are zero.
    pub fn read_tiles(&self, resource: &Resource, region: Region) -> Result<Vec<u8>> {
        self.read(resource, Part::Tiles(region))
    }

    /// Reads texels back to the host. It flushes and waits, so it is for tools and tests.
    pub fn read_texels(&self, resource: &Resource, texels: TexelBox) -> Result<Vec<u8>> {
        self.read(resource, Part::Texels(texels))
    }

    /// `CopyTiles`, from a buffer into tiles.
    ///
    /// # Safety
    /// `source` must lie inside an untiled buffer of this device that has `TRANSFER_SRC` usage, is
    /// usable on the graphics queue, and lives until the next flush is done.
    pub unsafe fn copy_buffer_to_tiles(
        &self,
        dest: &Resource,
        region: Region,
        source: BufferSlice,
    ) -> Result<()> {
        self.copy_slice(dest, Part::Tiles(region), source, Direction::ToResource)
    }

    /// `CopyTiles`, from tiles into a buffer. The host can read it once the next flush is done.
    ///
    /// # Safety
    /// As for [`copy_buffer_to_tiles`](Self::copy_buffer_to_tiles), with `TRANSFER_DST` usage.
    pub unsafe fn copy_tiles_to_buffer(
        &self,
        dest: BufferSlice,
        source: &Resource,
        region: Region,
    ) -> Result<()> {
        self.copy_slice(source, Part::Tiles(region), dest, Direction::ToBuffer)
    }

    /// Copies from a buffer into a box of texels.
    ///
    /// # Safety
    /// As for [`copy_buffer_to_tiles`](Self::copy_buffer_to_tiles).
    pub unsafe fn copy_buffer_to_texels(
        &self,
        dest: &Resource,
        texels: TexelBox,
        source: BufferSlice,
    ) -> Result<()> {
        self.copy_slice(dest, Part::Texels(texels), source, Direction::ToResource)
    }

    /// Copies a box of texels into a buffer.
    ///
    /// # Safety
    /// As for [`copy_tiles_to_buffer`](Self::copy_tiles_to_buffer).
    pub unsafe fn copy_texels_to_buffer(
        &self,
        dest: BufferSlice,
        source: &Resource,
        texels: TexelBox,
    ) -> Result<()> {
        self.copy_slice(source, Part::Texels(texels), dest, Direction::ToBuffer)
    }

    /// `CopySubresourceRegion`, between boxes of one extent in resources of one kind and texel size.
    ///
    /// It acts as if through a temporary, also when only shared mappings make the boxes overlap.
    pub fn copy_region(
        &self,
        dest: &Resource,
        dest_box: TexelBox,
        source: &Resource,
        source_box: TexelBox,
    ) -> Result<()> {
        let _span = tracing::trace_span!("copy_region", dest = dest.name(), source = source.name())
            .entered();
        let (dest, source) = (self.id("dest", dest)?, self.id("source", source)?);
        let State { model, objects, .. } = &mut *self.shared.state()?;
        model.copy_region(objects, dest, dest_box, source, source_box)
    }

    /// `CopyResource`: as [`copy_region`](Self::copy_region), for every subresource at once.
    pub fn copy_resource(&self, dest: &Resource, source: &Resource) -> Result<()> {
        let _span =
            tracing::trace_span!("copy_resource", dest = dest.name(), source = source.name())
                .entered();
        let (dest, source) = (self.id("dest", dest)?, self.id("source", source)?);
        let State { model, objects, .. } = &mut *self.shared.state()?;
        model.copy_resource(objects, dest, source)
    }

    /// Says what the mapped tiles of `region` hold, as written through `resource`, so that mappings
    /// of other formats may share them. The runtime sees this for itself only in the data given to
    /// [`update_tiles`](Self::update_tiles) and [`update_texels`](Self::update_texels).
    pub fn declare_contents(
        &self,
        resource: &Resource,
        region: Region,
        contents: Contents,
    ) -> Result<()> {
        let id = self.id("resource", resource)?;
        self.shared
            .state()?
            .model
            .declare_contents(id, region, contents)
    }

    fn update(&self, resource: &Resource, part: Part, data: &[u8]) -> Result<()> {
        equal(
            Argument::new("data").dot("len"),
            data.len() as u64,
            part.bytes(resource)?,
        )?;
        let mut upload = self.stage(data.len() as u64)?;
        upload.copy_from_slice(data);
        self.update_staged(resource, part, &mut upload, Some(data))
    }

    fn update_staged(
        &self,
        resource: &Resource,
        part: Part,
        upload: &mut Upload,
        data: Option<&[u8]>,
    ) -> Result<()> {
        let argument = Argument::new("upload");
        require(
            Arc::ptr_eq(&upload.vulkan, &self.shared.vulkan),
            argument,
            "belongs to another device",
        )?;
        equal(
            argument.dot("len"),
            upload.piece.size,
            part.bytes(resource)?,
        )?;
        self.copy_piece(resource, part, &upload.piece, Direction::ToResource, data)?;
        // The bytes are now the GPU's to read.
        upload.piece.size = 0;
        Ok(())
    }

    fn read(&self, resource: &Resource, part: Part) -> Result<Vec<u8>> {
        let size = part.bytes(resource)?;
        let mut piece = self
            .shared
            .state()?
            .objects
            .read_backs
            .take(&self.shared.vulkan, size)?;
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(piece.bytes().len())
            .map_err(|_| Error::OutOfMemory)?;
        piece.bytes_mut().fill(0);
        self.copy_piece(resource, part, &piece, Direction::ToBuffer, None)?;
        self.wait_idle()?;
        bytes.extend_from_slice(piece.bytes());
        Ok(bytes)
    }

    fn copy_piece(
        &self,
        resource: &Resource,
        part: Part,
        piece: &Piece,
        direction: Direction,
        data: Option<&[u8]>,
    ) -> Result<()> {
        let buffer = BufferSide {
            start: piece.start(),
            size: piece.size,
            direction,
            shared: false,
            data,
        };
        self.copy(resource, part, buffer, Some(piece))
    }

    fn copy_slice(
        &self,
        resource: &Resource,
        part: Part,
        slice: BufferSlice,
        direction: Direction,
    ) -> Result<()> {
        let BufferSlice {
            buffer,
            offset,
            size,
        } = slice;
        require(
            buffer != vk::Buffer::null(),
            Argument::new("buffer"),
            "is null",
        )?;
        self.copy(
            resource,
            part,
            BufferSide {
                start: Bytes { buffer, offset },
                size,
                direction,
                shared: true,
                data: None,
            },
            None,
        )
    }

    fn copy(
        &self,
        resource: &Resource,
        part: Part,
        buffer: BufferSide<'_>,
        piece: Option<&Piece>,
    ) -> Result<()> {
        let _span =
            tracing::trace_span!("copy", resource = resource.name(), direction = ?buffer.direction)
                .entered();
        let id = self.id("resource", resource)?;
        let State { model, objects, .. } = &mut *self.shared.state()?;
        match part {
            Part::Tiles(region) => model.copy_tiles(objects, id, region, buffer)?,
            Part::Texels(texels) => model.copy_texels(objects, id, texels, buffer)?,
        }
        piece.into_iter().for_each(|piece| objects.pin(piece));
        Ok(())
    }
}
