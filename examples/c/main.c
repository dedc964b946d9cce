/* Adopts a renderer's device, maps three of a render target's four tiles, draws across them and
 * checks every pixel.
 *
 *     example SHADER_FOLDER [LAYER...]
 */
#include <stdio.h>

#include "renderer.h"

/* One column of tiles, each 128 x 128. The third stays NULL. */
enum { WIDTH = 128, HEIGHT = 512, NULL_TILE = 2, DXGI_R8G8B8A8_UNORM = 28 };

static const VkRect2D WHOLE = {{0, 0}, {WIDTH, HEIGHT}};
static const VkRect2D STRIPE = {{32, 0}, {64, HEIGHT}};

static TilebindDevice *adopt(const Renderer *r) {
    TilebindDevice *device;
    TILEBIND_ADOPT_DESC desc = {
        .StructSize = sizeof desc,
        .pfnGetInstanceProcAddr = vkGetInstanceProcAddr,
        .Instance = r->instance,
        .PhysicalDevice = r->physical,
        .Device = r->device,
        .pEnabledFeatures = &r->features,
        .Queue = r->queue,
        .QueueFamily = r->families.GraphicsFamily,
        .SparseQueue = r->sparse_queue,
        .SparseQueueFamily = r->families.SparseFamily,
        .Flags = TILEBIND_ADOPT_DEBUG_UTILS,
    };
    check(tilebindAdoptDevice(&desc, &device));
    return device;
}

static void draw(Renderer *r, TilebindDevice *device, TilebindResource *image) {
    TILEBIND_RESOURCE_INFO info = {.StructSize = sizeof info};
    check(tilebindGetResourceInfo(image, &info));
    VkImageView view;
    VkImageViewCreateInfo view_info = {
        .sType = VK_STRUCTURE_TYPE_IMAGE_VIEW_CREATE_INFO,
        .image = info.Image,
        .viewType = VK_IMAGE_VIEW_TYPE_2D,
        .format = info.Format,
        .subresourceRange = {VK_IMAGE_ASPECT_COLOR_BIT, 0, 1, 0, 1},
    };
    vk_check(vkCreateImageView(r->device, &view_info, NULL, &view));

    /* Newly mapped tiles must be cleared before a draw. This records that clear. */
    VkCommandBuffer commands = renderer_begin(r);
    TILEBIND_RENDER_TARGET target = {.StructSize = sizeof target, .pImage = image};
    check(tilebindCmdPrepareRender(device, commands, 1, &target, &WHOLE));
    renderer_draw(r, commands, view, WHOLE, STRIPE);
    vk_check(vkEndCommandBuffer(commands));

    /* The binds go first, and the submission waits for them on the GPU. */
    TILEBIND_SYNC_POINT done;
    check(tilebindSubmit(device, 1, &commands, &done));
    check(tilebindWait(device, &done, UINT64_MAX));
    vkDestroyImageView(r->device, view, NULL);
}

static int count_wrong_pixels(TilebindDevice *device, TilebindResource *image) {
    static uint8_t pixels[HEIGHT][WIDTH][4];
    TILEBIND_TEXEL_BOX all;
    check(tilebindGetSubresourceBox(image, 0, &all));
    check(tilebindReadTexels(device, image, &all, pixels, sizeof pixels));
    int wrong = 0;
    for (int y = 0; y < HEIGHT; y++) {
        for (int x = 0; x < WIDTH; x++) {
            const uint8_t *p = pixels[y][x];
            int on = y / 128 == NULL_TILE ? 0 : 255, painted = x >= 32 && x < 96;
            wrong += p[0] != 0 || p[1] != (painted ? on : 0) || p[2] != (painted ? 0 : on) || p[3] != on;
        }
    }
    return wrong;
}

int main(int argc, char **argv) {
    if (argc < 2) {
        fputs("usage: example SHADER_FOLDER [LAYER...]\n", stderr);
        return 2;
    }
    Renderer renderer;
    renderer_create(&renderer, argv[1], (uint32_t)argc - 2, (const char *const *)argv + 2);
    TilebindDevice *device = adopt(&renderer);

    TilebindPool *pool;
    TilebindResource *image;
    TILEBIND_IMAGE_DESC desc = {
        .StructSize = sizeof desc,
        .pName = "target",
        .Width = WIDTH,
        .Height = HEIGHT,
        .MipLevels = 1,
        .DxgiFormat = DXGI_R8G8B8A8_UNORM,
        .Usage = VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT,
        .StalePolicy = {TILEBIND_STALE_CLEAR_FLOAT, {.color = {.float32 = {0, 0, 1, 1}}}},
    };
    check(tilebindCreateTilePool(device, 3 * TILEBIND_TILED_RESOURCE_TILE_SIZE_IN_BYTES, "pool", &pool));
    check(tilebindCreateImage(device, &desc, &image));

    const uint32_t flags[] = {0, TILEBIND_TILE_RANGE_NULL, 0}, offsets[] = {1, 0, 0}, counts[] = {2, 1, 1};
    check(tilebindUpdateTileMappings(device, image, 1, NULL, NULL, pool, 3, flags, offsets, counts, 0));

    draw(&renderer, device, image);
    int wrong = count_wrong_pixels(device, image);

    check(tilebindRelease(pool));
    check(tilebindRelease(image));
    check(tilebindRelease(device));
    renderer_destroy(&renderer);
    printf("%d of %d pixels are right, with %d messages\n", WIDTH * HEIGHT - wrong, WIDTH * HEIGHT, renderer.messages);
    return wrong || renderer.messages;
}
