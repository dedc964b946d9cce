/* Direct3D 11's calls, judged by what the device reads back. */
#include "support.h"

/* A pool whose tile n holds tag n + 1. */
static TilebindPool *tagged_pool(uint32_t tiles) {
    TilebindPool *pool = new_pool(tiles);
    TilebindResource *window = new_image(image_desc(tiles, 1));
    map_all(window, pool, 0);
    for (uint32_t x = 0; x < tiles; x++) write_tag(window, AT(x, 0), x + 1);
    return pool;
}

TEST(each_kind_of_mapping_call) {
    TilebindPool *pool = tagged_pool(8);
    TilebindResource *image = new_image(image_desc(4, 3));

    /* A box onto one pool tile, with its count left out. */
    Size box = {.NumTiles = 4, .bUseBox = 1, .Width = 2, .Height = 2, .Depth = 1};
    uint32_t reuse = TILEBIND_TILE_RANGE_REUSE_SINGLE_TILE, sixth = 5;
    OK(tilebindUpdateTileMappings(device, image, 1, AT(2, 1), &box, pool, 1, &reuse, &sixth, NULL, 0));
    TAGS(image, 0, 0, 0, 0, 0, 0, 6, 6, 0, 0, 6, 6);

    /* Scattered tiles, from nothing but coordinates and offsets. */
    Coord scattered[] = {{.X = 3}, {.Y = 2}, {.X = 1, .Y = 1}};
    OK(tilebindUpdateTileMappings(device, image, 3, scattered, NULL, pool, 3, NULL, (uint32_t[]){7, 0, 2}, NULL,
                                  TILEBIND_TILE_MAPPING_NO_OVERWRITE));
    TAGS(image, 0, 0, 0, 8, 0, 3, 6, 6, 1, 0, 6, 6);

    /* Every kind of range, over regions that they do not line up with. */
    Coord starts[] = {{.X = 0}, {.X = 2, .Y = 1}, {.Y = 2}};
    Size sizes[] = {{.NumTiles = 3}, box, {.NumTiles = 2}};
    uint32_t kinds[] = {0, TILEBIND_TILE_RANGE_SKIP, TILEBIND_TILE_RANGE_NULL, reuse, 0};
    uint32_t offsets[] = {3, UINT32_MAX, UINT32_MAX, 1, 6}, counts[] = {2, 2, 2, 2, 1};
    OK(tilebindUpdateTileMappings(device, image, 3, starts, sizes, pool, 5, kinds, offsets, counts, 0));
    TAGS(image, 4, 5, 0, 8, 0, 3, 6, 0, 2, 7, 0, 2);

    /* A scroll to the right, onto itself. */
    Size most = {9, 1, 3, 3, 1};
    OK(tilebindCopyTileMappings(device, image, AT(1, 0), image, AT(0, 0), &most, 0));
    TAGS(image, 4, 4, 5, 0, 0, 0, 3, 6, 2, 2, 7, 0);

    /* Everything to NULL, with no pool and every default. */
    uint32_t null = TILEBIND_TILE_RANGE_NULL;
    OK(tilebindUpdateTileMappings(device, image, 1, NULL, NULL, NULL, 1, &null, NULL, NULL, TILEBIND_TILE_MAPPING_NO_OVERWRITE));
    TAGS(image, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);
}

TEST(pools_change_grow_and_know_their_users) {
    TilebindPool *first = tagged_pool(3), *second = new_pool(0);
    TilebindResource *image = new_image(image_desc(3, 1));
    map_all(image, first, 0);
    REFUSED(tilebindResizeTilePool(device, second, TILE + 1), "multiple of 65536");
    OK(tilebindResizeTilePool(device, second, 2 * TILE));
    OK(tilebindUpdateTileMappings(device, image, 2, (Coord[]){{.X = 0}, {.X = 2}}, NULL, second, 2, NULL, (uint32_t[]){1, 1}, NULL, 0));
    write_tag(image, AT(0, 0), 9);
    TAGS(image, 9, 0, 9);

    TILEBIND_POOL_INFO info = {.StructSize = sizeof info};
    TILEBIND_MAPPING mapping;
    OK(tilebindGetPoolInfo(second, &info));
    OK(tilebindGetTileMapping(image, AT(2, 0), &mapping));
    CHECK(info.NumTiles == 2 && mapping.PoolId == info.Id && mapping.PoolTile == 1 && info.Id != 0);
    OK(tilebindGetTileMapping(image, AT(1, 0), &mapping));
    CHECK(mapping.PoolId == 0);

    TILEBIND_RESOURCE_TILE users[2] = {{0}, {.ResourceId = 77}};
    uint32_t count = 1;
    OK(tilebindGetPoolTileUsers(second, 1, &count, users));
    CHECK(count == 2 && users[0].ResourceId != 0 && users[1].ResourceId == 77);
    OK(tilebindGetPoolTileUsers(second, 1, &count, users));
    CHECK(users[1].ResourceId == users[0].ResourceId && users[1].Coordinate.X == 2);
}

