# Defines tilebind::tilebind (shared) and tilebind::static, and tilebind_LAYER_DIR for VK_LAYER_PATH.
# The header includes <vulkan/vulkan_core.h>, which the renderer's own Vulkan target provides.

get_filename_component(_tilebind_root "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
set(tilebind_LAYER_DIR "${_tilebind_root}/share/vulkan/explicit_layer.d")

if(NOT TARGET tilebind::tilebind)
  add_library(tilebind::tilebind SHARED IMPORTED)
  set_target_properties(tilebind::tilebind PROPERTIES
    IMPORTED_LOCATION "${_tilebind_root}/lib/libtilebind.so"
    IMPORTED_SONAME "libtilebind.so"
    INTERFACE_INCLUDE_DIRECTORIES "${_tilebind_root}/include")

  add_library(tilebind::static STATIC IMPORTED)
  set_target_properties(tilebind::static PROPERTIES
    IMPORTED_LOCATION "${_tilebind_root}/lib/libtilebind.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_tilebind_root}/include"
    INTERFACE_LINK_LIBRARIES "pthread;dl;m;rt")
endif()

unset(_tilebind_root)
