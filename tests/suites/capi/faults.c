/* Bad arguments. Each must be refused with a reason, and change nothing. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "support.h"

static uint64_t seed = 1;

static uint32_t below(uint32_t limit) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (seed >> 33) % limit;
}

/* Mostly `usual`, and now and then a number at some edge. */
static uint64_t wild(uint64_t usual) {
    static const uint64_t edges[] = {0, 1, 2, 3, 7, 255, 65535, 65536, 1 << 24, 0x7fffffff, 0x80000000, 0xfffffffe,
                                     0xffffffff, 0x100000000, INT64_MAX, UINT64_MAX - 65535, UINT64_MAX};
    return below(8) ? usual : edges[below(sizeof edges / sizeof *edges)];
}

static void *or_null(void *pointer) { return below(12) ? pointer : NULL; }

/* Room for `bytes` that ends where memory does, so that any access past it crashes. */
static void *fenced(int slot, size_t bytes) {
    enum { ROOM = 4 * TILE };
    static char *rooms[8];
    if (!rooms[slot]) {
        rooms[slot] = mmap(NULL, ROOM + TILE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(!mprotect(rooms[slot] + ROOM, TILE, PROT_NONE));
    }
    return rooms[slot] + ROOM - bytes;
}

static Coord wild_coord(void) { return (Coord){wild(below(3)), wild(below(2)), wild(0), wild(0)}; }

static Size wild_size(void) {
    uint32_t width = 1 + below(2);
    return (Size){wild(width), wild(below(2)), wild(width), wild(1), wild(1)};
}

static TILEBIND_TEXEL_BOX wild_texels(void) {
    return (TILEBIND_TEXEL_BOX){{wild(below(300)), wild(below(200)), wild(0)}, {wild(4), wild(4), wild(1)}, wild(0)};
}

static TILEBIND_AREA wild_area(void) {
    return (TILEBIND_AREA){wild(below(4)), wild_coord(), wild_size(), wild(0), wild(1), wild(0), wild(1), wild_texels()};
}

/* Says whether a call succeeded. It must not have hit a bug, and a failure must have a reason. */
static int succeeded(TILEBIND_RESULT result) {
    TILEBIND_ERROR_INFO error = {.StructSize = sizeof error};
    if (result == TILEBIND_S_OK) return 1;
    CHECK(result == TILEBIND_E_INVALIDARG || result == TILEBIND_E_OUTOFMEMORY ||
          result == TILEBIND_DXGI_ERROR_UNSUPPORTED || result == TILEBIND_DXGI_ERROR_INVALID_CALL);
    OK(tilebindGetLastError(&error));
    CHECK(error.Result == result && strstr(tilebindGetLastErrorMessage(), ": "));
    return 0;
}

enum { TILES = 6, POOL = 4 };

/* The tag that each tile should show, if pool tile n holds n + 1. */
static void expected_tags(TilebindResource *image, uint32_t *tags) {
    for (uint32_t i = 0; i < TILES; i++) {
        TILEBIND_MAPPING mapping;
        OK(tilebindGetTileMapping(image, AT(i % 3, i / 3), &mapping));
        tags[i] = mapping.PoolId ? mapping.PoolTile + 1 : 0;
    }
}

static TILEBIND_RESULT wild_mapping_call(TilebindQueue *queue, TilebindResource *image, TilebindPool *pool) {
    uint32_t regions = below(3), ranges = below(4) ? regions : below(4), flags = wild(0), kind = below(6);
    Coord *coords = fenced(0, regions * sizeof(Coord)), to = wild_coord(), from = wild_coord();
    Size *sizes = fenced(1, regions * sizeof(Size)), size = wild_size();
    uint32_t *kinds = fenced(2, ranges * 4), *offsets = fenced(3, ranges * 4), *counts = fenced(4, ranges * 4);
    for (uint32_t i = 0; i < regions; i++) coords[i] = wild_coord(), sizes[i] = wild_size();
    for (uint32_t i = 0; i < ranges; i++) {
        kinds[i] = wild((uint32_t[]){0, 0, 0, 1, 2, 4}[below(6)]), offsets[i] = wild(below(POOL));
        counts[i] = wild(i < regions ? sizes[i].NumTiles : 0);
    }
    /* A count past the limit is refused before its array is read. */
    if (!below(30)) regions = TILEBIND_MAX_REGIONS + 1 + below(INT32_MAX);
    if (!below(30)) ranges = UINT32_MAX - below(2);
    if (kind == 0) return tilebindCopyTileMappings(device, or_null(image), or_null(&to), or_null(image), or_null(&from), or_null(&size), flags);
    if (kind == 1) return tilebind12CopyTileMappings(queue, or_null(image), or_null(&to), or_null(image), or_null(&from), or_null(&size), flags);
    if (kind < 4) {
        return tilebindUpdateTileMappings(device, or_null(image), regions, or_null(coords), or_null(sizes), or_null(pool),
                                          ranges, or_null(kinds), or_null(offsets), or_null(counts), flags);
    }
    return tilebind12UpdateTileMappings(queue, or_null(image), regions, or_null(coords), or_null(sizes), or_null(pool),
                                        ranges, or_null(kinds), or_null(offsets), or_null(counts), flags);
}

TEST(faults_wild_mapping_calls_change_nothing_or_read_back) {
    TilebindQueue *queue;
    OK(tilebind12CreateCommandQueue(device, &queue));
    TilebindPool *pool = new_pool(POOL);
    TilebindResource *window = new_image(image_desc(POOL, 1)), *image = new_image(image_desc(3, 2));
    map_all(window, pool, 0);
    for (uint32_t x = 0; x < POOL; x++) write_tag(window, AT(x, 0), x + 1);
    OK(tilebindWaitIdle(device));
    uint32_t before[TILES] = {0}, after[TILES], changes = 0;
    for (int i = 1; i <= 20000; i++) {
        int accepted = succeeded(wild_mapping_call(queue, image, pool));
        expected_tags(image, after);
        int changed = memcmp(before, after, sizeof after) != 0;
        CHECK(accepted || !changed);
        changes += changed;
        memcpy(before, after, sizeof after);
        if (i % 1000 == 0) CHECK(has_tags(image, after, TILES));
    }
    CHECK(changes > 500);
    TAGS(window, 1, 2, 3, 4);
    OK(tilebindRelease(queue));
}

/* Every write is of zeros, from a source of zeros, so a wild one would show in the guard tiles. */
TEST(faults_wild_copies_and_queries_stay_in_bounds) {
    TilebindPool *pool = new_pool(2 + 2 * TILES);
    TilebindResource *guard = new_buffer(2), *both[] = {new_image(image_desc(3, 2)), new_buffer(TILES)};
    OK(tilebindUpdateTileMappings(device, guard, 1, NULL, NULL, pool, 2, NULL, (uint32_t[]){0, 1 + 2 * TILES}, NULL, 0));
    write_tag(guard, AT(0, 0), 1), write_tag(guard, AT(1, 0), 2);
    map_all(both[0], pool, 1), map_all(both[1], pool, 1 + TILES);
    HostBuffer host = host_buffer(2);
    int accepted[14] = {0};
    for (int i = 0; i < 2800; i++) {
        TilebindResource *r = or_null(both[below(4) == 0]), *other = or_null(both[below(4) == 0]);
        Coord at = wild_coord();
        Size size = wild_size();
        TILEBIND_TEXEL_BOX texels = wild_texels(), more = wild_texels();
        TILEBIND_BOX box = {wild(0), wild(0), wild(0), wild(4), wild(4), wild(1)};
        TILEBIND_AREA area = wild_area();
        uint32_t count = below(3), kind = i % 14;
        uint64_t bytes = below(8) ? 64 : below(128);
        void *tiles = fenced(0, count * TILE), *data = fenced(1, bytes);
        TILEBIND_RESULT result;
        switch (kind) {
        case 0: size.NumTiles = count; result = tilebindUpdateTiles(device, r, or_null(&at), &size, or_null(tiles), wild(1)); break;
        case 1: result = tilebindReadTiles(device, r, &at, or_null(&size), or_null(tiles), count * TILE); break;
        case 2: result = tilebindUpdateTexels(device, r, or_null(&texels), or_null(data), bytes); break;
        case 3: result = tilebindReadTexels(device, r, or_null(&texels), or_null(data), bytes); break;
        case 4: result = tilebindCopyTiles(device, r, &at, &size, host.raw, wild(0), wild(2 << below(2))); break;
        case 5: result = tilebindCopyTexels(device, r, &texels, host.raw, wild(4), wild(2 << below(2))); break;
        case 6: result = tilebindCopyRegion(device, r, &texels, other, or_null(&more)); break;
        case 7: result = tilebindCopySubresourceRegion(device, r, wild(0), wild(8), wild(8), wild(0), other, wild(0), or_null(&box)); break;
        case 8: box.right = box.left + 4, box.bottom = box.top + 2;
                result = tilebindUpdateSubresource(device, r, wild(0), &box, or_null(fenced(2, 48)), below(33), wild(0)); break;
        case 9: result = tilebindTiledAreaBarrier(device, r, or_null(&area), other, NULL); break;
        case 10: result = tilebindGetStaleTiles(r, &area, or_null(&count), or_null(fenced(3, count * sizeof(Coord)))); break;
        case 11: result = tilebindGetResourceTiling(device, r, NULL, NULL, NULL, or_null(&count), wild(0), or_null(fenced(3, count * 12))); break;
        case 12: result = tilebindGetPoolTileUsers(pool, wild(1), &count, fenced(3, count * sizeof(TILEBIND_RESOURCE_TILE))); break;
        default: result = tilebindDeclareContents(device, r, &at, &size, wild(0));
        }
        accepted[kind] += succeeded(result);
    }
    for (int kind = 0; kind < 14; kind++) CHECK(accepted[kind] > 0 && accepted[kind] < 200);
    TAGS(guard, 1, 2);
    destroy_host_buffer(host);
}

TEST(faults_wild_descriptions_and_passes_are_refused_or_valid) {
    TILEBIND_IMAGE_DESC usual = image_desc(1, 2);
    usual.Usage = VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT;
    TilebindResource *target = new_image(usual);
    OK(tilebindWaitIdle(device));
    TILEBIND_STATS before = stats();
    int made = 0, prepared = 0;
    for (int i = 0; i < 1200; i++) {
        TilebindResource *resource = target;
        TILEBIND_IMAGE_DESC image = {sizeof image, wild(0), wild(300), wild(200), wild(0), wild(0), wild(0), wild(0), wild(below(100)),
                                     wild(0), wild(0), wild(0), wild(0), {wild(0), {.color = {.uint32 = {wild(0)}}}}, wild(0), NULL};
        TILEBIND_TILED_BUFFER_DESC buffer = {sizeof buffer, wild(0), wild(TILE), "%s\n\xff", wild(0)};
        TILEBIND12_RESOURCE_DESC reserved = {wild(3), wild(0), wild(256), wild(256), wild(1), wild(1), wild(28), {wild(1), wild(0)}, wild(2), wild(below(2))};
        TILEBIND12_CLEAR_VALUE clear = {wild(28), {(float)wild(1)}};
        TILEBIND_TEXTURE2D_DESC flat = {wild(256), wild(256), wild(0), wild(1), wild(28), {wild(1), wild(0)}, wild(0), wild(8), 0, wild(0x40000)};
        TILEBIND_TEXTURE3D_DESC deep = {wild(64), wild(64), wild(64), wild(0), wild(28), 0, wild(8), wild(0), wild(0x40000)};
        TILEBIND_RESULT result = i % 5 == 0   ? tilebindCreateImage(device, or_null(&image), &resource)
                                 : i % 5 == 1 ? tilebindCreateTiledBuffer(device, or_null(&buffer), &resource)
                                 : i % 5 == 2 ? tilebindCreateTexture2D(device, or_null(&flat), NULL, &resource)
                                 : i % 5 == 3 ? tilebindCreateTexture3D(device, or_null(&deep), NULL, &resource)
                                              : tilebind12CreateReservedResource(device, &reserved, wild(0), below(2) ? &clear : NULL, &resource);
        CHECK(succeeded(result) == (resource != NULL));
        if (!resource) continue;
        made++;
        OK(tilebindRelease(resource));
        OK(tilebindWaitIdle(device));
    }
    CHECK(made > 100 && stats().AddressBytes <= before.AddressBytes + TILE);

    VkCommandBuffer commands = begin();
    for (int i = 0; i < 1000; i++) {
        TILEBIND_RENDER_TARGET one = {sizeof one, 0, or_null(target), wild(0), wild(0), wild(1)};
        TILEBIND_USE use = {sizeof use, or_null(target), VK_PIPELINE_STAGE_2_ALL_TRANSFER_BIT, VK_ACCESS_2_TRANSFER_READ_BIT, wild_area()};
        VkRect2D area = {{wild(0), wild(0)}, {wild(128), wild(200)}};
        uint32_t count = below(20) ? below(2) : UINT32_MAX;
        prepared += succeeded(i % 2 ? tilebindCmdPrepareRender(device, or_null(commands), count, or_null(&one), or_null(&area))
                                    : tilebindCmdPrepareAccess(device, or_null(commands), count, or_null(&use), NULL, NULL));
    }
    CHECK(prepared > 100 && prepared < 900);
    finish(commands);
}

TEST(faults_huge_requests_allocate_nothing) {
    TilebindResource *buffer = new_buffer(2), *resource;
    TilebindPool *pool = new_pool(1), *other;
    TilebindUpload *upload;
    uint32_t reuse = TILEBIND_TILE_RANGE_REUSE_SINGLE_TILE, zero = 0;
    void *data, *end = fenced(0, 0);
    /* With no address space to spare, a large allocation would end the process. */
    struct rlimit old, none;
    CHECK(!getrlimit(RLIMIT_AS, &old));
    none = old, none.rlim_cur = 0;
    CHECK(!setrlimit(RLIMIT_AS, &none));
    REFUSED(tilebindUpdateTileMappings(device, buffer, 1, NULL, RUN(UINT32_MAX), pool, 1, &reuse, &zero, NULL, 0), "at most 2");
    REFUSED(tilebindUpdateTileMappings(device, buffer, UINT32_MAX, AT(0, 0), NULL, pool, 1, &reuse, &zero, NULL, 0), "at most 4194304");
    REFUSED(tilebindUpdateTiles(device, buffer, AT(0, 0), RUN(UINT32_MAX), &zero, 0), "at most 2");
    REFUSED(tilebindCreateTilePool(device, (uint64_t)TILE << 32, NULL, &other), "at most");
    REFUSED(tilebindResizeTilePool(device, pool, (uint64_t)TILE << 32), "at most");
    REFUSED(tilebind12CreateHeap(device, &(TILEBIND12_HEAP_DESC){.SizeInBytes = UINT64_MAX, .Properties.Type = 1}, &other), "at most");
    REFUSED(tilebindCreateTiledBuffer(device, &(TILEBIND_TILED_BUFFER_DESC){.StructSize = sizeof(TILEBIND_TILED_BUFFER_DESC), .SizeInBytes = UINT64_MAX}, &resource), "at most");
    REFUSED(tilebindCreateUpload(device, UINT64_MAX, &data, &upload), "at most");
    REFUSED(tilebindSubmit(device, UINT32_MAX, end, NULL), "at most");
    CHECK(!setrlimit(RLIMIT_AS, &old));
    TAGS(buffer, 0, 0);
}

TEST(faults_handles_and_struct_sizes_are_checked) {
    TilebindResource *buffer = new_buffer(1), *made;
    TilebindPool *pool = new_pool(1);
    TilebindDevice *other = keep(open_device());
    REFUSED(tilebindRelease(NULL), "tilebindRelease: pHandle is NULL");
    REFUSED(tilebindFlush(NULL, NULL), "pDevice is NULL");
    REFUSED(tilebindFlush((void *)pool, NULL), "not a device");
    REFUSED(tilebind12Signal((void *)device, VK_NULL_HANDLE, 1), "not a queue");
    REFUSED(tilebindCopyResource(device, buffer, (void *)pool), "pSrcResource is not a tiled resource");
    REFUSED(tilebindSetStalePolicy(buffer, NULL), "not an image");
    REFUSED(tilebindResizeTilePool(other, pool, 0), "another device");
    REFUSED(tilebindGetResourceTiling(other, buffer, NULL, NULL, NULL, NULL, 0, NULL), "another device");
    REFUSED(tilebindCopyResource(other, buffer, buffer), "another device");
    REFUSED(tilebindSubmit(device, 1, &(VkCommandBuffer){NULL}, NULL), "NULL");
    OK(tilebindAddRef(buffer));
    OK(tilebindRelease(buffer));
    TAGS(buffer, 0);

    /* A caller that was built against a later header. */
    struct { TILEBIND_TILED_BUFFER_DESC desc; uint64_t later; } grown = {{.StructSize = sizeof grown, .SizeInBytes = 1, .pName = "%s\n"}, 0};
    OK(tilebindCreateTiledBuffer(device, &grown.desc, &made));
    struct { TILEBIND_RESOURCE_INFO info; uint64_t later; } wide = {{.StructSize = sizeof wide}, 5};
    OK(tilebindGetResourceInfo(keep(made), &wide.info));
    CHECK(wide.info.Width == 1 && !strcmp(wide.info.pName, "%s\n") && wide.info.StructSize == sizeof wide && wide.later == 0);
    grown.later = 1;
    CHECK(tilebindCreateTiledBuffer(device, &grown.desc, &made) == TILEBIND_DXGI_ERROR_UNSUPPORTED && !made);
    uint32_t *short_struct = fenced(0, 8);
    *short_struct = 8;
    REFUSED(tilebindCreateTiledBuffer(device, (void *)short_struct, &made), "StructSize");
    REFUSED(tilebindGetStats(device, (void *)short_struct), "StructSize");
    *short_struct = UINT32_MAX;
    REFUSED(tilebindGetStats(device, (void *)short_struct), "StructSize");
}

/* A driver that fails its binds, between the runtime and the real one. */
static VkResult bind_result;
static const char *hidden = "";

static VKAPI_ATTR VkResult VKAPI_CALL failing_bind(VkQueue queue, uint32_t count, const VkBindSparseInfo *infos, VkFence fence) {
    return bind_result ? bind_result : vkQueueBindSparse(queue, count, infos, fence);
}

static VKAPI_ATTR PFN_vkVoidFunction VKAPI_CALL device_function(VkDevice raw, const char *name) {
    if (!strcmp(name, hidden)) return NULL;
    return strcmp(name, "vkQueueBindSparse") ? vkGetDeviceProcAddr(raw, name) : (PFN_vkVoidFunction)failing_bind;
}

static VKAPI_ATTR PFN_vkVoidFunction VKAPI_CALL instance_function(VkInstance raw, const char *name) {
    return strcmp(name, "vkGetDeviceProcAddr") ? vkGetInstanceProcAddr(raw, name) : (PFN_vkVoidFunction)device_function;
}

static void count_release(void *count) { ++*(int *)count; }

TEST(faults_of_the_driver_become_hresults) {
    VkPhysicalDeviceFeatures features = {0};
    TILEBIND_REQUIREMENTS needs = {.StructSize = sizeof needs};
    TilebindDevice *owner = device;
    TilebindResource *buffer;
    TilebindPool *pool;
    int released = 0;
    TILEBIND_ADOPT_DESC desc = {.StructSize = sizeof desc, .pfnGetInstanceProcAddr = instance_function, .Instance = vulkan.Instance,
                                .PhysicalDevice = vulkan.PhysicalDevice, .Device = vulkan.Device, .pEnabledFeatures = &features,
                                .Queue = vulkan.Queue, .QueueFamily = vulkan.QueueFamily, .pfnReleased = count_release, .pUserData = &released};
    OK(tilebindGetRequirements(vkGetInstanceProcAddr, vulkan.Instance, vulkan.PhysicalDevice, &needs));
    desc.SparseQueueFamily = needs.SparseFamily;
    vkGetDeviceQueue(vulkan.Device, needs.SparseFamily, 0, &desc.SparseQueue);
    CHECK(tilebindAdoptDevice(&desc, &device) == TILEBIND_DXGI_ERROR_UNSUPPORTED && !device);
    OK(tilebindEnableFeatures(vkGetInstanceProcAddr, vulkan.Instance, vulkan.PhysicalDevice, &features,
                              &(VkPhysicalDeviceVulkan12Features){0}, &(VkPhysicalDeviceVulkan13Features){0}));
    hidden = "vkQueueSubmit2";
    CHECK(tilebindAdoptDevice(&desc, &device) == TILEBIND_DXGI_ERROR_UNSUPPORTED && strstr(tilebindGetLastErrorMessage(), "1.3"));
    hidden = "";
    OK(tilebindAdoptDevice(&desc, &device));
    OK(tilebindCreateTilePool(device, TILE, NULL, &pool));
    OK(tilebindCreateTiledBuffer(device, &(TILEBIND_TILED_BUFFER_DESC){.StructSize = sizeof(TILEBIND_TILED_BUFFER_DESC), .SizeInBytes = TILE}, &buffer));
    map_all(buffer, pool, 0);
    write_tag(buffer, AT(0, 0), 6);
    bind_result = VK_ERROR_OUT_OF_DEVICE_MEMORY;
    CHECK(tilebindFlush(device, NULL) == TILEBIND_E_OUTOFMEMORY);
    bind_result = VK_SUCCESS;
    TAGS(buffer, 6);

    OK(tilebindUpdateTileMappings(device, buffer, 1, NULL, NULL, NULL, 1, &(uint32_t){TILEBIND_TILE_RANGE_NULL}, NULL, NULL, 0));
    bind_result = VK_ERROR_DEVICE_LOST;
    CHECK(tilebindFlush(device, NULL) == TILEBIND_DXGI_ERROR_DEVICE_REMOVED);
    CHECK(tilebindResizeTilePool(device, pool, 0) == TILEBIND_DXGI_ERROR_DEVICE_REMOVED);
    OK(tilebindRelease(device));
    OK(tilebindRelease(pool));
    CHECK(released == 0);
    OK(tilebindRelease(buffer));
    CHECK(released == 1);
    device = owner;
}

static int errors_logged;

static void reenter(void *data, uint32_t level, const char *message) {
    (void)data, (void)message;
    __sync_fetch_and_add(level == TILEBIND_LOG_ERROR ? &errors_logged : &warnings, 1);
    if (level == TILEBIND_LOG_ERROR) CHECK(stats().PoolBytes > 0 && tilebindAddRef(NULL) < 0);
}

typedef struct Worker {
    pthread_t thread;
    TilebindResource *buffer;
    TilebindPool *pool;
    uint32_t index;
} Worker;

static void *work(void *argument) {
    Worker *w = argument;
    CHECK(!*tilebindGetLastErrorMessage());
    for (uint32_t round = 1; round <= 10; round++) {
        TILEBIND_ERROR_INFO error = {.StructSize = sizeof error};
        REFUSED(tilebindCopyTileMappings(device, w->buffer, AT(0, 0), w->buffer, AT(0, 0), RUN(10 + w->index), 0), "tilebindCopyTileMappings");
        map_all(w->buffer, w->pool, 2 * w->index + round % 2);
        write_tag(w->buffer, AT(0, 0), 100 * w->index + round);
        TAGS(w->buffer, 100 * w->index + round);
        OK(tilebindGetLastError(&error));
        CHECK(error.Kind == TILEBIND_ERROR_OUT_OF_RANGE && error.Value == 10 + w->index && error.Limit == 1);
    }
    return NULL;
}

TEST(faults_stay_on_their_thread_and_the_log_may_call_back) {
    Worker workers[4];
    TilebindPool *pool = new_pool(8);
    tilebindSetLogCallback(reenter, NULL);
    for (uint32_t i = 0; i < 4; i++) {
        workers[i] = (Worker){.buffer = new_buffer(1), .pool = pool, .index = i};
        CHECK(!pthread_create(&workers[i].thread, NULL, work, &workers[i]));
    }
    for (int i = 0; i < 4; i++) CHECK(!pthread_join(workers[i].thread, NULL));
    CHECK(errors_logged == 40);
}
