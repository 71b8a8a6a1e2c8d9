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

set(CMAKE_INSTALL_RPATH $ORIGIN)
find_package(OpenMP REQUIRED)
include(cmake/cuda.cmake)

# The engine and the kernels: all that a model file with a plan needs.
add_library(torchmlip_engine SHARED
  cpp/engine/archive.cpp
  cpp/engine/array.cpp
  cpp/engine/array_math.cpp
  cpp/engine/backend.cpp
  cpp/engine/cell_list.cpp
  cpp/engine/codegen/compiler.cpp
  cpp/engine/codegen/convolution.cpp
  cpp/engine/codegen/instructions.cpp
  cpp/engine/codegen/polynomial.cpp
  cpp/engine/codegen/trace.cpp
  cpp/engine/codegen/x86.cpp
  cpp/engine/derivation.cpp
  cpp/engine/gpu/backend.cpp
  cpp/engine/gpu/driver.cpp
  cpp/engine/gpu/edges.cpp
  cpp/engine/gpu/first_use.cpp
  cpp/engine/gpu/gpu.cpp
  cpp/engine/gpu/kernels.cpp
  cpp/engine/gpu/stream.cpp
  cpp/engine/gpu/trials.cpp
  cpp/engine/instruction_set.cpp
  cpp/engine/json.cpp
  cpp/engine/lists.cpp
  cpp/engine/machine.cpp
  cpp/engine/model.cpp
  cpp/engine/model_file.cpp
  cpp/engine/neighbor_list.cpp
  cpp/engine/network.cpp
  cpp/engine/radial.cpp
  cpp/engine/schedule.cpp
  cpp/engine/splines.cpp
  cpp/engine/steps/registry.cpp
  cpp/engine/structure.cpp)
set_target_properties(torchmlip_engine PROPERTIES CXX_VISIBILITY_PRESET default VISIBILITY_INLINES_HIDDEN ON)
target_compile_options(torchmlip_engine PRIVATE -fno-math-errno -fno-semantic-interposition)
target_link_libraries(torchmlip_engine PRIVATE OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})
# Its threads may outlive a plugin that LAMMPS unloads.
target_link_options(torchmlip_engine PRIVATE LINKER:-z,nodelete)
install(TARGETS torchmlip_engine DESTINATION ${LIBRARY_FOLDER})
install(FILES cpp/engine/torchmlip.h DESTINATION ${HEADER_FOLDER})

# The kernels, once for each instruction set. The choice between them is made at run time.
function(add_cpu_kernels name)
  add_library(kernels_${name} OBJECT
    cpp/kernels/cpu/atom_kernels.cpp cpp/kernels/cpu/kernels.cpp cpp/kernels/cpu/step_kernels.cpp
    cpp/kernels/cpu/training_kernels.cpp)
  target_compile_definitions(kernels_${name} PRIVATE MLIP_TARGET=${name})
  target_compile_options(kernels_${name} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  target_link_libraries(torchmlip_engine PRIVATE kernels_${name})
endfunction()
add_cpu_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_cpu_kernels(avx2 -DMLIP_CALLS_ROUTINES -mavx2 -mfma -mtune=skylake)
  add_cpu_kernels(avx512 -DMLIP_CALLS_ROUTINES -mavx512f -mavx512dq -mavx512vl -mfma
                  -mtune=skylake-avx512 -mprefer-vector-width=512)
  set_source_files_properties(cpp/engine/instruction_set.cpp PROPERTIES
    COMPILE_DEFINITIONS MLIP_X86_KERNELS)
endif()

if(SKBUILD)
  pybind11_add_module(_engine NO_EXTRAS cpp/python/module.cpp)
  set_target_properties(_engine PROPERTIES INSTALL_RPATH $ORIGIN/lib)
  target_link_libraries(_engine PRIVATE torchmlip_engine)
  install(TARGETS _engine DESTINATION torchmlip)
  # Torch brings OpenMP, which a machine without a compiler may lack.
  set_property(TARGET torchmlip_engine APPEND PROPERTY INSTALL_RPATH $ORIGIN/../../torch/lib)

  # For `mlip build-plugin`.
  install(DIRECTORY pair_style DESTINATION torchmlip/plugin_source)
  install(DIRECTORY cpp/engine cpp/kernels cpp/runtime DESTINATION torchmlip/plugin_source/cpp
    FILES_MATCHING PATTERN *.h PATTERN loader.cpp)
endif()

if(MLIP_TORCH_DIR)
  include(cmake/operators.cmake)
endif()

# The plugin links neither LAMMPS nor MPI, which the process that loads it has, nor torch.
if(MLIP_LAMMPS_INCLUDE)
  add_library(torchmlipplugin MODULE
    cpp/runtime/loader.cpp
    pair_style/compatibility.cpp
    pair_style/halo.cpp
    pair_style/pair_mlip.cpp
    pair_style/pair_mlip_checks.cpp
    pair_style/pair_mlip_committee.cpp
    pair_style/pair_mlip_region.cpp
    pair_style/pair_mlip_direct.cpp
    pair_style/pair_mlip_extrapolation.cpp
    pair_style/pair_mlip_gpu.cpp
    pair_style/pair_mlip_setup.cpp
    pair_style/plugin.cpp
    pair_style/ranks.cpp)
  set_target_properties(torchmlipplugin PROPERTIES PREFIX "")
  target_include_directories(torchmlipplugin SYSTEM PRIVATE
    ${MLIP_LAMMPS_INCLUDE} ${MLIP_MPI_INCLUDE})
  if(DEFINED MLIP_LAMMPS_MPI AND NOT MLIP_LAMMPS_MPI)
    target_include_directories(torchmlipplugin PRIVATE pair_style/serial)
  endif()
  target_compile_definitions(torchmlipplugin PRIVATE
    LAMMPS_${MLIP_LAMMPS_SIZES}
    MPICH_SKIP_MPICXX OMPI_SKIP_MPICXX
    MLIP_LAMMPS_VERSION=${MLIP_LAMMPS_VERSION})
  set_source_files_properties(cpp/runtime/loader.cpp PROPERTIES
    COMPILE_DEFINITIONS MLIP_TORCH_DIR="${MLIP_TORCH_DIR}")
  # LAMMPS's headers choose their formatting library by the language version.
  if(NOT MLIP_LAMMPS_STD_FORMAT)
    set_target_properties(torchmlipplugin PROPERTIES CXX_STANDARD 17)
  endif()
  target_link_libraries(torchmlipplugin PRIVATE torchmlip_engine ${CMAKE_DL_LIBS})
  install(TARGETS torchmlipplugin DESTINATION ${LIBRARY_FOLDER})
elseif(SKBUILD)
  message(WARNING "There is no LAMMPS from PyPI here. Build the plugin with 'mlip build-plugin'.")
endif()

file(WRITE ${CMAKE_BINARY_DIR}/build.json
  "{\"lammps\": \"${MLIP_LAMMPS_VERSION}\", \"cuda\": \"${built_cuda}\"}\n")
install(FILES ${CMAKE_BINARY_DIR}/build.json DESTINATION ${LIBRARY_FOLDER})
