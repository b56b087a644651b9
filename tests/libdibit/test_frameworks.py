"""libdibit's CMake files under stand-ins for Zephyr and ESP-IDF, which hand out the processor's flags as
those do: in a target to link, and in a call to make. Neither framework is installed."""

import pytest
import yaml

from support.radios import LIBRARY, output
from support.tools import program

START = """
cmake_minimum_required(VERSION 3.20)
set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
project(firmware C)
set(CPU -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16)
add_library(app STATIC app.c)
"""
ZEPHYR = """
add_library(zephyr_interface INTERFACE)
target_compile_options(zephyr_interface INTERFACE ${CPU})
target_link_libraries(app PRIVATE zephyr_interface)
function(zephyr_library_named library)
  add_library(${library} STATIC)
  target_link_libraries(${library} PRIVATE zephyr_interface)
  set(latest ${library} PARENT_SCOPE)
endfunction()
function(zephyr_library_sources)
  target_sources(${latest} PRIVATE ${ARGV})
endfunction()
function(zephyr_include_directories folder)
  target_include_directories(zephyr_interface INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/${folder})
endfunction()
"""
ESP_IDF = """
set(ESP_PLATFORM 1)
function(idf_component_register)
  cmake_parse_arguments(given "" "" "SRCS;INCLUDE_DIRS" ${ARGV})
  add_library(component STATIC ${given_SRCS})
  target_include_directories(component PUBLIC ${given_INCLUDE_DIRS})
  target_compile_options(component PRIVATE ${CPU})
endfunction()
"""
MODULE = yaml.safe_load((LIBRARY / "zephyr" / "module.yml").read_text())
SUBDIRECTORY = "add_subdirectory(${LIBRARY} dibit)\ntarget_link_libraries(app PRIVATE dibit::dibit)"
PROJECTS = {
    "Zephyr module": ZEPHYR + f"add_subdirectory(${{LIBRARY}}/{MODULE['build']['cmake']} dibit)",
    "Zephyr subdirectory": ZEPHYR + SUBDIRECTORY,
    "ESP-IDF component": ESP_IDF
    + "set(COMPONENT_DIR ${LIBRARY})\nadd_subdirectory(${LIBRARY} dibit)\n"
    + "target_link_libraries(app PRIVATE component)",
    "ESP-IDF subdirectory of a component": ESP_IDF
    + "set(COMPONENT_DIR ${CMAKE_SOURCE_DIR})\nadd_compile_options(${CPU})\n"
    + SUBDIRECTORY,
}


@pytest.mark.parametrize("way", PROJECTS)
def test_the_processors_flags_reach_every_object(tmp_path, way):
    (tmp_path / "CMakeLists.txt").write_text(START + PROJECTS[way])
    (tmp_path / "app.c").write_text("#include <dibit.h>\ndibit_sensor sensor;\n")
    options = [f"-DCMAKE_C_COMPILER={program('arm-none-eabi-gcc')}", f"-DLIBRARY={LIBRARY}"]
    output(program("cmake"), "-S", tmp_path, "-B", tmp_path / "build", *options)
    output(program("cmake"), "--build", tmp_path / "build")
    [archive] = (tmp_path / "build" / "dibit").glob("*.a")
    attributes = output(program("arm-none-eabi-readelf"), "-A", archive)
    sources = len(list(LIBRARY.glob("*.c")))
    assert attributes.count("Tag_CPU_arch: v7E-M") == attributes.count("VFP registers") == sources


def test_the_component_can_be_run_as_a_script_as_esp_idf_does_first(tmp_path):
    script = tmp_path / "requirements.cmake"
    script.write_text(
        "function(idf_component_register)\nmessage(registered)\nendfunction()\n"
        "include(${COMPONENT_DIR}/CMakeLists.txt)\n"
    )
    said = output(program("cmake"), "-DESP_PLATFORM=1", f"-DCOMPONENT_DIR={LIBRARY}", "-P", script)
    assert said == "registered\n"