TEST(tiling_is_reported_as_direct3d_does) {
    TILEBIND_IMAGE_DESC desc = image_desc(4, 2);
    desc.MipLevels = 0, desc.ArraySize = 2;
    TilebindResource *image = new_image(desc);
    TILEBIND_PACKED_MIP_DESC packed;
    TILEBIND_TILE_SHAPE shape;
    TILEBIND_SUBRESOURCE_TILING tilings[32];
    uint32_t total, foreseen, count = 32, index;
    OK(tilebindGetResourceTiling(device, image, &total, &packed, &shape, &count, 1, tilings));
    OK(tilebindGetImageTiling(device, &desc, &foreseen, NULL, NULL, NULL, 0, NULL));
    CHECK(count == 19 && foreseen == total && packed.NumStandardMips + packed.NumPackedMips == 10);
    CHECK(shape.WidthInTexels == 128 && shape.HeightInTexels == 128 && shape.DepthInTexels == 1);
    CHECK(tilings[0].WidthInTiles == 2 && tilings[0].HeightInTiles == 1 && tilings[0].StartTileIndexInOverallResource == 8);
    CHECK(tilings[9].WidthInTiles == 4 && tilings[9].StartTileIndexInOverallResource == total / 2);
    CHECK((tilings[8].StartTileIndexInOverallResource == TILEBIND_PACKED_TILE) == (packed.NumPackedMips > 0));
    CHECK(tilings[8].WidthInTiles == (packed.NumPackedMips == 0));
    CHECK(packed.StartTileIndexInOverallResource == (packed.NumPackedMips ? total / 2 - packed.NumTilesForPackedMips : 0));
    OK(tilebindGetResourceTiling(device, image, NULL, NULL, NULL, &count, 20, NULL));
    CHECK(count == 0);

    Coord coord;
    OK(tilebindGetTileCoordinate(image, 9, &coord));
    OK(tilebindGetTileIndex(image, &coord, &index));
    CHECK(coord.X == 1 && coord.Subresource == 1 && index == 9);

    TILEBIND_BOOL supported;
    OK(tilebindCheckFormatSupport(device, &desc, &supported));
    CHECK(supported && tilebindFormatFromDxgi(DXGI_R32_UINT) == VK_FORMAT_R32_UINT);
    desc.DxgiFormat = 0, desc.Format = VK_FORMAT_D24_UNORM_S8_UINT;
    OK(tilebindCheckFormatSupport(device, &desc, &supported));
    CHECK(!supported);
}

