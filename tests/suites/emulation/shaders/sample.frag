#version 450
// Copies texels from `area.xy` on.
layout(binding = 0) uniform sampler2D source;
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
layout(location = 0) out vec4 target;
void main() {
    target = texelFetch(source, area.xy + ivec2(gl_FragCoord.xy), 0);
}
