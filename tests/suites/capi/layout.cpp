// The header as C++, and the sizes, offsets and values of Microsoft's d3d11_2.h and d3d12.h on a 64-bit target.
#include <cstddef>
#include <tilebind.h>

#define SIZE(type, bytes) static_assert(sizeof(TILEBIND##type) == bytes, #type)
#define AT(type, field, bytes) static_assert(offsetof(TILEBIND##type, field) == bytes, #field)
#define IS(name, value) static_assert(uint32_t(TILEBIND##name) == value, #name)

SIZE(_TILED_RESOURCE_COORDINATE, 16);
AT(_TILED_RESOURCE_COORDINATE, Y, 4);
AT(_TILED_RESOURCE_COORDINATE, Z, 8);
AT(_TILED_RESOURCE_COORDINATE, Subresource, 12);
SIZE(_TILE_REGION_SIZE, 16);
AT(_TILE_REGION_SIZE, bUseBox, 4);
AT(_TILE_REGION_SIZE, Width, 8);
AT(_TILE_REGION_SIZE, Height, 12);
AT(_TILE_REGION_SIZE, Depth, 14);
SIZE(12_TILE_REGION_SIZE, 16);
AT(12_TILE_REGION_SIZE, UseBox, 4);
AT(12_TILE_REGION_SIZE, Height, 12);
AT(12_TILE_REGION_SIZE, Depth, 14);
SIZE(_SUBRESOURCE_TILING, 12);
AT(_SUBRESOURCE_TILING, HeightInTiles, 4);
AT(_SUBRESOURCE_TILING, DepthInTiles, 6);
SIZE(_PACKED_MIP_DESC, 12);
AT(_PACKED_MIP_DESC, NumPackedMips, 1);
AT(_PACKED_MIP_DESC, NumTilesForPackedMips, 4);
SIZE(_TILE_SHAPE, 12);
SIZE(_BOX, 24);
AT(_BOX, right, 12);
SIZE(12_HEAP_DESC, 48);
AT(12_HEAP_DESC, Alignment, 32);
AT(12_HEAP_DESC, Flags, 40);
SIZE(12_RESOURCE_DESC, 56);
AT(12_RESOURCE_DESC, Width, 16);
AT(12_RESOURCE_DESC, MipLevels, 30);
AT(12_RESOURCE_DESC, SampleDesc, 36);
AT(12_RESOURCE_DESC, Flags, 48);
SIZE(12_CLEAR_VALUE, 20);

IS(_TILE_MAPPING_NO_OVERWRITE, 1);
IS(_TILE_RANGE_NULL, 1);
IS(_TILE_RANGE_SKIP, 2);
IS(_TILE_RANGE_REUSE_SINGLE_TILE, 4);
IS(_TILE_COPY_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE, 2);
IS(_TILE_COPY_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER, 4);
IS(_E_INVALIDARG, 0x80070057);
IS(_E_OUTOFMEMORY, 0x8007000E);
IS(_DXGI_ERROR_DEVICE_REMOVED, 0x887A0005);

int main() { return tilebindGetVersion() != TILEBIND_VERSION; }
