# A build against a site's own LAMMPS and MPI, without Python. See docs/clusters.md.
set(MLIP_TORCH_DIR "" CACHE PATH "libtorch, for files without a plan: it has include/ and lib/")
option(MLIP_PLUGIN "Build the LAMMPS plugin, and not the engine alone" ON)
set(MLIP_LAMMPS_INCLUDE "" CACHE PATH "LAMMPS's src folder, or its installed headers")
set(MLIP_LAMMPS_VERSION "" CACHE STRING "As 20250722; read from version.h where that exists")
set(MLIP_LAMMPS_SIZES SMALLBIG CACHE STRING "LAMMPS_SIZES of the LAMMPS build")
string(TOUPPER ${MLIP_LAMMPS_SIZES} MLIP_LAMMPS_SIZES)
if(NOT MLIP_LAMMPS_SIZES MATCHES "^(SMALLBIG|BIGBIG)$")
  message(FATAL_ERROR "MLIP_LAMMPS_SIZES must be smallbig or bigbig.")
endif()

# Sets CMAKE_MATCH_<n> from the first of the files that has a match, or clears them.
macro(match_in_files pattern)
  set(CMAKE_MATCH_1 "")
  foreach(file ${ARGN})
    if(EXISTS ${file})
      file(READ ${file} text)
      if(text MATCHES "${pattern}")
        break()
      endif()
    endif()
  endforeach()
endmacro()

match_in_files("define TORCH_VERSION[^0-9_]+([0-9.]+)"
  ${MLIP_TORCH_DIR}/include/torch/headeronly/version.h
  ${MLIP_TORCH_DIR}/include/torch/csrc/api/include/torch/version.h)
set(MLIP_TORCH_VERSION "${CMAKE_MATCH_1}")
if(NOT MLIP_TORCH_DIR)
  message(STATUS "MLIP_TORCH_DIR is not set, so only model files with a plan will run.")
elseif(NOT MLIP_TORCH_VERSION)
  message(FATAL_ERROR "There is no libtorch in '${MLIP_TORCH_DIR}'. Set -D MLIP_TORCH_DIR to the "
    "folder that holds its include/ and lib/.")
elseif(MLIP_TORCH_VERSION VERSION_LESS 2.9 OR MLIP_TORCH_VERSION VERSION_GREATER_EQUAL 2.15)
  message(FATAL_ERROR "torchmlip builds against torch 2.9 to 2.14, not ${MLIP_TORCH_VERSION}.")
endif()

if(NOT MLIP_PLUGIN)
  set(MLIP_LAMMPS_INCLUDE "")
  return()
elseif(NOT EXISTS ${MLIP_LAMMPS_INCLUDE}/pair.h)
  message(FATAL_ERROR "There is no pair.h in '${MLIP_LAMMPS_INCLUDE}'. Set -D MLIP_LAMMPS_INCLUDE "
    "to LAMMPS's src folder, or to its installed include/lammps.")
endif()
match_in_files("define LAMMPS_VERSION .([0-9]+) ([A-Za-z]+) ([0-9]+)"
  ${MLIP_LAMMPS_INCLUDE}/version.h)
if(CMAKE_MATCH_1)
  string(SUBSTRING ${CMAKE_MATCH_2} 0 3 month)
  string(FIND "JanFebMarAprMayJunJulAugSepOctNovDec" ${month} place)
  math(EXPR MLIP_LAMMPS_VERSION "${CMAKE_MATCH_3} * 10000 + (${place} / 3 + 1) * 100 + ${CMAKE_MATCH_1}")
elseif(NOT MLIP_LAMMPS_VERSION MATCHES "^20[0-9][0-9][0-9][0-9][0-9][0-9]$")
  message(FATAL_ERROR "These headers have no version.h. Give the date that 'lmp -h' prints, as in "
    "-D MLIP_LAMMPS_VERSION=20250722 for 22 Jul 2025.")
endif()

set(MPI_CXX_SKIP_MPICXX ON)
find_package(MPI REQUIRED COMPONENTS CXX)
set(MLIP_MPI_INCLUDE ${MPI_CXX_INCLUDE_DIRS})
message(STATUS "Building for LAMMPS ${MLIP_LAMMPS_VERSION} "
  "(${MLIP_LAMMPS_SIZES}) and the MPI of ${MPI_CXX_COMPILER}")
