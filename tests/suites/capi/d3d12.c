/* Direct3D 12's calls, judged by what the device reads back. */
#include "support.h"

static const TILEBIND12_TILE_REGION_SIZE TWO = {.NumTiles = 2, .UseBox = 1, .Width = 2, .Height = 1, .Depth = 1};

static TilebindQueue *new_queue(void) {
    TilebindQueue *queue;
    OK(tilebind12CreateCommandQueue(device, &queue));
    return keep(queue);
}

static TilebindPool *new_heap(uint64_t bytes) {
    TilebindPool *heap;
    TILEBIND12_HEAP_DESC desc = {.SizeInBytes = bytes, .Properties.Type = TILEBIND12_HEAP_TYPE_DEFAULT,
                                 .Flags = TILEBIND12_HEAP_FLAG_ALLOW_ONLY_NON_RT_DS_TEXTURES};
    OK(tilebind12CreateHeap(device, &desc, &heap));
    return heap;
}

static TILEBIND12_RESOURCE_DESC row(uint32_t tiles) {
    return (TILEBIND12_RESOURCE_DESC){TILEBIND12_RESOURCE_DIMENSION_TEXTURE2D, 0, tiles * 128, 128, 1, 1, DXGI_R32_UINT,
                                      {1, 0}, TILEBIND12_TEXTURE_LAYOUT_64KB_UNDEFINED_SWIZZLE, 0};
}

static TilebindResource *reserve(TILEBIND12_RESOURCE_DESC desc, const TILEBIND12_CLEAR_VALUE *clear) {
    TilebindResource *resource;
    OK(tilebind12CreateReservedResource(device, &desc, 0, clear, &resource));
    return keep(resource);
}

static void map(TilebindQueue *queue, TilebindResource *resource, uint32_t x, TilebindPool *heap, uint32_t tile) {
    OK(tilebind12UpdateTileMappings(queue, resource, 1, AT(x, 0), NULL, heap, 1, NULL, &tile, NULL, TILEBIND12_TILE_MAPPING_FLAG_NO_HAZARD));
}

TEST(a_resource_maps_several_heaps_and_outlives_them) {
    TilebindQueue *queue = new_queue();
    TilebindPool *a = keep(new_heap(TILE + 1)), *b = new_heap(TILE);
    TilebindResource *image = reserve(row(4), NULL);
    map(queue, image, 0, a, 1), map(queue, image, 1, b, 0);
    HostBuffer host = host_buffer(2);
    fill(host.words, 1), fill(host.words + WORDS, 2);
    OK(tilebind12CopyTiles(queue, image, AT(0, 0), &TWO, host.raw, 0, TILEBIND12_TILE_COPY_FLAG_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE));
    OK(tilebindRelease(b));
    OK(tilebind12CopyTileMappings(queue, image, AT(1, 0), image, AT(0, 0), &TWO, TILEBIND12_TILE_MAPPING_FLAG_NONE));
    TAGS(image, 1, 1, 2, 0);
    map(queue, image, 2, a, 1);
    TAGS(image, 1, 1, 1, 0);
    CHECK(stats().PoolBytes == 2 * TILE);
    REFUSED(tilebindResizeTilePool(device, a, 4 * TILE), "heap");

    TILEBIND12_TILE_RANGE_FLAGS null = TILEBIND12_TILE_RANGE_FLAG_NULL;
    OK(tilebind12UpdateTileMappings(queue, image, 1, NULL, NULL, NULL, 1, &null, NULL, NULL, 0));
    OK(tilebind12CopyTiles(queue, image, AT(0, 0), &TWO, host.raw, 0, TILEBIND12_TILE_COPY_FLAG_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER));
    OK(tilebindWaitIdle(device));
    CHECK(tag_of(host.words) == 0 && tag_of(host.words + WORDS) == 0);
    destroy_host_buffer(host);
}

