# add_subdirectory(libdibit), and then target_link_libraries(firmware PRIVATE dibit::dibit).
# This folder is also an ESP-IDF component, and a Zephyr module.

# ESP-IDF first runs a component's file as a script, in which project() is an error.
if(ESP_PLATFORM AND COMPONENT_DIR STREQUAL CMAKE_CURRENT_LIST_DIR)
  idf_component_register(SRCS dibit.c dibit_packets.c INCLUDE_DIRS .)
  return()
endif()

cmake_minimum_required(VERSION 3.16)
project(dibit LANGUAGES C)

add_library(dibit STATIC dibit.c dibit_packets.c)
add_library(dibit::dibit ALIAS dibit)
target_include_directories(dibit PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(dibit PUBLIC c_std_99)
# With --gc-sections, the linker can then leave the decoders out of a firmware.
target_compile_options(dibit PRIVATE "$<$<C_COMPILER_ID:GNU,Clang,ARMClang>:-ffunction-sections;-fdata-sections>")

# Zephyr keeps the processor's flags in this target. Code built without them links, and then faults.
if(TARGET zephyr_interface)
  target_link_libraries(dibit PRIVATE zephyr_interface)
endif()

set(DIBIT_DEVICE_DIR "" CACHE PATH "A folder that holds a device.h. Setting it builds the example, on files.")
if(DIBIT_DEVICE_DIR)
  add_executable(node examples/node/main.c examples/node/board_files.c)
  target_include_directories(node PRIVATE "${DIBIT_DEVICE_DIR}")
  target_link_libraries(node PRIVATE dibit::dibit)
endif()
