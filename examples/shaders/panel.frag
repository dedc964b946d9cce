#version 450
#extension GL_GOOGLE_include_directive : require
// Shows the viewer's panel, which the host draws as indices of colours.

#include "tiles.glsl"

layout(push_constant) uniform Constants {
    int width;
    int magnification;
};

// 0 to 3 are tile states; then come the background, text and a free pool tile.
layout(binding = 0) readonly buffer Table { uint dots[]; };

layout(location = 0) out vec4 colour;

void main() {
    ivec2 at = ivec2(gl_FragCoord.xy) / magnification;
    uint index = dots[at.y * width + at.x];
    colour = vec4(index < 4u ? state_colour(index) : vec3(index == 4u ? 0.004 : index == 5u ? 0.85 : 0.08), 1.0);
}
