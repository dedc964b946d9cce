#define _GNU_SOURCE
#include "support.h"

#include <dlfcn.h>
#include <stdio.h>
#include <unistd.h>

TilebindDevice *device;
TILEBIND_DEVICE_INFO vulkan = {.StructSize = sizeof vulkan};
int warnings;

static TILEBIND_HEADLESS_DESC headless = {.StructSize = sizeof headless, .Validation = 1};
static VkCommandPool command_pool;
static void *kept[64];
static int kept_count;

void check(int condition, const char *text, const char *file, int line) {
    if (condition) return;
    fprintf(stderr, "%s:%d: %s\nthe last error was: %s\n", file, line, text, tilebindGetLastErrorMessage());
    _exit(1);
}

static void on_log(void *data, uint32_t level, const char *message) {
    if (level != TILEBIND_LOG_WARNING) return;
    fprintf(stderr, "%s\n", message);
    ++*(int *)data;
}

TilebindDevice *open_device(void) {
    TilebindDevice *opened;
    OK(tilebindCreateHeadlessDevice(&headless, &opened));
    return opened;
}

void *keep(void *handle) {
    CHECK(kept_count < 64);
    return kept[kept_count++] = handle;
}

TilebindPool *new_pool(uint32_t tiles) {
    TilebindPool *pool;
    OK(tilebindCreateTilePool(device, (uint64_t)tiles * TILE, NULL, &pool));
    return keep(pool);
}

TilebindResource *new_buffer(uint32_t tiles) {
    TilebindResource *buffer;
    TILEBIND_TILED_BUFFER_DESC desc = {.StructSize = sizeof desc, .SizeInBytes = (uint64_t)tiles * TILE};
    OK(tilebindCreateTiledBuffer(device, &desc, &buffer));
    return keep(buffer);
}

TILEBIND_IMAGE_DESC image_desc(uint32_t width, uint32_t height) {
    return (TILEBIND_IMAGE_DESC){.StructSize = sizeof(TILEBIND_IMAGE_DESC), .Width = width * 128,
                                 .Height = height * 128, .MipLevels = 1, .DxgiFormat = DXGI_R32_UINT};
}

TilebindResource *new_image(TILEBIND_IMAGE_DESC desc) {
    TilebindResource *image;
    OK(tilebindCreateImage(device, &desc, &image));
    return keep(image);
}

void map_all(TilebindResource *resource, TilebindPool *pool, uint32_t first) {
    OK(tilebindUpdateTileMappings(device, resource, 1, NULL, NULL, pool, 1, NULL, &first, NULL, 0));
}

void fill(uint32_t *tile, uint32_t tag) {
    for (uint32_t i = 0; i < WORDS; i++) tile[i] = tag * (i + 1);
}

uint32_t tag_of(const uint32_t *tile) {
    for (uint32_t i = 0; i < WORDS; i++) {
        if (tile[i] != tile[0] * (i + 1)) return UINT32_MAX;
    }
    return tile[0];
}

void write_tag(TilebindResource *resource, const Coord *at, uint32_t tag) {
    uint32_t tile[WORDS];
    fill(tile, tag);
    OK(tilebindUpdateTiles(device, resource, at, RUN(1), tile, 0));
}

int has_tags(TilebindResource *resource, const uint32_t *tags, size_t count) {
    uint32_t total, *data = malloc(count * TILE);
    OK(tilebindGetResourceTiling(device, resource, &total, NULL, NULL, NULL, 0, NULL));
    OK(tilebindReadTiles(device, resource, AT(0, 0), RUN(total), data, count * TILE));
    int same = total == count;
    for (size_t i = 0; i < total; i++) {
        uint32_t tag = tag_of(data + i * WORDS);
        if (tag == tags[i]) continue;
        fprintf(stderr, "tile %zu holds %u, not %u\n", i, tag, tags[i]);
        same = 0;
    }
    free(data);
    return same;
}

