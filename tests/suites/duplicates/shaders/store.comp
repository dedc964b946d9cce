#version 450
layout(local_size_x = 8, local_size_y = 8) in;
layout(push_constant) uniform Push { uint value; uint x; uint y; };
layout(binding = 0, r32ui) writeonly uniform uimage2D image;

void main() {
    imageStore(image, ivec2(gl_GlobalInvocationID.xy + uvec2(x, y)), uvec4(value));
}
