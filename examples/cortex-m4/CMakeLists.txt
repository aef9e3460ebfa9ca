# The car's controller on bare metal. docs/deployment.md has the commands.
cmake_minimum_required(VERSION 3.13)
project(firmware C)

set(BUNDLE "" CACHE PATH "The car's bundle, exported with --target cortex-m4")
add_subdirectory(${BUNDLE} smp_vehicle)

add_executable(firmware main.c board.c)
target_link_libraries(firmware PRIVATE smp_vehicle)
target_link_options(firmware PRIVATE
    -nostartfiles --specs=nano.specs -Wl,--gc-sections -T${CMAKE_CURRENT_SOURCE_DIR}/board.ld)
