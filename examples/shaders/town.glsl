// An endless town, with two boxes on each lot. `y` is up.
//
// Every corner lands on a whole texel of the shadow map. So a page holds the same bits wherever in
// the map it was drawn, and one that has scrolled meets its new neighbours without a seam.

layout(push_constant) uniform Constants {
    vec4 eye;
    vec4 axes[3]; // Right, down and forward.
    ivec2 first_lot;
    ivec2 lots;
    ivec2 origin; // The page at the map's first tile.
    int side;     // Of the map, in pages.
    bool overlay;
};

const float PAGE = 4.0;    // The side of a page, and of a lot.
const float TEXELS = 32.0; // To a unit.
const vec2 SHEAR = vec2(0.75, -0.5);

// The texel of the map that the sun's ray through a point comes down on.
vec2 map_texel(vec3 point) {
    return (point.xz - origin * PAGE + point.y * SHEAR) * TEXELS;
}

// The ground is at 1. No box is higher than 6.
float map_depth(float height) {
    return 1.0 - height / 8.0;
}

struct Box {
    vec3 low;
    vec3 high;
    uint bits;
};

Box town_box(int instance) {
    ivec2 lot = first_lot + ivec2(instance / 2 % lots.x, instance / 2 / lots.x);
    uint bits = uint(lot.x) * 0x9e3779b1u + uint(lot.y) * 0x85ebca6bu + 7u;
    bits = (bits ^ bits >> 15) * 0x2c1b3c6du;
    bits = (bits ^ bits >> 12) * 0x297a2d39u;
    bits ^= bits >> 15;

    vec2 low = lot * PAGE + 0.625 + vec2(bits & 3u, bits >> 2 & 3u) / 8.0;
    vec2 high = (lot + 1) * PAGE - 0.625 - vec2(bits >> 4 & 3u, bits >> 6 & 3u) / 8.0;
    float roof = 0.25 + float(bits >> 8 & 7u) / 4.0;
    Box box = Box(vec3(low.x, 0.0, low.y), vec3(high.x, roof, high.y), bits);
    if (instance % 2 == 1) {
        low += 0.25 + vec2(bits >> 11 & 1u, bits >> 12 & 1u) / 2.0;
        float tower = (bits >> 13 & 3u) == 0u ? 2.25 + float(bits >> 15 & 7u) / 4.0 : 0.25;
        box = Box(vec3(low.x, roof, low.y), vec3(low.x + 1.0, roof + tower, low.y + 1.0), bits);
    }
    // Some lots are open squares.
    if ((bits >> 18 & 3u) == 0u) box.high = box.low;
    return box;
}

// The faces are the top, the two that face the sun, and the two that do not.
vec3 face_normal(int face) {
    return face == 0 ? vec3(0, 1, 0) : face % 2 == 1 ? vec3(face - 2, 0, 0) : vec3(0, 0, 3 - face);
}

vec3 box_corner(Box box, int vertex) {
    vec3 normal = face_normal(vertex / 6);
    vec2 quad = vec2(0x16 >> vertex % 6 & 1, 0x34 >> vertex % 6 & 1);
    vec3 part = normal.y != 0.0 ? vec3(quad.x, 0, quad.y) : normal.x != 0.0 ? vec3(0, quad) : vec3(quad, 0);
    return box.low + (box.high - box.low) * (part + max(normal, 0.0));
}
