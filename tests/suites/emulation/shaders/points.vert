#version 450
// Vertex N colours pixel N of the top row, in a viewport of 128 by 128.
layout(location = 0) in uint attribute_color;
layout(location = 0) flat out uint color;
void main() {
    gl_Position = vec4((vec2(gl_VertexIndex, 0) + 0.5) / 64 - 1, 0, 1);
    gl_PointSize = 1;
    color = attribute_color;
}
