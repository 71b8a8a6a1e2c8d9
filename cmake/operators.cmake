# Torch's operators, and the route through TorchScript. Torch's C++ interface changes with each minor
# version, so each gets a library of its own.
include(${CMAKE_CURRENT_LIST_DIR}/torch.cmake)

# Most of these files' time to compile goes into torch's headers, so each group is compiled as one.
set(AUTOGRAD_SOURCES
  cpp/ops/activation.cpp
  cpp/ops/angles.cpp
  cpp/ops/attention.cpp
  cpp/ops/autograd.cpp
  cpp/ops/convolution.cpp
  cpp/ops/exchange.cpp
  cpp/ops/library.cpp
  cpp/ops/linear.cpp
  cpp/ops/matrix_product.cpp
  cpp/ops/polynomial.cpp
  cpp/ops/soap.cpp
  cpp/ops/survey.cpp)
set(ENGINE_CALLERS
  cpp/ops/older_files/former_names.cpp
  cpp/ops/older_files/message_passing.cpp
  cpp/ops/older_files/two_layers.cpp
  cpp/ops/run_plan.cpp)
set_source_files_properties(${AUTOGRAD_SOURCES} PROPERTIES UNITY_GROUP autograd)
set_source_files_properties(${ENGINE_CALLERS} PROPERTIES UNITY_GROUP engine)

foreach(torch ${MLIP_TORCH_DIR} ${MLIP_OTHER_TORCHES})
  describe_torch(${torch})
  set(operators torchmlip-${torch_series})
  add_library(${operators} SHARED
    ${AUTOGRAD_SOURCES}
    ${ENGINE_CALLERS}
    cpp/ops/cuda.cpp
    cpp/ops/short_range.cpp
    cpp/ops/kernel_status.cpp
    cpp/runtime/model.cpp)
  set_target_properties(${operators} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)

  # Torch's own CMake package demands a CUDA toolkit wherever torch was built with one.
  target_include_directories(${operators} SYSTEM PRIVATE
    ${torch_include} ${torch_include}/torch/csrc/api/include)
  target_link_libraries(${operators} PRIVATE
    ${torch}/lib/libc10.so ${torch}/lib/libtorch_cpu.so
    torchmlip_engine OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})
  install(TARGETS ${operators} DESTINATION ${LIBRARY_FOLDER})
endforeach()
