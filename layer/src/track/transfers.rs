//! Copies, blits, resolves, fills, updates and clears, exact to the byte or texel.

use std::ffi::c_void;
use std::ops::Range;

use ash::vk::{self, AccessFlags2 as Flags, Format as F, PipelineStageFlags2 as Stages};
use tilebind_model::format::FormatInfo;
use tilebind_model::rules::Contents;

use super::flow::{self, Flow, Origin, Pitches, Store};
use super::recording::with;
use super::sync::Scope;
use super::{Access, Reach, Region, Texels, Tracker, Tracking};
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};

const READ: Flags = Flags::TRANSFER_READ;
const WRITE: Flags = Flags::TRANSFER_WRITE;

/// The bytes and the side of a block, as a buffer holds one aspect of a format.
fn block(format: F, aspect: vk::ImageAspectFlags) -> Option<(u64, u32)> {
    let within = |first: F, last: F| (first..=last).contains(&format);
    let bytes = match format {
        _ if aspect == vk::ImageAspectFlags::STENCIL => 1,
        F::D16_UNORM_S8_UINT => 2,
        F::D24_UNORM_S8_UINT | F::D32_SFLOAT_S8_UINT => 4,
        _ if within(F::R8G8B8_UNORM, F::B8G8R8_SRGB) => 3,
        _ if within(F::R16G16B16_UNORM, F::R16G16B16_SFLOAT) => 6,
        _ if within(F::R32G32B32_UINT, F::R32G32B32_SFLOAT) => 12,
        _ => return FormatInfo::of(format).map(|f| (f.block_bytes.into(), f.block_side)),
    };
    Some((bytes, 1))
}

/// Gathers the accesses of one command.
struct Transfer<'a, L: Tracking> {
    tracker: &'a Tracker<L>,
    stage: Stages,
    accesses: Vec<Access>,
    flows: Vec<Flow>,
}

fn transfer<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    name: &'static str,
    stage: Stages,
    gather: impl FnOnce(&mut Transfer<'_, L>),
) {
    let tracker = L::tracker(device);
    if tracker.any_sparse() {
        let mut transfer = Transfer {
            tracker,
            stage,
            accesses: Vec::new(),
            flows: Vec::new(),
        };
        gather(&mut transfer);
        let (accesses, flows) = (transfer.accesses, transfer.flows);
        with(device, commands, |state| {
            L::record_transfer(device, &mut state.recording, name, accesses, flows);
        });
    }
}

/// One end of a copy between images.
type End<'a> = (vk::Image, &'a vk::ImageSubresourceLayers, vk::Offset3D);

