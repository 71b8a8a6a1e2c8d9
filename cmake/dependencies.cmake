# Finds torch, LAMMPS and MPI, and defines the target `libtorch`. Under pip they are those of the
# building Python; otherwise they are the site's.
if(SKBUILD)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/dependencies.py
    OUTPUT_FILE ${CMAKE_BINARY_DIR}/found.cmake
    COMMAND_ERROR_IS_FATAL ANY)
  include(${CMAKE_BINARY_DIR}/found.cmake)
  set(MLIP_LAMMPS_SIZES SMALLBIG)
  set(LIBRARY_FOLDER torchmlip/lib)
else()
  include(${CMAKE_CURRENT_LIST_DIR}/site.cmake)
  set(LIBRARY_FOLDER lib/torchmlip)
endif()

# Torch's own CMake package demands a CUDA toolkit wherever torch was built with one.
find_package(OpenMP REQUIRED)
add_library(libtorch INTERFACE)
target_include_directories(libtorch SYSTEM INTERFACE
  ${MLIP_TORCH_DIR}/include ${MLIP_TORCH_DIR}/include/torch/csrc/api/include)
target_link_libraries(libtorch INTERFACE
  ${MLIP_TORCH_DIR}/lib/libc10.so ${MLIP_TORCH_DIR}/lib/libtorch_cpu.so OpenMP::OpenMP_CXX)