TEST(direct3ds_descriptions_make_resources) {
    const uint32_t tiled = TILEBIND_RESOURCE_MISC_TILED, sampled = TILEBIND_BIND_SHADER_RESOURCE;
    TilebindResource *buffer, *cube, *volume, *none;
    TILEBIND_BUFFER_DESC bytes = {TILE + 4, TILEBIND_USAGE_DEFAULT, TILEBIND_BIND_UNORDERED_ACCESS, 0, tiled, 0};
    TILEBIND_TEXTURE2D_DESC faces = {128, 128, 1, 6, DXGI_R32_UINT, {1, 0}, 0, sampled | TILEBIND_BIND_RENDER_TARGET, 0,
                                     tiled | TILEBIND_RESOURCE_MISC_TEXTURECUBE};
    TILEBIND_TEXTURE3D_DESC slices = {32, 32, 32, 1, DXGI_R32_UINT, 0, sampled, 0, tiled};
    OK(tilebindCreateBuffer(device, &bytes, NULL, &buffer));
    OK(tilebindCreateTexture2D(device, &faces, NULL, &cube));
    OK(tilebindCreateTexture3D(device, &slices, NULL, &volume));
    TilebindPool *pool = new_pool(10);
    map_all(keep(buffer), pool, 0), map_all(keep(volume), pool, 2);
    OK(tilebindUpdateTileMappings(device, keep(cube), 1, &(Coord){.Subresource = 4}, NULL, pool, 1, NULL, &(uint32_t){9}, NULL, 0));
    write_tag(cube, &(Coord){.Subresource = 4}, 5);
    write_tag(volume, AT(0, 0), 6), write_tag(volume, &(Coord){.Z = 1}, 7);
    TAGS(cube, 0, 0, 0, 0, 5, 0);
    TAGS(volume, 6, 7);

    TILEBIND_RESOURCE_INFO info = {.StructSize = sizeof info};
    OK(tilebindGetResourceInfo(cube, &info));
    CHECK(info.ImageFlags == VK_IMAGE_CREATE_CUBE_COMPATIBLE_BIT);
    CHECK(info.ImageUsage == (VK_IMAGE_USAGE_SAMPLED_BIT | VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT));
    OK(tilebindGetResourceInfo(buffer, &info));
    CHECK(info.Width == TILE + 4 && info.Buffer && !info.Image);
    REFUSED(tilebindCreateBuffer(device, &bytes, &bytes, &none), "pInitialData");
    faces.BindFlags |= 1, slices.MiscFlags = 0;
    REFUSED(tilebindCreateTexture2D(device, &faces, NULL, &none), "BindFlags");
    REFUSED(tilebindCreateTexture3D(device, &slices, NULL, &none), "TILED");
}

TEST(tiles_are_copied_both_ways) {
    const uint32_t in = TILEBIND_TILE_COPY_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE;
    const uint32_t out = TILEBIND_TILE_COPY_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER;
    TilebindPool *pool = new_pool(6);
    TilebindResource *a = new_image(image_desc(3, 1)), *b = new_image(image_desc(3, 1));
    map_all(a, pool, 0), map_all(b, pool, 3);
    HostBuffer host = host_buffer(3);
    for (int i = 0; i < 3; i++) fill(host.words + i * WORDS, i + 1);
    OK(tilebindCopyTiles(device, a, AT(0, 0), RUN(2), host.raw, TILE, in | TILEBIND_TILE_COPY_NO_OVERWRITE));
    REFUSED(tilebindCopyTiles(device, a, AT(0, 0), RUN(1), host.raw, 0, 0), "direction");
    REFUSED(tilebindCopyTiles(device, a, AT(0, 0), RUN(1), host.raw, 0, in | out), "direction");
    REFUSED(tilebindCopyTiles(device, a, AT(0, 0), RUN(1), host.raw, 0, in | 8), "direction");
    REFUSED(tilebindCopyTiles(device, a, AT(0, 0), RUN(3), host.raw, TILE, in), "buffer.size");
    REFUSED(tilebindUpdateTiles(device, a, AT(0, 0), RUN(1), host.words, in), "Flags");

    void *staged;
    TilebindUpload *upload;
    OK(tilebindCreateUpload(device, TILE, &staged, &upload));
    fill(staged, 7);
    OK(tilebindUpdateTilesStaged(device, a, AT(2, 0), RUN(1), keep(upload)));
    REFUSED(tilebindUpdateTilesStaged(device, a, AT(1, 0), RUN(1), upload), "upload");
    OK(tilebindCopyResource(device, b, a));
    OK(tilebindCopySubresourceRegion(device, b, 0, 0, 0, 0, a, 0, &(TILEBIND_BOX){256, 0, 0, 384, 128, 1}));
    TILEBIND_TEXEL_BOX left = {{0, 0, 0}, {128, 128, 1}, 0}, right = {{256, 0, 0}, {128, 128, 1}, 0};
    OK(tilebindCopyRegion(device, b, &right, a, &left));
    TAGS(b, 7, 3, 2);
    OK(tilebindCopyTiles(device, b, AT(0, 0), RUN(2), host.raw, 0, out));
    OK(tilebindCopyTexels(device, b, &right, host.raw, 2 * TILE, out));
    OK(tilebindWaitIdle(device));
    CHECK(tag_of(host.words) == 7 && tag_of(host.words + WORDS) == 3 && tag_of(host.words + 2 * WORDS) == 2);

    OK(tilebindCopyTexels(device, a, &left, host.raw, 0, in));
    OK(tilebindCreateUpload(device, TILE, &staged, &upload));
    fill(staged, 8);
    OK(tilebindUpdateTexelsStaged(device, a, &right, keep(upload)));
    TAGS(a, 7, 3, 8);
    destroy_host_buffer(host);
    uint64_t held = stats().InternalBytes;
    OK(tilebindTrim(device));
    CHECK(stats().InternalBytes < held);
}

