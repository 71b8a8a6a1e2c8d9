// The operators without gradients: the neighbour search, the choice of kernels and the machine.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "kernels/skin_list.h"
#include "ops/checks.h"
#include "ops/cuda.h"
#include "ops/instruction_set.h"
#include "ops/machine.h"
#include "ops/verdicts.h"

namespace torchmlip {
namespace {

// It checks the geometry itself, so any models and structures may share it.
thread_local SkinList skin_list;

template <class T>
at::Tensor to_tensor(const std::vector<T>& values, at::IntArrayRef shape, at::ScalarType type) {
  const at::Tensor tensor = at::empty(shape, type);
  std::copy(values.begin(), values.end(), static_cast<T*>(tensor.mutable_data_ptr()));
  return tensor;
}

std::tuple<at::Tensor, at::Tensor, at::Tensor> neighbors(const at::Tensor& positions,
                                                         const at::Tensor& cell,
                                                         const at::Tensor& periodic,
                                                         double cutoff) {
  TORCH_CHECK(positions.is_cpu(), "the neighbour search runs on the CPU");
  if (at::get_num_threads() > 1) yield_cores_when_busy();  // all work from Python starts here
  const Checker check(positions);
  const at::Tensor points = check.typed(positions, "positions", at::kDouble, {-1, 3});
  const at::Tensor rows = check.typed(cell, "cell", at::kDouble, {3, 3});
  const at::Tensor flags = check.typed(periodic, "periodic", at::kBool, {3});
  const EdgeList edges =
      skin_list.edges(static_cast<const Vector3*>(points.const_data_ptr()), points.size(0),
                      *static_cast<const std::array<Vector3, 3>*>(rows.const_data_ptr()),
                      *static_cast<const std::array<bool, 3>*>(flags.const_data_ptr()), cutoff);
  const auto count = static_cast<int64_t>(edges.centers.size());
  return {to_tensor(edges.centers, {count}, at::kLong),
          to_tensor(edges.neighbors, {count}, at::kLong),
          to_tensor(edges.vectors, {count, 3}, at::kDouble)};
}

}  // namespace

TORCH_LIBRARY(torchmlip, library) {
  library.def(
      "neighbors(Tensor positions, Tensor cell, Tensor periodic, float cutoff) -> "
      "(Tensor, Tensor, Tensor)",
      neighbors);
  library.def("neighbor_searches() -> int", [] { return skin_list.searches(); });
  library.def("instruction_set() -> str", instruction_set);
  library.def("available_instruction_sets() -> str[]", available_instruction_sets);
  library.def("use_instruction_set(str name) -> ()", use_instruction_set);
  library.def("usable_cores(str root='') -> int", usable_cores);
  library.def("usable_memory(str root='') -> int", usable_memory);
  library.def("has_cuda_kernels() -> bool", [] { return cuda_kernel_set() != nullptr; });
  // What these two do is not in their arguments, so TorchScript must leave each call in place.
  constexpr auto kKeep = c10::AliasAnalysisKind::CONSERVATIVE;
  library.def(torch::schema("verdict(str kernel, Tensor like) -> int", kKeep),
              [](const std::string& kernel, const at::Tensor& like) {
                return static_cast<int64_t>(verdict(kernel, like.device(), like.scalar_type()));
              });
  library.def(torch::schema("judge(str kernel, Tensor like, float deviation) -> ()", kKeep),
              [](const std::string& kernel, const at::Tensor& like, double deviation) {
                judge(kernel, like.device(), like.scalar_type(), deviation);
              });
}

}  // namespace torchmlip