impl<L: Tracking> Transfer<'_, L> {
    /// Ends a region of the command, which takes the accesses since the previous one.
    fn flow(&mut self, origin: Origin, target: Store) {
        let first = self.flows.last().map_or(0, |flow| flow.accesses.end);
        self.flows.push(Flow {
            origin,
            target,
            accesses: first..self.accesses.len(),
        });
    }

    fn bytes(&mut self, buffer: vk::Buffer, offset: u64, size: u64, flags: Flags, reach: Reach) {
        if let Some(resource) = self.tracker.buffer(buffer) {
            let (region, scope) = (resource.bytes(offset, size), Scope::new(self.stage, flags));
            self.accesses.push(Access {
                resource,
                region,
                scope,
                reach,
            });
        }
    }

    fn texels(
        &mut self,
        image: vk::Image,
        flags: Flags,
        part: impl FnOnce(&super::ImageInfo) -> Texels,
    ) {
        if let Some(resource) = self.tracker.image(image)
            && let Some(info) = resource.image()
        {
            let (region, scope) = (Region::Texels(part(info)), Scope::new(self.stage, flags));
            self.accesses.push(Access {
                resource,
                region,
                scope,
                reach: Reach::Exact,
            });
        }
    }

    fn copy_buffer(&mut self, source: (vk::Buffer, u64), target: (vk::Buffer, u64), size: u64) {
        self.bytes(source.0, source.1, size, READ, Reach::Exact);
        self.bytes(target.0, target.1, size, WRITE, Reach::Exact);
        let origin = Origin::Copy(Store::bytes(source.0, source.1, size), None);
        self.flow(origin, Store::bytes(target.0, target.1, size));
    }

    fn copy_image(&mut self, source: End<'_>, target: End<'_>, extent: vk::Extent3D) {
        let side = |end: End<'_>| {
            let format = self.tracker.objects.formats.get(end.0);
            format
                .and_then(|f| block(f, end.1.aspect_mask))
                .map_or(1, |block| block.1)
        };
        // The extent counts the source's texels, and one block becomes one block.
        let (from, to) = (side(source), side(target));
        let scale = |length: u32| length.div_ceil(from).saturating_mul(to);
        let scaled = extent
            .width(scale(extent.width))
            .height(scale(extent.height));
        for (end, extent, flags) in [(source, extent, READ), (target, scaled, WRITE)] {
            self.texels(end.0, flags, |info| {
                info.part(end.1, Texels::bounds(end.2, extent))
            });
        }
        self.flow(
            Origin::Copy(Store::Image(source.0), None),
            Store::Image(target.0),
        );
    }

    fn blit(
        &mut self,
        image: vk::Image,
        layers: &vk::ImageSubresourceLayers,
        [a, b]: [vk::Offset3D; 2],
        flags: Flags,
        margin: i32,
    ) {
        let span = |a: i32, b: i32| -> Range<u32> {
            a.min(b).saturating_sub(margin).max(0) as u32
                ..a.max(b).saturating_add(margin).max(0) as u32
        };
        let first = self.accesses.len();
        self.texels(image, flags, |info| {
            info.part(layers, [span(a.x, b.x), span(a.y, b.y), span(a.z, b.z)])
        });
        if margin > 0 {
            self.accesses[first..]
                .iter_mut()
                .for_each(|access| access.reach = Reach::Possible);
        }
    }

    fn blit_region(
        &mut self,
        source: vk::Image,
        target: vk::Image,
        region: &vk::ImageBlit,
        filter: vk::Filter,
    ) {
        self.blit(source, &region.src_subresource, region.src_offsets, READ, 0);
        if filter != vk::Filter::NEAREST {
            // A filter reaches past the edge of the region.
            self.blit(source, &region.src_subresource, region.src_offsets, READ, 2);
        }
        self.blit(
            target,
            &region.dst_subresource,
            region.dst_offsets,
            WRITE,
            0,
        );
        self.flow(
            Origin::Copy(Store::Image(source), None),
            Store::Image(target),
        );
    }

    /// A copy between a buffer and an image; `flags` is what it does to the buffer.
    fn buffer_image(
        &mut self,
        buffer: vk::Buffer,
        image: vk::Image,
        region: &vk::BufferImageCopy,
        flags: Flags,
    ) {
        let (layers, extent) = (&region.image_subresource, region.image_extent);
        let bounds = Texels::bounds(region.image_offset, extent);
        self.texels(image, (READ | WRITE) ^ flags, |info| {
            info.part(layers, bounds)
        });

        let format = self.tracker.objects.formats.get(image);
        let block = format.and_then(|format| block(format, layers.aspect_mask));
        let known = block.filter(|_| layers.layer_count != vk::REMAINING_ARRAY_LAYERS);
        let pitches = known.map(|(bytes, side)| Pitches::new(region, bytes, side));
        let slices = extent.depth.max(layers.layer_count);
        let (offset, size) = (region.buffer_offset, [extent.width, extent.height, slices]);
        match pitches {
            _ if self.tracker.buffer(buffer).is_none() => {}
            None => self.bytes(buffer, offset, vk::WHOLE_SIZE, flags, Reach::Possible),
            Some(pitches) => {
                for (within, run) in pitches.runs(size) {
                    self.bytes(
                        buffer,
                        offset.saturating_add(within),
                        run,
                        flags,
                        Reach::Exact,
                    );
                }
            }
        }

        let span = pitches.map_or(vk::WHOLE_SIZE, |pitches| pitches.span(size));
        let (buffer, image) = (Store::bytes(buffer, offset, span), Store::Image(image));
        if flags == READ {
            self.flow(Origin::Copy(buffer, pitches), image);
        } else {
            self.flow(Origin::Copy(image, None), buffer);
        }
    }
}

fn first_generation(region: &vk::BufferImageCopy2<'_>) -> vk::BufferImageCopy {
    vk::BufferImageCopy {
        buffer_offset: region.buffer_offset,
        buffer_row_length: region.buffer_row_length,
        buffer_image_height: region.buffer_image_height,
        image_subresource: region.image_subresource,
        image_offset: region.image_offset,
        image_extent: region.image_extent,
    }
}

