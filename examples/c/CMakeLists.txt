cmake_minimum_required(VERSION 3.16)
project(tilebind_example C)

find_package(Vulkan REQUIRED)
find_package(tilebind 0.1 REQUIRED)

add_executable(example main.c renderer.c)
target_link_libraries(example PRIVATE tilebind::tilebind Vulkan::Vulkan)

add_executable(example_static main.c renderer.c)
target_link_libraries(example_static PRIVATE tilebind::static Vulkan::Vulkan)
