#version 450
// Reads one of two buffers, picked at run time.
layout(binding = 0) readonly buffer Source { uint word; } sources[2];
layout(binding = 1) writeonly buffer Target { uint target; };
layout(push_constant) uniform Push { uint index; };
void main() {
    target = sources[index].word;
}
