/* A small Vulkan renderer that owns its device, as the one that you adopt tilebind into does. */
#ifndef RENDERER_H
#define RENDERER_H

#include <tilebind.h>

typedef struct Renderer {
    VkInstance instance;
    VkDebugUtilsMessengerEXT messenger;
    VkPhysicalDevice physical;
    VkPhysicalDeviceFeatures features;
    TILEBIND_REQUIREMENTS families;
    VkDevice device;
    VkQueue queue, sparse_queue;
    VkCommandPool command_pool;
    VkPipelineLayout layout;
    VkPipeline pipeline;
    /* Warnings and errors from the layers. */
    int messages;
} Renderer;

/* Each ends the program, saying why, unless the call succeeded. */
void vk_check(VkResult result);
void check(TILEBIND_RESULT result);

void renderer_create(Renderer *r, const char *shaders, uint32_t layer_count, const char *const *layers);
void renderer_destroy(Renderer *r);
VkCommandBuffer renderer_begin(Renderer *r);
/* Records a render pass over `area` that paints `painted` green and keeps the rest. */
void renderer_draw(Renderer *r, VkCommandBuffer commands, VkImageView view, VkRect2D area, VkRect2D painted);

#endif
