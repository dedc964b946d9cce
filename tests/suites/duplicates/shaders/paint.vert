#version 450
// One triangle over the whole viewport, at the depth that the value's bits spell.
layout(push_constant) uniform Push { uint value; uint x; uint y; uint width; uint is_depth; };

void main() {
    vec2 corner = vec2(gl_VertexIndex & 1, gl_VertexIndex >> 1) * 4.0 - 1.0;
    gl_Position = vec4(corner, is_depth == 1 ? uintBitsToFloat(value) : 0.0, 1.0);
}
