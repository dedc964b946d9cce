/* What the C tests share. Each test is a process of its own, with a headless device. */
#include <stdlib.h>
#include <string.h>
#include <tilebind.h>

#define TEST(name) void name(void)
#define CHECK(condition) check(condition, #condition, __FILE__, __LINE__)
#define OK(call) CHECK((call) == TILEBIND_S_OK)
/* The call fails with E_INVALIDARG, and its message holds `words`. */
#define REFUSED(call, words) CHECK((call) == TILEBIND_E_INVALIDARG && strstr(tilebindGetLastErrorMessage(), words))
#define TAGS(resource, ...) \
    CHECK(has_tags(resource, (uint32_t[]){__VA_ARGS__}, sizeof((uint32_t[]){__VA_ARGS__}) / 4))

enum { TILE = 65536, WORDS = TILE / 4, DXGI_R32_TYPELESS = 39, DXGI_D32 = 40, DXGI_R32_UINT = 42, DXGI_BC1 = 71 };

typedef TILEBIND_TILED_RESOURCE_COORDINATE Coord;
typedef TILEBIND_TILE_REGION_SIZE Size;
#define AT(x, y) (&(Coord){x, y, 0, 0})
#define RUN(count) (&(Size){count, 0, 0, 0, 0})

typedef struct HostBuffer {
    VkBuffer raw;
    VkDeviceMemory memory;
    uint32_t *words;
} HostBuffer;

extern TilebindDevice *device;
extern TILEBIND_DEVICE_INFO vulkan;
/* Warnings so far. Any that is left at the end fails the test. */
extern int warnings;

void check(int condition, const char *text, const char *file, int line);
TilebindDevice *open_device(void);
/* Releases `handle` when the test ends. */
void *keep(void *handle);
TilebindPool *new_pool(uint32_t tiles);
TilebindResource *new_buffer(uint32_t tiles);
/* An R32_UINT image with one mip, whose sides are in tiles. */
TILEBIND_IMAGE_DESC image_desc(uint32_t width, uint32_t height);
TilebindResource *new_image(TILEBIND_IMAGE_DESC desc);
/* Maps all of `resource` to the pool tiles from `first` on. */
void map_all(TilebindResource *resource, TilebindPool *pool, uint32_t first);

/* A tile's data is made from its tag. Tag 0 is zeros, and UINT32_MAX is data that has no tag. */
void fill(uint32_t *tile, uint32_t tag);
uint32_t tag_of(const uint32_t *tile);
void write_tag(TilebindResource *resource, const Coord *at, uint32_t tag);
/* Whether `resource` has `count` tiles, and they read back with these tags. */
int has_tags(TilebindResource *resource, const uint32_t *tags, size_t count);

HostBuffer host_buffer(uint32_t tiles);
void destroy_host_buffer(HostBuffer buffer);
VkCommandBuffer begin(void);
/* Ends and submits `commands`, and waits. */
void finish(VkCommandBuffer commands);
TILEBIND_STATS stats(void);