TEST(subresources_take_pitches_and_whole_blocks) {
    TilebindResource *image = new_image(image_desc(2, 1));
    TilebindPool *pool = new_pool(16);
    map_all(image, pool, 0);
    uint32_t rows[] = {1, 2, 99, 3, 4}, read[4];
    TILEBIND_BOX box = {127, 5, 0, 129, 7, 1};
    OK(tilebindUpdateSubresource(device, image, 0, &box, rows, 12, 0));
    REFUSED(tilebindUpdateSubresource(device, image, 0, &box, rows, 4, 0), "SrcRowPitch");
    OK(tilebindUpdateSubresource(device, image, 0, &(TILEBIND_BOX){129, 5, 0, 127, 7, 1}, NULL, 0, 0));
    TILEBIND_TEXEL_BOX texels = {{127, 5, 0}, {2, 2, 1}, 0};
    REFUSED(tilebindReadTexels(device, image, &texels, read, 15), "DataSize");
    OK(tilebindReadTexels(device, image, &texels, read, sizeof read));
    CHECK(!memcmp(read, (uint32_t[]){1, 2, 3, 4}, sizeof read));

    /* The 2 x 2 mip of a compressed image is one 4 x 4 block to Direct3D. */
    TILEBIND_IMAGE_DESC desc = image_desc(1, 1);
    desc.DxgiFormat = DXGI_BC1, desc.MipLevels = 0;
    TilebindResource *compressed = new_image(desc);
    map_all(compressed, pool, 2);
    uint64_t bytes;
    OK(tilebindUpdateSubresource(device, compressed, 6, &(TILEBIND_BOX){0, 0, 0, 4, 4, 1}, rows + 3, 8, 0));
    OK(tilebindGetSubresourceBox(compressed, 6, &texels));
    OK(tilebindGetTexelBytes(compressed, &texels, &bytes));
    OK(tilebindReadTexels(device, compressed, &texels, read, sizeof read));
    CHECK(bytes == 8 && read[0] == 3 && read[1] == 4);
}

static TILEBIND_ERROR_INFO last_error(void) {
    TILEBIND_ERROR_INFO info = {.StructSize = sizeof info};
    OK(tilebindGetLastError(&info));
    return info;
}

TEST(stale_tiles_and_duplicates_are_handled) {
    TILEBIND_IMAGE_DESC desc = image_desc(1, 2);
    desc.Usage = VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT, desc.StalePolicy.Kind = TILEBIND_STALE_MANUAL;
    TilebindResource *image = new_image(desc);
    TilebindPool *pool = new_pool(2);
    map_all(image, pool, 0);
    write_tag(image, AT(0, 0), 1);
    Coord stale[2];
    uint32_t count = 2;
    OK(tilebindGetStaleTiles(image, NULL, &count, stale));
    CHECK(count == 1 && stale[0].Y == 1);

    VkCommandBuffer commands = begin();
    VkRect2D area = {{0, 0}, {128, 256}};
    TILEBIND_RENDER_TARGET target = {.StructSize = sizeof target, .pImage = image};
    CHECK(tilebindCmdPrepareRender(device, commands, 1, &target, &area) == TILEBIND_DXGI_ERROR_INVALID_CALL);
    CHECK(last_error().Kind == TILEBIND_ERROR_STALE_TILES && last_error().Value == 1 && last_error().Tiles.First.Coordinate.Y == 1);
    OK(tilebindSetStalePolicy(image, &(TILEBIND_STALE_POLICY){TILEBIND_STALE_CLEAR_UINT, {.color = {.uint32 = {42}}}}));
    OK(tilebindCmdPrepareRender(device, commands, 1, &target, &area));
    finish(commands);
    uint32_t column[2];
    OK(tilebindReadTexels(device, image, &(TILEBIND_TEXEL_BOX){{0, 127, 0}, {1, 2, 1}, 0}, column, sizeof column));
    CHECK(column[0] == 127 * 128 + 1 && column[1] == 42 && stats().Clears == 1);

    OK(tilebindCopyTileMappings(device, image, AT(0, 1), image, AT(0, 0), RUN(1), 0));
    commands = begin();
    CHECK(tilebindCmdPrepareRender(device, commands, 1, &target, &area) == TILEBIND_DXGI_ERROR_INVALID_CALL);
    CHECK(last_error().Kind == TILEBIND_ERROR_DUPLICATE_IN_RENDER_AREA && last_error().Tiles.Second.Coordinate.Y == 1);
    finish(commands);
}

