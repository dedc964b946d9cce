#version 450
layout(push_constant) uniform Push { uint value; };
layout(location = 0) out uint first;
layout(location = 1) out uint second;

void main() {
    first = value;
    second = value;
}
