#version 450
// Loads an area into a buffer.
layout(binding = 1, rgba8) readonly uniform image2D source;
layout(binding = 3) writeonly buffer Target { uint target[]; };
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    ivec2 at = ivec2(gl_GlobalInvocationID.xy);
    target[at.y * area.z + at.x] = packUnorm4x8(imageLoad(source, area.xy + at));
}
