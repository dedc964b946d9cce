#version 450
// As words.comp, through texel buffers.
layout(binding = 4) uniform utextureBuffer source;
layout(binding = 5, r32ui) writeonly uniform uimageBuffer target;
layout(push_constant) uniform Push { ivec4 area; uint value; float depth; };
void main() {
    int index = int(gl_GlobalInvocationID.x);
    imageStore(target, area.y + index, texelFetch(source, area.x + index) + value);
}
