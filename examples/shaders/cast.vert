#version 450
#extension GL_GOOGLE_include_directive : require
// Draws the three faces of each box that the sun sees.

#include "town.glsl"

// The face's height over the map: its value at a texel, and its slope.
layout(location = 0) flat out vec3 anchor;
layout(location = 1) flat out vec2 slope;

void main() {
    Box box = town_box(gl_InstanceIndex);
    int face = gl_VertexIndex / 6;
    vec3 first = box_corner(box, face * 6);
    anchor = vec3(map_texel(first), first.y);
    slope = vec2(face == 1, face == 2) / (SHEAR * TEXELS);
    vec2 texel = map_texel(box_corner(box, gl_VertexIndex));
    gl_Position = vec4(texel / (side * PAGE * TEXELS) * 2.0 - 1.0, 0.5, 1.0);
}
