# The target `torchmlip`: torch's operators, and the route through TorchScript.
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

add_library(torchmlip SHARED
  ${AUTOGRAD_SOURCES}
  ${ENGINE_CALLERS}
  cpp/ops/cuda.cpp
  cpp/ops/short_range.cpp
  cpp/ops/kernel_status.cpp
  cpp/runtime/model.cpp)
set_target_properties(torchmlip PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)

# Torch's own CMake package demands a CUDA toolkit wherever torch was built with one.
target_include_directories(torchmlip SYSTEM PRIVATE
  ${MLIP_TORCH_DIR}/include ${MLIP_TORCH_DIR}/include/torch/csrc/api/include)
target_link_libraries(torchmlip PRIVATE
  ${MLIP_TORCH_DIR}/lib/libc10.so ${MLIP_TORCH_DIR}/lib/libtorch_cpu.so
  torchmlip_engine OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})
install(TARGETS torchmlip DESTINATION ${LIBRARY_FOLDER})
