#version 450
// Copies words from index `area.x` to index `area.y`, adding `value`.
layout(binding = 2) readonly buffer Source { uint source[]; };
layout(binding = 3) writeonly buffer Target { uint target[]; };
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    target[area.y + gl_GlobalInvocationID.x] = source[area.x + gl_GlobalInvocationID.x] + value;
}
