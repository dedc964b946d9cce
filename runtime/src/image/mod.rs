//! Tiled images.

mod create;

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use ash::vk;
use tilebind_model::TILE_BYTES;
use tilebind_model::binds::Handle;
use tilebind_model::error::Result;
use tilebind_model::format::FormatInfo;
use tilebind_model::ids::TileCoord;
use tilebind_model::model::ResourceDesc;
use tilebind_model::policy::StalePolicy;
use tilebind_model::rules::is_target;
use tilebind_model::texels::Area;

pub(crate) use self::create::create_raw;
use crate::desc::ImageDesc;
use crate::resource::{Object, Raw, Resource};
use crate::shared::Shared;
use crate::vulkan::{Charge, Memory, Owned, Vulkan};

/// An image whose tiles are mapped one by one. They start out NULL.
///
/// It is in its resting layout from the next flush or submission on.
#[derive(Debug)]
pub struct TiledImage {
    resource: Resource,
    raw: vk::Image,
    desc: ImageDesc<'static>,
}

impl TiledImage {
    pub(crate) fn new(shared: &Arc<Shared>, desc: &ImageDesc<'_>) -> Result<Self> {
        shared.reclaim();
        let Raw {
            handle,
            requirements,
            tiling,
            addresses,
        } = create_raw(&shared.vulkan, desc)?;
        shared.sparse_memory.check(requirements)?;

        let (metadata, binds) = metadata(shared, handle.raw, desc)?;
        let (raw, kept) = (handle.raw, ImageDesc { name: "", ..*desc });
        let model = ResourceDesc {
            name: desc.name.into(),
            tiling: Arc::new(tiling),
            handle: Handle::Image(raw),
            layout: desc.layout,
            policy: is_target(desc.usage).then_some(desc.stale_policy),
            zeros: None,
            metadata: binds,
        };
        let object = ImageObject {
            views: HashMap::new(),
            image: handle,
            format: desc.format,
            _metadata: metadata,
            _addresses: addresses,
        };
        Ok(Self {
            resource: Resource::new(shared, model, Object::Image(object), desc.zero_null_tiles)?,
            raw,
            desc: kept,
        })
    }

    /// The Vulkan image. Do not destroy it or bind memory to it.
    pub fn raw(&self) -> vk::Image {
        self.raw
    }

    /// What it was created with.
    pub fn desc(&self) -> ImageDesc<'_> {
        self.desc.name(self.name())
    }

    /// Changes what becomes of its stale tiles. It has no effect on an image that is no target.
    pub fn set_stale_policy(&self, policy: StalePolicy) -> Result<()> {
        self.shared.state()?.model.set_policy(self.id(), policy)
    }

    /// The stale tiles that `area` touches, in index order: those whose mapping has changed, or whose
    /// memory another mapping has written, since they were last cleared or copied over whole.
    /// Only a target has any.
    pub fn stale_tiles(&self, area: Area) -> Result<Vec<TileCoord>> {
        self.shared.state()?.model.stale_tiles(self.id(), area)
    }
}

impl Deref for TiledImage {
    type Target = Resource;

    fn deref(&self) -> &Resource {
        &self.resource
    }
}

/// Allocates the image's metadata, if it has any, and lists its binds.
fn metadata(
    shared: &Shared,
    image: vk::Image,
    desc: &ImageDesc<'_>,
) -> Result<(Option<Memory>, Vec<vk::SparseMemoryBind>)> {
    // SAFETY: the image is alive.
    let aspects = unsafe {
        shared
            .vulkan
            .device
            .get_image_sparse_memory_requirements(image)
    };
    let is_metadata = |aspect: &&vk::SparseImageMemoryRequirements| {
        aspect
            .format_properties
            .aspect_mask
            .contains(vk::ImageAspectFlags::METADATA)
            && aspect.image_mip_tail_size > 0
    };
    let Some(aspect) = aspects.iter().find(is_metadata) else {
        return Ok((None, Vec::new()));
    };
    let single = aspect
        .format_properties
        .flags
        .contains(vk::SparseImageFormatFlags::SINGLE_MIPTAIL);
    let tails = if single { 1 } else { u64::from(desc.layers) };
    let step = aspect.image_mip_tail_size.next_multiple_of(TILE_BYTES);
    let memory =
        shared
            .sparse_memory
            .allocate(&shared.vulkan, desc.name, step * tails, |counters| {
                &counters.internal_bytes
            })?;
    let place = memory.place();
    let binds = (0..tails).map(|tail| vk::SparseMemoryBind {
        resource_offset: aspect.image_mip_tail_offset + tail * aspect.image_mip_tail_stride,
        size: aspect.image_mip_tail_size,
        memory: place.memory,
        memory_offset: place.offset + tail * step,
        flags: vk::SparseMemoryBindFlags::METADATA,
    });
    Ok((Some(memory), binds.collect()))
}

/// The fields are in the order in which they must be destroyed.
pub(crate) struct ImageObject {
    views: HashMap<(u32, u32), Owned<vk::ImageView>>,
    image: Owned<vk::Image>,
    format: vk::Format,
    _metadata: Option<Memory>,
    _addresses: Charge,
}

impl ImageObject {
    /// The view that clears one mip of one layer of a target, made on first use.
    pub fn view(&mut self, vulkan: &Arc<Vulkan>, mip: u32, layer: u32) -> Result<vk::ImageView> {
        if let Some(view) = self.views.get(&(mip, layer)) {
            return Ok(view.raw);
        }
        let range = vk::ImageSubresourceRange {
            aspect_mask: FormatInfo::of(self.format)
                .map(|info| info.aspect)
                .unwrap_or_default(),
            base_mip_level: mip,
            level_count: 1,
            base_array_layer: layer,
            layer_count: 1,
        };
        let info = vk::ImageViewCreateInfo::default()
            .image(self.image.raw)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(self.format)
            .subresource_range(range);
        // SAFETY: a target is 2D, and the model has checked the mip and the layer.
        let view = vulkan.own("tilebind clear view", unsafe {
            vulkan.device.create_image_view(&info, None)
        })?;
        Ok(self.views.entry((mip, layer)).or_insert(view).raw)
    }
}
