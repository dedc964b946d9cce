#version 450
// Fetches an area of level `value` into a buffer.
layout(binding = 0) uniform sampler2D source;
layout(binding = 3) writeonly buffer Target { uint target[]; };
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    ivec2 at = ivec2(gl_GlobalInvocationID.xy);
    target[at.y * area.z + at.x] = packUnorm4x8(texelFetch(source, area.xy + at, int(value)));
}
