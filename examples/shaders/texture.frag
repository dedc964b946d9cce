#version 450
#extension GL_GOOGLE_include_directive : require
// Draws the picture from the finest resident mip, starting at the one that the view wants.

#include "tiles.glsl"

layout(push_constant) uniform Constants {
    vec2 origin; // The texel at the frame's corner.
    ivec2 size;  // Of the picture. The image is padded beyond it.
    float scale; // Texels to a pixel.
    int wanted;
    bool overlay;
};

// For each mip, the index of its first tile and its number of columns; then the tiles' states.
layout(binding = 0) readonly buffer Table { uint table[]; };
layout(binding = 1) uniform sampler2D image;

layout(location = 0) out vec4 colour;

const vec3 BACKGROUND = vec3(0.012);

// With half a pixel of slack, so that a picture thinner than a pixel still shows.
bool in_picture(vec2 position) {
    return all(greaterThanEqual(position, vec2(-0.5 * scale))) && all(lessThan(position, size + 0.5 * scale));
}

// Where to sample a mip, so that the filter stays inside the picture.
vec2 texel_in(int mip, vec2 position) {
    return clamp(position / float(1 << mip), vec2(0.5), vec2((size - 1) >> mip) + 0.5);
}

// Whether all four texels under the filter are resident.
bool is_resident(int mip, vec2 texel) {
    uvec2 low = uvec2(texel - 0.5) / TILE, high = uvec2(ceil(texel - 0.5)) / TILE;
    uint first = table[mip * 2], columns = table[mip * 2 + 1];
    uint upper = first + low.y * columns, lower = first + high.y * columns;
    if (table[upper + low.x] == NULL_TILE) return false;
    return low == high || min(table[upper + high.x], min(table[lower + low.x], table[lower + high.x])) != NULL_TILE;
}

void main() {
    vec2 position = origin + gl_FragCoord.xy * scale;
    if (!in_picture(position)) {
        colour = vec4(BACKGROUND, 1.0);
        return;
    }
    // Magnified far, texels show as squares with soft edges and not as a blur.
    vec2 edge = round(position);
    vec2 sharp = edge + clamp((position - edge) / min(2.0 * scale, 1.0), -0.5, 0.5);

    // The coarsest mips are always resident, which ends the loop.
    int mip = wanted;
    vec2 texel = texel_in(mip, sharp);
    while (!is_resident(mip, texel)) {
        texel = texel_in(++mip, position);
    }
    vec2 extent = vec2(max(textureSize(image, 0) >> mip, 1));
    vec4 sampled = textureLod(image, texel / extent, float(mip));

    ivec2 square = ivec2(gl_FragCoord.xy) >> 3;
    float checker = ((square.x ^ square.y) & 1) == 0 ? 1.0 : 0.6;
    colour = vec4(sampled.rgb + checker * (1.0 - sampled.a), 1.0);

    if (overlay) {
        uvec2 tile = uvec2(texel_in(wanted, position)) / TILE;
        uint state = table[table[wanted * 2] + tile.y * table[wanted * 2 + 1] + tile.x];
        float span = float(1 << wanted);
        colour.rgb = overlaid(colour.rgb, state, position / span, vec2(scale / span));
    }
}
