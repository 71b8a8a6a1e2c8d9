# Adds the CUDA kernels to the target `torchmlip`, if torch has CUDA and a fitting nvcc is found.
if(NOT MLIP_TORCH_CUDA)
  message(STATUS "This torch has no CUDA, so the CUDA kernels are not built.")
  return()
endif()

if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES 80-real 90)  # later GPUs compile the PTX of sm_90
endif()
include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER)
  message(WARNING "nvcc was not found, so the CUDA kernels are not built. Set CUDACXX to it.")
  return()
endif()
enable_language(CUDA)

# A driver that suits torch's CUDA may be too old for the next major version.
string(REGEX MATCH "^[0-9]+" torch_major ${MLIP_TORCH_CUDA})
if(NOT CMAKE_CUDA_COMPILER_VERSION MATCHES "^${torch_major}\\." OR torch_major LESS 12)
  message(WARNING "nvcc ${CMAKE_CUDA_COMPILER_VERSION} does not fit torch's CUDA "
    "${MLIP_TORCH_CUDA}, so the CUDA kernels are not built. Set CUDACXX to an nvcc that does.")
  return()
endif()

add_library(kernels_cuda OBJECT cpp/kernels/cuda/kernels.cu)
set_target_properties(kernels_cuda PROPERTIES CUDA_STANDARD 20 CUDA_VISIBILITY_PRESET hidden)
set_target_properties(torchmlip PROPERTIES CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
target_compile_definitions(torchmlip PRIVATE MLIP_CUDA_KERNELS)
target_include_directories(torchmlip SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_link_libraries(torchmlip PRIVATE kernels_cuda ${MLIP_TORCH_DIR}/lib/libc10_cuda.so)
