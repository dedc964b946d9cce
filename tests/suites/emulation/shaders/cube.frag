#version 450
// Filters across the edge between the +X and +Z faces.
layout(binding = 0) uniform samplerCube source;
layout(location = 0) out vec4 target;
void main() {
    target = textureLod(source, vec3(1, 0, 1), 0);
}
