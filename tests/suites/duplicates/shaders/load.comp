#version 450
layout(local_size_x = 8, local_size_y = 8) in;
layout(push_constant) uniform Push { uint value; uint x; uint y; uint width; };
layout(binding = 0, r32ui) readonly uniform uimage2D image;
layout(binding = 1) writeonly buffer Seen { uint texels[]; };

void main() {
    uvec2 at = gl_GlobalInvocationID.xy;
    texels[at.y * width + at.x] = imageLoad(image, ivec2(at + uvec2(x, y))).x;
}
