# Builds kernels.fatbin, which the engine hands to NVIDIA's driver. Nothing links against CUDA, so
# neither the build nor a machine without a GPU needs more than nvcc.
option(MLIP_CUDA "Build the CUDA kernels, if nvcc is found" ON)
set(MLIP_CUDA_ARCHITECTURES "75;80;90;100" CACHE STRING "Later GPUs compile the kernels' PTX")
if(DEFINED ENV{CUDAARCHS})
  string(REGEX MATCHALL "[0-9]+" MLIP_CUDA_ARCHITECTURES "$ENV{CUDAARCHS}")
endif()
if(DEFINED ENV{CUDACXX})
  set(MLIP_NVCC $ENV{CUDACXX})
endif()
find_program(MLIP_NVCC nvcc)
if(NOT MLIP_CUDA)
  return()
elseif(NOT MLIP_NVCC)
  message(WARNING "nvcc was not found, so the CUDA kernels are not built. Set CUDACXX to it.")
  return()
endif()

execute_process(COMMAND ${MLIP_NVCC} --list-gpu-code OUTPUT_VARIABLE known_architectures)
list(TRANSFORM MLIP_CUDA_ARCHITECTURES PREPEND sm_ OUTPUT_VARIABLE wanted_architectures)
set(codes compute_75)
foreach(code ${wanted_architectures})
  if(known_architectures MATCHES "${code}\n")
    string(APPEND codes ",${code}")
  endif()
endforeach()
# Uncompressed, so that the tests' stand-in GPU can read the PTX. A wheel is compressed anyway.
set(NVCC_COMMAND ${MLIP_NVCC} -ccbin ${CMAKE_CXX_COMPILER} -std=c++20 --expt-relaxed-constexpr
  -I${PROJECT_SOURCE_DIR}/cpp --fatbin --no-compress)

# nvcc refuses a host compiler that is newer than itself. That must not cost a CPU user the install.
file(WRITE ${CMAKE_BINARY_DIR}/trial.cu "#include \"kernels/cuda/calls.h\"\n")
execute_process(COMMAND ${NVCC_COMMAND} -arch=compute_75 trial.cu -o trial.fatbin
  WORKING_DIRECTORY ${CMAKE_BINARY_DIR} RESULT_VARIABLE failed ERROR_VARIABLE complaint)
if(failed)
  message(WARNING "${MLIP_NVCC} does not work here, so the CUDA kernels are not built: ${complaint}")
  return()
endif()

if(MLIP_WERROR)
  list(APPEND NVCC_COMMAND -Werror all-warnings)
endif()
add_custom_command(OUTPUT kernels.fatbin
  COMMAND ${NVCC_COMMAND} -arch=compute_75 -code=${codes} -MD -MF kernels.d
          ${PROJECT_SOURCE_DIR}/cpp/kernels/cuda/kernels.cu -o kernels.fatbin
  DEPFILE kernels.d
  COMMENT "Building the CUDA kernels for ${codes}"
  VERBATIM)
add_custom_target(cuda_kernels ALL DEPENDS kernels.fatbin)
install(FILES ${CMAKE_BINARY_DIR}/kernels.fatbin DESTINATION ${LIBRARY_FOLDER})
execute_process(COMMAND ${MLIP_NVCC} --version OUTPUT_VARIABLE nvcc_version)
string(REGEX MATCH "V([0-9.]+)" nvcc_version "${nvcc_version}")
set(built_cuda ${CMAKE_MATCH_1})
