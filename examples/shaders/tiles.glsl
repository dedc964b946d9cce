// Tile states, as `TileState` has them, and the overlay's colours.

const int TILE = 128;
const uint NULL_TILE = 0u;

// NULL, resident, shared, just remapped.
vec3 state_colour(uint state) {
    return state == 0u ? vec3(0.85, 0.03, 0.03)
         : state == 1u ? vec3(0.03, 0.65, 0.08)
         : state == 2u ? vec3(0.45, 0.12, 0.95)
                       : vec3(1.0, 0.7, 0.02);
}

// Tints a pixel by its tile's state, and outlines the tile. `pixel` is a pixel's size in texels.
vec3 overlaid(vec3 colour, uint state, vec2 texel, vec2 pixel) {
    vec2 to_edge = (0.5 - abs(fract(texel / TILE) - 0.5)) * TILE / pixel;
    return mix(colour, state_colour(state), min(to_edge.x, to_edge.y) < 0.75 ? 0.9 : 0.06);
}
