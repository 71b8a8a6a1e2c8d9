cmake_minimum_required(VERSION 3.26)
project(torchmlip LANGUAGES CXX)

option(MLIP_WERROR "Treat compiler warnings as errors" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${MLIP_WERROR})
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
string(APPEND CMAKE_CXX_FLAGS " -Wall -Wextra -ftree-vectorize")
# Short file names in errors.
add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-fmacro-prefix-map=${PROJECT_SOURCE_DIR}/=>)
include_directories(cpp)

find_program(CCACHE ccache)
if(CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER ${CCACHE})
endif()

include(cmake/dependencies.cmake)

# The kernels, once for each instruction set. The choice between them is made at run time.
add_library(torchmlip SHARED)
function(add_cpu_kernels name)
  add_library(kernels_${name} OBJECT cpp/kernels/cpu/kernels.cpp)
  target_compile_definitions(kernels_${name} PRIVATE MLIP_TARGET=${name})
  target_compile_options(kernels_${name} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  target_link_libraries(torchmlip PRIVATE kernels_${name})
endfunction()
add_cpu_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_cpu_kernels(avx2 -mavx2 -mfma -mtune=skylake)
  add_cpu_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512
                  -mprefer-vector-width=512)
  target_compile_definitions(torchmlip PRIVATE MLIP_X86_KERNELS)
endif()

# Most of their time to compile goes into torch's autograd headers, so they are compiled as one.
set(AUTOGRAD_SOURCES
  cpp/ops/activation.cpp
  cpp/ops/angles.cpp
  cpp/ops/autograd.cpp
  cpp/ops/convolution.cpp
  cpp/ops/exchange.cpp
  cpp/ops/library.cpp
  cpp/ops/linear.cpp
  cpp/ops/polynomial.cpp
  cpp/ops/survey.cpp)
set_target_properties(torchmlip PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_source_files_properties(${AUTOGRAD_SOURCES} PROPERTIES UNITY_GROUP autograd)

target_sources(torchmlip PRIVATE
  ${AUTOGRAD_SOURCES}
  cpp/kernels/neighbors.cpp
  cpp/kernels/skin_list.cpp
  cpp/ops/cuda.cpp
  cpp/ops/instruction_set.cpp
  cpp/ops/machine.cpp
  cpp/ops/message_passing.cpp
  cpp/ops/short_range.cpp
  cpp/ops/two_layers.cpp
  cpp/ops/verdicts.cpp
  cpp/runtime/archive.cpp
  cpp/runtime/model.cpp)
# With errno, a square root would not vectorise.
set_source_files_properties(cpp/ops/message_passing.cpp PROPERTIES COMPILE_OPTIONS -fno-math-errno)
target_link_libraries(torchmlip PRIVATE libtorch)
include(cmake/cuda.cmake)
install(TARGETS torchmlip DESTINATION ${LIBRARY_FOLDER})

# The plugin links neither LAMMPS nor MPI: it uses those of the process that loads it.
if(MLIP_LAMMPS_INCLUDE)
  add_library(torchmlipplugin MODULE
    cpp/runtime/loader.cpp
    pair_style/halo.cpp
    pair_style/pair_mlip.cpp
    pair_style/pair_mlip_checks.cpp
    pair_style/pair_mlip_committee.cpp
    pair_style/pair_mlip_region.cpp
    pair_style/pair_mlip_direct.cpp
    pair_style/pair_mlip_setup.cpp
    pair_style/plugin.cpp
    pair_style/ranks.cpp)
  set_target_properties(torchmlipplugin PROPERTIES PREFIX "")
  target_include_directories(torchmlipplugin SYSTEM PRIVATE
    ${MLIP_LAMMPS_INCLUDE} ${MLIP_MPI_INCLUDE})
  target_compile_definitions(torchmlipplugin PRIVATE
    LAMMPS_${MLIP_LAMMPS_SIZES}
    MPICH_SKIP_MPICXX OMPI_SKIP_MPICXX
    MLIP_LAMMPS_VERSION=${MLIP_LAMMPS_VERSION}
    MLIP_TORCH_DIR="${MLIP_TORCH_DIR}"
    MLIP_TORCH_VERSION="${MLIP_TORCH_VERSION}")
  # LAMMPS's headers choose their formatting library by the language version, and it uses C++17.
  set_target_properties(torchmlipplugin PROPERTIES CXX_STANDARD 17)
  target_link_libraries(torchmlipplugin PRIVATE ${CMAKE_DL_LIBS})
  install(TARGETS torchmlipplugin DESTINATION ${LIBRARY_FOLDER})
else()
  message(WARNING "LAMMPS's headers were not found, so pair_style mlip is not built.")
endif()

file(WRITE ${CMAKE_BINARY_DIR}/build.json
  "{\"torch\": \"${MLIP_TORCH_VERSION}\", \"lammps\": \"${MLIP_LAMMPS_VERSION}\"}\n")
install(FILES ${CMAKE_BINARY_DIR}/build.json DESTINATION ${LIBRARY_FOLDER})
