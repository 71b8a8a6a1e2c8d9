# Finds torch, LAMMPS and MPI. Under pip they are those of the building Python; otherwise they are
# the site's.
if(SKBUILD)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  execute_process(
    COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/dependencies.py
    OUTPUT_FILE ${CMAKE_BINARY_DIR}/found.cmake
    COMMAND_ERROR_IS_FATAL ANY)
  include(${CMAKE_BINARY_DIR}/found.cmake)
  set(MLIP_LAMMPS_SIZES SMALLBIG)
  set(LIBRARY_FOLDER torchmlip/lib)
  set(HEADER_FOLDER torchmlip/include)
else()
  include(${CMAKE_CURRENT_LIST_DIR}/site.cmake)
  set(LIBRARY_FOLDER lib/torchmlip)
  set(HEADER_FOLDER include)
endif()
