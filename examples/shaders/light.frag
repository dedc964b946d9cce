#version 450
#extension GL_GOOGLE_include_directive : require
// Lights a surface. Every page that it samples is mapped and drawn.

#include "tiles.glsl"
#include "town.glsl"

layout(binding = 0) readonly buffer Table { uint states[]; };
layout(binding = 1) uniform sampler2D shadow_map;

layout(location = 0) in vec3 point;
layout(location = 1) flat in vec3 normal;
layout(location = 2) flat in vec3 albedo;

layout(location = 0) out vec4 colour;

void main() {
    // Lifted by more than the filter's reach, so that a face does not shade itself.
    vec3 lifted = point + normal * 0.05;
    vec2 texel = map_texel(lifted), corner = floor(texel + 0.5), part = texel + 0.5 - corner;
    vec4 lit = step(map_depth(lifted.y), textureGather(shadow_map, corner / (side * TILE)));
    float sun = mix(mix(lit.w, lit.z, part.x), mix(lit.x, lit.y, part.x), part.y);
    sun *= max(dot(normal, normalize(vec3(-SHEAR.x, 1.0, -SHEAR.y))), 0.0);

    vec3 sky = vec3(0.15, 0.19, 0.29) * (0.8 + 0.2 * normal.y);
    colour = vec4(albedo * (sky + vec3(1.1, 0.98, 0.8) * sun), 1.0);
    if (overlay) {
        ivec2 tile = clamp(ivec2(texel) / TILE, 0, side - 1);
        colour.rgb = overlaid(colour.rgb, states[tile.y * side + tile.x], texel, fwidth(texel) + 1e-4);
    }
}
