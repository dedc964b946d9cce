#version 450
// Stores `value` in an area.
layout(binding = 1, rgba8) writeonly uniform image2D target;
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    imageStore(target, area.xy + ivec2(gl_GlobalInvocationID.xy), unpackUnorm4x8(value));
}
