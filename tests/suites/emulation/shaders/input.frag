#version 450
// Copies the input attachment.
layout(binding = 0, input_attachment_index = 0) uniform subpassInput source;
layout(location = 0) out vec4 target;
void main() {
    target = subpassLoad(source);
}
