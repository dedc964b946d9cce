/* Plain Vulkan, but for the two calls in `create_device` that ask what tilebind needs. */
#include "renderer.h"

#include <stdio.h>
#include <stdlib.h>

static void fail(const char *what, const char *why) {
    fprintf(stderr, "error: %s%s\n", what, why);
    exit(1);
}

void vk_check(VkResult result) {
    if (result < 0) {
        fprintf(stderr, "error: Vulkan failed with %d\n", (int)result);
        exit(1);
    }
}

void check(TILEBIND_RESULT result) {
    if (result < 0) fail("", tilebindGetLastErrorMessage());
}

static VKAPI_ATTR VkBool32 VKAPI_CALL on_message(VkDebugUtilsMessageSeverityFlagBitsEXT severity,
                                                 VkDebugUtilsMessageTypeFlagsEXT type,
                                                 const VkDebugUtilsMessengerCallbackDataEXT *data, void *renderer) {
    (void)severity, (void)type;
    fprintf(stderr, "%s\n", data->pMessage);
    ((Renderer *)renderer)->messages++;
    return VK_FALSE;
}

static void create_instance(Renderer *r, uint32_t layer_count, const char *const *layers) {
    const char *extension = VK_EXT_DEBUG_UTILS_EXTENSION_NAME;
    VkApplicationInfo application = {.sType = VK_STRUCTURE_TYPE_APPLICATION_INFO, .apiVersion = VK_API_VERSION_1_3};
    VkInstanceCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
        .pApplicationInfo = &application,
        .enabledLayerCount = layer_count,
        .ppEnabledLayerNames = layers,
        .enabledExtensionCount = 1,
        .ppEnabledExtensionNames = &extension,
    };
    vk_check(vkCreateInstance(&info, NULL, &r->instance));

    VkDebugUtilsMessengerCreateInfoEXT listen = {
        .sType = VK_STRUCTURE_TYPE_DEBUG_UTILS_MESSENGER_CREATE_INFO_EXT,
        .messageSeverity = VK_DEBUG_UTILS_MESSAGE_SEVERITY_WARNING_BIT_EXT | VK_DEBUG_UTILS_MESSAGE_SEVERITY_ERROR_BIT_EXT,
        .messageType = VK_DEBUG_UTILS_MESSAGE_TYPE_GENERAL_BIT_EXT | VK_DEBUG_UTILS_MESSAGE_TYPE_VALIDATION_BIT_EXT |
                       VK_DEBUG_UTILS_MESSAGE_TYPE_PERFORMANCE_BIT_EXT,
        .pfnUserCallback = on_message,
        .pUserData = r,
    };
    PFN_vkVoidFunction create = vkGetInstanceProcAddr(r->instance, "vkCreateDebugUtilsMessengerEXT");
    vk_check(((PFN_vkCreateDebugUtilsMessengerEXT)create)(r->instance, &listen, NULL, &r->messenger));
}

static void create_device(Renderer *r) {
    VkPhysicalDevice all[16];
    uint32_t count = 16;
    vk_check(vkEnumeratePhysicalDevices(r->instance, &count, all));
    r->families.StructSize = sizeof r->families;
    for (uint32_t i = 0; i < count && !r->physical; i++) {
        if (tilebindGetRequirements(vkGetInstanceProcAddr, r->instance, all[i], &r->families) >= 0) r->physical = all[i];
    }
    if (!r->physical) fail("no device has sparse residency. ", tilebindGetLastErrorMessage());

    VkPhysicalDeviceVulkan13Features v13 = {.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_3_FEATURES};
    VkPhysicalDeviceVulkan12Features v12 = {.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_2_FEATURES, .pNext = &v13};
    check(tilebindEnableFeatures(vkGetInstanceProcAddr, r->instance, r->physical, &r->features, &v12, &v13));

    float priority = 1;
    VkDeviceQueueCreateInfo queues[2] = {
        {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO, NULL, 0, r->families.GraphicsFamily, 1, &priority},
        {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO, NULL, 0, r->families.SparseFamily, 1, &priority},
    };
    VkDeviceCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
        .pNext = &v12,
        .queueCreateInfoCount = r->families.SparseFamily == r->families.GraphicsFamily ? 1 : 2,
        .pQueueCreateInfos = queues,
        .pEnabledFeatures = &r->features,
    };
    vk_check(vkCreateDevice(r->physical, &info, NULL, &r->device));
    vkGetDeviceQueue(r->device, r->families.GraphicsFamily, 0, &r->queue);
    vkGetDeviceQueue(r->device, r->families.SparseFamily, 0, &r->sparse_queue);

    VkCommandPoolCreateInfo pool = {VK_STRUCTURE_TYPE_COMMAND_POOL_CREATE_INFO, NULL, 0, r->families.GraphicsFamily};
    vk_check(vkCreateCommandPool(r->device, &pool, NULL, &r->command_pool));
}

static VkPipelineShaderStageCreateInfo load(Renderer *r, const char *folder, const char *name, VkShaderStageFlagBits kind) {
    char path[4096];
    uint32_t code[1024];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "rb");
    if (!file) fail("cannot open ", path);
    size_t words = fread(code, sizeof *code, 1024, file);
    fclose(file);
    if (words < 5 || words == 1024 || code[0] != 0x07230203) fail(path, " is not the example's SPIR-V");

    VkShaderModuleCreateInfo info = {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO, NULL, 0, words * sizeof *code, code};
    VkPipelineShaderStageCreateInfo stage = {
        .sType = VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO, .stage = kind, .pName = "main"};
    vk_check(vkCreateShaderModule(r->device, &info, NULL, &stage.module));
    return stage;
}

