#version 450
// target-env: vulkan1.2
// As words.comp, from the device address `area.xy` to `area.zw`.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(buffer_reference, buffer_reference_align = 4) buffer Words { uint words[]; };
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    uint index = gl_GlobalInvocationID.x;
    Words(uvec2(area.zw)).words[index] = Words(uvec2(area.xy)).words[index] + value;
}