HostBuffer host_buffer(uint32_t tiles) {
    HostBuffer buffer;
    VkMemoryRequirements needs;
    VkPhysicalDeviceMemoryProperties memory;
    VkBufferCreateInfo info = {.sType = VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO, .size = tiles * TILE,
                               .usage = VK_BUFFER_USAGE_TRANSFER_SRC_BIT | VK_BUFFER_USAGE_TRANSFER_DST_BIT};
    CHECK(!vkCreateBuffer(vulkan.Device, &info, NULL, &buffer.raw));
    vkGetBufferMemoryRequirements(vulkan.Device, buffer.raw, &needs);
    vkGetPhysicalDeviceMemoryProperties(vulkan.PhysicalDevice, &memory);
    uint32_t type = 0;
    while (!(needs.memoryTypeBits >> type & 1 && memory.memoryTypes[type].propertyFlags & VK_MEMORY_PROPERTY_HOST_COHERENT_BIT)) type++;
    VkMemoryAllocateInfo allocation = {VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_INFO, NULL, needs.size, type};
    CHECK(!vkAllocateMemory(vulkan.Device, &allocation, NULL, &buffer.memory));
    CHECK(!vkBindBufferMemory(vulkan.Device, buffer.raw, buffer.memory, 0));
    CHECK(!vkMapMemory(vulkan.Device, buffer.memory, 0, VK_WHOLE_SIZE, 0, (void **)&buffer.words));
    return buffer;
}

void destroy_host_buffer(HostBuffer buffer) {
    OK(tilebindWaitIdle(device));
    vkDestroyBuffer(vulkan.Device, buffer.raw, NULL);
    vkFreeMemory(vulkan.Device, buffer.memory, NULL);
}

VkCommandBuffer begin(void) {
    VkCommandBuffer commands;
    VkCommandBufferAllocateInfo info = {VK_STRUCTURE_TYPE_COMMAND_BUFFER_ALLOCATE_INFO, NULL, command_pool, 0, 1};
    CHECK(!vkAllocateCommandBuffers(vulkan.Device, &info, &commands));
    CHECK(!vkBeginCommandBuffer(commands, &(VkCommandBufferBeginInfo){.sType = VK_STRUCTURE_TYPE_COMMAND_BUFFER_BEGIN_INFO}));
    return commands;
}

void finish(VkCommandBuffer commands) {
    TILEBIND_SYNC_POINT done;
    CHECK(!vkEndCommandBuffer(commands));
    OK(tilebindSubmit(device, 1, &commands, &done));
    OK(tilebindWait(device, &done, UINT64_MAX));
}

TILEBIND_STATS stats(void) {
    TILEBIND_STATS now = {.StructSize = sizeof now};
    OK(tilebindGetStats(device, &now));
    return now;
}

/* Arguments: the test's name, then the layers. */
int main(int argc, char **argv) {
    void (*test)(void);
    *(void **)&test = dlsym(RTLD_DEFAULT, argv[1]);
    CHECK(test != NULL);
    alarm(300);
    headless.NumLayers = argc - 2;
    headless.ppLayers = (const char *const *)argv + 2;
    tilebindSetLogCallback(on_log, &warnings);
    device = open_device();
    OK(tilebindGetDeviceInfo(device, &vulkan));
    VkCommandPoolCreateInfo info = {VK_STRUCTURE_TYPE_COMMAND_POOL_CREATE_INFO, NULL, 0, vulkan.QueueFamily};
    CHECK(!vkCreateCommandPool(vulkan.Device, &info, NULL, &command_pool));

    test();

    OK(tilebindWaitIdle(device));
    vkDestroyCommandPool(vulkan.Device, command_pool, NULL);
    /* The device's handle goes first: the others keep the device alive. */
    OK(tilebindRelease(device));
    for (int i = 0; i < kept_count; i++) OK(tilebindRelease(kept[i]));
    CHECK(warnings == 0);
    return 0;
}