TEST(fences_order_mappings) {
    TilebindQueue *queue = new_queue();
    TilebindPool *heap = keep(new_heap(TILE));
    TILEBIND12_RESOURCE_DESC desc = {TILEBIND12_RESOURCE_DIMENSION_BUFFER, 0, 2 * TILE, 1, 1, 1, 0, {1, 0},
                                     TILEBIND12_TEXTURE_LAYOUT_ROW_MAJOR, 0};
    TilebindResource *buffer = reserve(desc, NULL);
    VkSemaphore fence;
    VkSemaphoreTypeCreateInfo kind = {VK_STRUCTURE_TYPE_SEMAPHORE_TYPE_CREATE_INFO, NULL, VK_SEMAPHORE_TYPE_TIMELINE, 0};
    CHECK(!vkCreateSemaphore(vulkan.Device, &(VkSemaphoreCreateInfo){VK_STRUCTURE_TYPE_SEMAPHORE_CREATE_INFO, &kind, 0}, NULL, &fence));
    map(queue, buffer, 0, heap, 0);
    write_tag(buffer, AT(0, 0), 3);
    OK(tilebind12Wait(queue, fence, 1));
    map(queue, buffer, 1, heap, 0);
    OK(tilebind12Signal(queue, fence, 2));

    TILEBIND_SYNC_POINT point;
    uint64_t value;
    OK(tilebindFlush(device, &point));
    CHECK(tilebindWait(device, &point, 20000000) == TILEBIND_S_FALSE);
    CHECK(!vkGetSemaphoreCounterValue(vulkan.Device, fence, &value) && value == 0);
    CHECK(!vkSignalSemaphore(vulkan.Device, &(VkSemaphoreSignalInfo){VK_STRUCTURE_TYPE_SEMAPHORE_SIGNAL_INFO, NULL, fence, 1}));
    TAGS(buffer, 3, 3);
    CHECK(!vkGetSemaphoreCounterValue(vulkan.Device, fence, &value) && value == 2);
    vkDestroySemaphore(vulkan.Device, fence, NULL);
}

TEST(descriptions_become_vulkan_images) {
    TilebindQueue *queue = new_queue();
    TILEBIND12_RESOURCE_DESC desc = row(1);
    desc.Format = DXGI_R32_TYPELESS, desc.Flags = TILEBIND12_RESOURCE_FLAG_ALLOW_DEPTH_STENCIL;
    TilebindResource *depth = reserve(desc, &(TILEBIND12_CLEAR_VALUE){DXGI_D32, {0.5f}}), *none;
    map(queue, depth, 0, keep(new_heap(TILE)), 0);
    VkCommandBuffer commands = begin();
    TILEBIND_RENDER_TARGET target = {.StructSize = sizeof target, .pImage = depth};
    OK(tilebindCmdPrepareRender(device, commands, 1, &target, &(VkRect2D){{0, 0}, {128, 128}}));
    CHECK(!vkEndCommandBuffer(commands));
    OK(tilebind12ExecuteCommandLists(queue, 1, &commands));
    float texel;
    OK(tilebindReadTexels(device, depth, &(TILEBIND_TEXEL_BOX){{9, 9, 0}, {1, 1, 1}, 0}, &texel, 4));
    CHECK(texel == 0.5f);

    desc.Flags = TILEBIND12_RESOURCE_FLAG_ALLOW_UNORDERED_ACCESS | TILEBIND12_RESOURCE_FLAG_DENY_SHADER_RESOURCE;
    desc.DepthOrArraySize = 6, desc.MipLevels = 0;
    TilebindResource *cube = reserve(desc, NULL);
    TILEBIND_RESOURCE_INFO info = {.StructSize = sizeof info};
    TILEBIND12_PACKED_MIP_INFO packed;
    OK(tilebindGetResourceInfo(cube, &info));
    OK(tilebind12GetResourceTiling(device, cube, NULL, &packed, NULL, NULL, 0, NULL));
    CHECK(info.ImageUsage == VK_IMAGE_USAGE_STORAGE_BIT && info.ArraySize == 6 && packed.NumStandardMips + packed.NumPackedMips == 8);
    CHECK(info.ImageFlags == (VK_IMAGE_CREATE_CUBE_COMPATIBLE_BIT | VK_IMAGE_CREATE_MUTABLE_FORMAT_BIT));

    desc.Layout = TILEBIND12_TEXTURE_LAYOUT_ROW_MAJOR;
    REFUSED(tilebind12CreateReservedResource(device, &desc, 0, NULL, &none), "Layout");
    TilebindPool *upload;
    CHECK(tilebind12CreateHeap(device, &(TILEBIND12_HEAP_DESC){.SizeInBytes = TILE, .Properties.Type = 2}, &upload) == TILEBIND_DXGI_ERROR_UNSUPPORTED);
    CHECK(!none && !upload);
}
