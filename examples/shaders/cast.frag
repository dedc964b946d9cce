#version 450
#extension GL_GOOGLE_include_directive : require
// Interpolated depth rounds differently in each part of a target, so the shader works it out itself.

#include "town.glsl"

layout(location = 0) flat in vec3 anchor;
layout(location = 1) flat in vec2 slope;

void main() {
    gl_FragDepth = map_depth(anchor.z + dot(slope, gl_FragCoord.xy - anchor.xy));
}