static void create_pipeline(Renderer *r, const char *shaders) {
    VkPipelineLayoutCreateInfo layout = {.sType = VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO};
    vk_check(vkCreatePipelineLayout(r->device, &layout, NULL, &r->layout));
    VkPipelineShaderStageCreateInfo stages[] = {
        load(r, shaders, "fill.vert.spv", VK_SHADER_STAGE_VERTEX_BIT),
        load(r, shaders, "fill.frag.spv", VK_SHADER_STAGE_FRAGMENT_BIT),
    };
    VkGraphicsPipelineCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_GRAPHICS_PIPELINE_CREATE_INFO,
        .pNext = &(VkPipelineRenderingCreateInfo){.sType = VK_STRUCTURE_TYPE_PIPELINE_RENDERING_CREATE_INFO,
                                                  .colorAttachmentCount = 1,
                                                  .pColorAttachmentFormats = &(VkFormat){VK_FORMAT_R8G8B8A8_UNORM}},
        .stageCount = 2,
        .pStages = stages,
        .pVertexInputState = &(VkPipelineVertexInputStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_VERTEX_INPUT_STATE_CREATE_INFO},
        .pInputAssemblyState = &(VkPipelineInputAssemblyStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_INPUT_ASSEMBLY_STATE_CREATE_INFO,
            .topology = VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST},
        .pViewportState = &(VkPipelineViewportStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_VIEWPORT_STATE_CREATE_INFO, .viewportCount = 1, .scissorCount = 1},
        .pRasterizationState = &(VkPipelineRasterizationStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_RASTERIZATION_STATE_CREATE_INFO, .lineWidth = 1},
        .pMultisampleState = &(VkPipelineMultisampleStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_MULTISAMPLE_STATE_CREATE_INFO,
            .rasterizationSamples = VK_SAMPLE_COUNT_1_BIT},
        .pColorBlendState = &(VkPipelineColorBlendStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_COLOR_BLEND_STATE_CREATE_INFO,
            .attachmentCount = 1,
            .pAttachments = &(VkPipelineColorBlendAttachmentState){.colorWriteMask = 0xf}},
        .pDynamicState = &(VkPipelineDynamicStateCreateInfo){
            .sType = VK_STRUCTURE_TYPE_PIPELINE_DYNAMIC_STATE_CREATE_INFO,
            .dynamicStateCount = 2,
            .pDynamicStates = (VkDynamicState[]){VK_DYNAMIC_STATE_VIEWPORT, VK_DYNAMIC_STATE_SCISSOR}},
        .layout = r->layout,
    };
    vk_check(vkCreateGraphicsPipelines(r->device, VK_NULL_HANDLE, 1, &info, NULL, &r->pipeline));
    vkDestroyShaderModule(r->device, stages[0].module, NULL);
    vkDestroyShaderModule(r->device, stages[1].module, NULL);
}

void renderer_create(Renderer *r, const char *shaders, uint32_t layer_count, const char *const *layers) {
    *r = (Renderer){0};
    create_instance(r, layer_count, layers);
    create_device(r);
    create_pipeline(r, shaders);
}

void renderer_destroy(Renderer *r) {
    vkDestroyPipeline(r->device, r->pipeline, NULL);
    vkDestroyPipelineLayout(r->device, r->layout, NULL);
    vkDestroyCommandPool(r->device, r->command_pool, NULL);
    vkDestroyDevice(r->device, NULL);
    PFN_vkVoidFunction destroy = vkGetInstanceProcAddr(r->instance, "vkDestroyDebugUtilsMessengerEXT");
    ((PFN_vkDestroyDebugUtilsMessengerEXT)destroy)(r->instance, r->messenger, NULL);
    vkDestroyInstance(r->instance, NULL);
}

VkCommandBuffer renderer_begin(Renderer *r) {
    VkCommandBuffer commands;
    VkCommandBufferAllocateInfo info = {
        .sType = VK_STRUCTURE_TYPE_COMMAND_BUFFER_ALLOCATE_INFO, .commandPool = r->command_pool, .commandBufferCount = 1};
    VkCommandBufferBeginInfo begin = {.sType = VK_STRUCTURE_TYPE_COMMAND_BUFFER_BEGIN_INFO};
    vk_check(vkAllocateCommandBuffers(r->device, &info, &commands));
    vk_check(vkBeginCommandBuffer(commands, &begin));
    return commands;
}

void renderer_draw(Renderer *r, VkCommandBuffer commands, VkImageView view, VkRect2D area, VkRect2D painted) {
    VkRenderingAttachmentInfo attachment = {
        .sType = VK_STRUCTURE_TYPE_RENDERING_ATTACHMENT_INFO,
        .imageView = view,
        .imageLayout = VK_IMAGE_LAYOUT_GENERAL,
        .loadOp = VK_ATTACHMENT_LOAD_OP_LOAD,
        .storeOp = VK_ATTACHMENT_STORE_OP_STORE,
    };
    VkRenderingInfo pass = {
        .sType = VK_STRUCTURE_TYPE_RENDERING_INFO,
        .renderArea = area,
        .layerCount = 1,
        .colorAttachmentCount = 1,
        .pColorAttachments = &attachment,
    };
    VkViewport viewport = {(float)area.offset.x, (float)area.offset.y, (float)area.extent.width, (float)area.extent.height, 0, 1};
    vkCmdBeginRendering(commands, &pass);
    vkCmdBindPipeline(commands, VK_PIPELINE_BIND_POINT_GRAPHICS, r->pipeline);
    vkCmdSetViewport(commands, 0, 1, &viewport);
    vkCmdSetScissor(commands, 0, 1, &painted);
    vkCmdDraw(commands, 3, 1, 0, 0);
    vkCmdEndRendering(commands);
}
