#version 450
// A triangle in the colour `value`. Vertices 0 to 2 cover the viewport, and 3 to 5 half of it.
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
layout(location = 0) flat out uint color;
void main() {
    int corner = gl_VertexIndex % 3;
    gl_Position = vec4(vec2(corner & 1, corner >> 1) * (gl_VertexIndex < 3 ? 4 : 2) - 1, depth, 1);
    color = value;
}