static VkBuffer raw_buffer(TilebindResource *buffer) {
    TILEBIND_RESOURCE_INFO info = {.StructSize = sizeof info};
    OK(tilebindGetResourceInfo(buffer, &info));
    return info.Buffer;
}

static VkResult submit_one(void *commands, uint32_t wait_count, const VkSemaphoreSubmitInfo *waits, const VkSemaphoreSubmitInfo *signal) {
    REFUSED(tilebindFlush(device, NULL), "may not flush");
    if (!commands) return VK_ERROR_OUT_OF_HOST_MEMORY;
    VkCommandBufferSubmitInfo buffer = {VK_STRUCTURE_TYPE_COMMAND_BUFFER_SUBMIT_INFO, NULL, commands, 0};
    VkSubmitInfo2 info = {VK_STRUCTURE_TYPE_SUBMIT_INFO_2, NULL, 0, wait_count, waits, 1, &buffer, 1, signal};
    return vkQueueSubmit2(vulkan.Queue, 1, &info, VK_NULL_HANDLE);
}

TEST(shared_tiles_get_their_barriers) {
    TilebindPool *pool = new_pool(1);
    TilebindResource *a = new_buffer(1), *b = new_buffer(2);
    uint32_t reuse = TILEBIND_TILE_RANGE_REUSE_SINGLE_TILE, first = 0, count = 1, word;
    map_all(a, pool, 0);
    OK(tilebindUpdateTileMappings(device, b, 1, NULL, NULL, pool, 1, &reuse, &first, NULL, 0));
    HostBuffer host = host_buffer(1);
    TILEBIND_USE write = {.StructSize = sizeof write, .pResource = a, .Stages = VK_PIPELINE_STAGE_2_ALL_TRANSFER_BIT,
                          .Access = VK_ACCESS_2_TRANSFER_WRITE_BIT}, read = write;
    read.pResource = b, read.Access = VK_ACCESS_2_TRANSFER_READ_BIT;

    VkCommandBuffer commands = begin();
    OK(tilebindCmdPrepareAccess(device, commands, 1, &write, NULL, NULL));
    vkCmdFillBuffer(commands, raw_buffer(a), 0, TILE, 5);
    uint64_t barriers = stats().Barriers;
    OK(tilebindCmdPrepareAccess(device, commands, 1, &read, NULL, NULL));
    CHECK(stats().Barriers == barriers + 1);
    vkCmdCopyBuffer(commands, raw_buffer(b), host.raw, 1, &(VkBufferCopy){TILE, 0, 4});
    OK(tilebindCmdTiledAreaBarrier(device, commands, b, &(TILEBIND_AREA){.Kind = TILEBIND_AREA_TILES, .Size = {.NumTiles = 1}}, NULL, NULL));
    CHECK(stats().Barriers == barriers + 2 && !vkEndCommandBuffer(commands));
    CHECK(tilebindSubmitWith(device, vulkan.Queue, submit_one, NULL, NULL) == TILEBIND_E_OUTOFMEMORY);
    OK(tilebindSubmitWith(device, vulkan.Queue, submit_one, commands, NULL));
    OK(tilebindWaitIdle(device));
    CHECK(host.words[0] == 5);

    barriers = stats().Barriers;
    OK(tilebindTiledResourceBarrier(device, a, b));
    OK(tilebindFlush(device, NULL));
    CHECK(stats().Barriers > barriers);

    TILEBIND_DUPLICATE duplicate;
    write.pResource = b;
    commands = begin();
    OK(tilebindCmdPrepareAccess(device, commands, 1, &write, &count, &duplicate));
    CHECK(count == 1 && duplicate.First.Coordinate.X + duplicate.Second.Coordinate.X == 1 && warnings-- == 1);
    vkCmdFillBuffer(commands, raw_buffer(b), 0, VK_WHOLE_SIZE, 0);
    finish(commands);
    OK(tilebindDeclareContents(device, b, AT(0, 0), RUN(2), TILEBIND_CONTENTS_ZEROS));
    OK(tilebindReadTexels(device, a, &(TILEBIND_TEXEL_BOX){{8, 0, 0}, {4, 1, 1}, 0}, &word, 4));
    CHECK(word == 0);
    destroy_host_buffer(host);
}