/// Adds the regions of a copy or a resolve, whose four structures name their fields alike.
macro_rules! between_images {
    ($source:expr, $target:expr, $regions:expr) => {
        |transfer| {
            for region in $regions {
                let source = ($source, &region.src_subresource, region.src_offset);
                let target = ($target, &region.dst_subresource, region.dst_offset);
                transfer.copy_image(source, target, region.extent);
            }
        }
    };
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCmdCopyBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: vk::Buffer,
            target: vk::Buffer,
            count: u32,
            regions: *const vk::BufferCopy,
        ) {
            transfer(cx, commands, "vkCmdCopyBuffer", Stages::COPY, |transfer| {
                for r in array(regions, count) {
                    transfer.copy_buffer((source, r.src_offset), (target, r.dst_offset), r.size);
                }
            });
            next(commands, source, target, count, regions);
        }

        fn vkCmdCopyBuffer2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CopyBufferInfo2<'_>,
        ) {
            transfer(cx, commands, "vkCmdCopyBuffer2", Stages::COPY, |transfer| {
                let (source, target) = ((*info).src_buffer, (*info).dst_buffer);
                for r in array((*info).p_regions, (*info).region_count) {
                    transfer.copy_buffer((source, r.src_offset), (target, r.dst_offset), r.size);
                }
            });
            next(commands, info);
        }

        fn vkCmdCopyImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: vk::Image,
            source_layout: vk::ImageLayout,
            target: vk::Image,
            target_layout: vk::ImageLayout,
            count: u32,
            regions: *const vk::ImageCopy,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyImage",
                Stages::COPY,
                between_images!(source, target, array(regions, count)),
            );
            next(
                commands,
                source,
                source_layout,
                target,
                target_layout,
                count,
                regions,
            );
        }

        fn vkCmdCopyImage2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CopyImageInfo2<'_>,
        ) {
            let regions = array((*info).p_regions, (*info).region_count);
            transfer(
                cx,
                commands,
                "vkCmdCopyImage2",
                Stages::COPY,
                between_images!((*info).src_image, (*info).dst_image, regions),
            );
            next(commands, info);
        }

        fn vkCmdResolveImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: vk::Image,
            source_layout: vk::ImageLayout,
            target: vk::Image,
            target_layout: vk::ImageLayout,
            count: u32,
            regions: *const vk::ImageResolve,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdResolveImage",
                Stages::RESOLVE,
                between_images!(source, target, array(regions, count)),
            );
            next(
                commands,
                source,
                source_layout,
                target,
                target_layout,
                count,
                regions,
            );
        }

        fn vkCmdResolveImage2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::ResolveImageInfo2<'_>,
        ) {
            let regions = array((*info).p_regions, (*info).region_count);
            transfer(
                cx,
                commands,
                "vkCmdResolveImage2",
                Stages::RESOLVE,
                between_images!((*info).src_image, (*info).dst_image, regions),
            );
            next(commands, info);
        }

        fn vkCmdCopyBufferToImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            image: vk::Image,
            layout: vk::ImageLayout,
            count: u32,
            regions: *const vk::BufferImageCopy,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyBufferToImage",
                Stages::COPY,
                |transfer| {
                    for region in array(regions, count) {
                        transfer.buffer_image(buffer, image, region, READ);
                    }
                },
            );
            next(commands, buffer, image, layout, count, regions);
        }

        fn vkCmdCopyBufferToImage2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CopyBufferToImageInfo2<'_>,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyBufferToImage2",
                Stages::COPY,
                |transfer| {
                    let (buffer, image) = ((*info).src_buffer, (*info).dst_image);
                    for region in array((*info).p_regions, (*info).region_count) {
                        transfer.buffer_image(buffer, image, &first_generation(region), READ);
                    }
                },
            );
            next(commands, info);
        }

        fn vkCmdCopyImageToBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            image: vk::Image,
            layout: vk::ImageLayout,
            buffer: vk::Buffer,
            count: u32,
            regions: *const vk::BufferImageCopy,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyImageToBuffer",
                Stages::COPY,
                |transfer| {
                    for region in array(regions, count) {
                        transfer.buffer_image(buffer, image, region, WRITE);
                    }
                },
            );
            next(commands, image, layout, buffer, count, regions);
        }

        fn vkCmdCopyImageToBuffer2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CopyImageToBufferInfo2<'_>,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyImageToBuffer2",
                Stages::COPY,
                |transfer| {
                    let (buffer, image) = ((*info).dst_buffer, (*info).src_image);
                    for region in array((*info).p_regions, (*info).region_count) {
                        transfer.buffer_image(buffer, image, &first_generation(region), WRITE);
                    }
                },
            );
            next(commands, info);
        }

        fn vkCmdClearColorImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            image: vk::Image,
            layout: vk::ImageLayout,
            value: *const vk::ClearColorValue,
            count: u32,
            ranges: *const vk::ImageSubresourceRange,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdClearColorImage",
                Stages::CLEAR,
                |transfer| {
                    for range in array(ranges, count) {
                        transfer.texels(image, WRITE, |info| info.range(range));
                    }
                    let format = transfer.tracker.objects.formats.get(image);
                    let contents = flow::color(format.unwrap_or_default(), (*value).uint32);
                    transfer.flow(Origin::Known(contents), Store::Image(image));
                },
            );
            next(commands, image, layout, value, count, ranges);
        }

        fn vkCmdClearDepthStencilImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            image: vk::Image,
            layout: vk::ImageLayout,
            value: *const vk::ClearDepthStencilValue,
            count: u32,
            ranges: *const vk::ImageSubresourceRange,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdClearDepthStencilImage",
                Stages::CLEAR,
                |transfer| {
                    for range in array(ranges, count) {
                        transfer.texels(image, WRITE, |info| info.range(range));
                    }
                    let contents = flow::color(F::D32_SFLOAT, [(*value).depth.to_bits(); 4]);
                    transfer.flow(Origin::Known(contents), Store::Image(image));
                },
            );
            next(commands, image, layout, value, count, ranges);
        }

        fn vkCmdBlitImage(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: vk::Image,
            source_layout: vk::ImageLayout,
            target: vk::Image,
            target_layout: vk::ImageLayout,
            count: u32,
            regions: *const vk::ImageBlit,
            filter: vk::Filter,
        ) {
            transfer(cx, commands, "vkCmdBlitImage", Stages::BLIT, |transfer| {
                for region in array(regions, count) {
                    transfer.blit_region(source, target, region, filter);
                }
            });
            next(
                commands,
                source,
                source_layout,
                target,
                target_layout,
                count,
                regions,
                filter,
            );
        }

        fn vkCmdBlitImage2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::BlitImageInfo2<'_>,
        ) {
            transfer(cx, commands, "vkCmdBlitImage2", Stages::BLIT, |transfer| {
                let info = &*info;
                for region in array(info.p_regions, info.region_count) {
                    let region = vk::ImageBlit {
                        src_subresource: region.src_subresource,
                        src_offsets: region.src_offsets,
                        dst_subresource: region.dst_subresource,
                        dst_offsets: region.dst_offsets,
                    };
                    transfer.blit_region(info.src_image, info.dst_image, &region, info.filter);
                }
            });
            next(commands, info);
        }

        fn vkCmdFillBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            size: u64,
            word: u32,
        ) {
            transfer(cx, commands, "vkCmdFillBuffer", Stages::CLEAR, |transfer| {
                transfer.bytes(buffer, offset, size, WRITE, Reach::Exact);
                if let [
                    Access {
                        region: Region::Bytes(bytes),
                        ..
                    },
                ] = &mut transfer.accesses[..]
                {
                    // A fill to the end stops at the last whole word.
                    bytes.end -= (bytes.end - bytes.start) % 4;
                }
                let contents = Contents::of(&word.to_ne_bytes(), 1);
                transfer.flow(Origin::Known(contents), Store::bytes(buffer, offset, size));
            });
            next(commands, buffer, offset, size, word);
        }

        fn vkCmdUpdateBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            size: u64,
            data: *const c_void,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdUpdateBuffer",
                Stages::CLEAR,
                |transfer| {
                    transfer.bytes(buffer, offset, size, WRITE, Reach::Exact);
                    let contents = Contents::of(array(data.cast(), size as u32), 1);
                    transfer.flow(Origin::Known(contents), Store::bytes(buffer, offset, size));
                },
            );
            next(commands, buffer, offset, size, data);
        }

        fn vkCmdCopyQueryPoolResults(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            pool: vk::QueryPool,
            first: u32,
            count: u32,
            buffer: vk::Buffer,
            offset: u64,
            stride: u64,
            flags: vk::QueryResultFlags,
        ) {
            transfer(
                cx,
                commands,
                "vkCmdCopyQueryPoolResults",
                Stages::COPY,
                |transfer| {
                    // The size of a result depends on the pool; this is more than any has.
                    const LAST_RESULT: u64 = 256;
                    let steps = stride.saturating_mul(count.saturating_sub(1).into());
                    let size = steps.saturating_add(LAST_RESULT);
                    transfer.bytes(buffer, offset, size, WRITE, Reach::Possible);
                },
            );
            next(commands, pool, first, count, buffer, offset, stride, flags);
        }
    }
);
