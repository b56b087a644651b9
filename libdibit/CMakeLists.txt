# add_subdirectory(libdibit), and then target_link_libraries(firmware PRIVATE dibit::dibit).
cmake_minimum_required(VERSION 3.16)
project(dibit LANGUAGES C)

add_library(dibit STATIC dibit.c dibit_packets.c)
add_library(dibit::dibit ALIAS dibit)
target_include_directories(dibit PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(dibit PUBLIC c_std_99)
# With --gc-sections, the linker can then leave the decoders out of a firmware.
target_compile_options(dibit PRIVATE "$<$<C_COMPILER_ID:GNU,Clang,ARMClang>:-ffunction-sections;-fdata-sections>")

set(DIBIT_DEVICE_DIR "" CACHE PATH "A folder that holds a device.h. Setting it builds the example, on files.")
if(DIBIT_DEVICE_DIR)
  add_executable(node examples/node/main.c examples/node/board_files.c)
  target_include_directories(node PRIVATE "${DIBIT_DEVICE_DIR}")
  target_link_libraries(node PRIVATE dibit::dibit)
endif()
