#version 450
layout(push_constant) uniform Push { uint value; };
layout(location = 0) out uint colour;

void main() {
    colour = value;
}
