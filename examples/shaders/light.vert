#version 450
#extension GL_GOOGLE_include_directive : require
// Draws the town and the ground for the camera.

#include "town.glsl"

layout(location = 0) out vec3 point;
layout(location = 1) flat out vec3 normal;
layout(location = 2) flat out vec3 albedo;

const float NEAR = 1.0;

void main() {
    Box box = town_box(gl_InstanceIndex);
    float hue = float(box.bits >> 20 & 255u) / 255.0;
    albedo = hue < 0.3 ? vec3(0.62, 0.26, 0.16) + hue * 0.4 : mix(vec3(0.42, 0.55, 0.66), vec3(0.86, 0.78, 0.62), hue);
    if (gl_InstanceIndex == lots.x * lots.y * 2) {
        vec2 low = first_lot * PAGE, high = (first_lot + lots) * PAGE;
        box = Box(vec3(low.x, 0.0, low.y), vec3(high.x, 0.0, high.y), 0u);
        albedo = vec3(0.42, 0.46, 0.36);
    }
    point = box_corner(box, gl_VertexIndex);
    normal = face_normal(gl_VertexIndex / 6);

    vec3 ray = point - eye.xyz, right = axes[0].xyz, down = axes[1].xyz;
    float distance = dot(ray, axes[2].xyz);
    gl_Position = vec4(dot(ray, right) / dot(right, right), dot(ray, down) / dot(down, down), distance - NEAR, distance);
}
