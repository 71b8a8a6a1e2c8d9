// The operators without gradients: the neighbour search, the choice of kernels and the machine.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "engine/instruction_set.h"
#include "engine/machine.h"
#include "engine/structure.h"
#include "ops/checks.h"
#include "ops/kernel_status.h"

namespace torchmlip {
namespace {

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
  shared_neighbor_list().set_threads(1);  // the caller may be a forked loader of data
  const Edges& edges = shared_neighbor_list().update(
      static_cast<const Vector3*>(points.const_data_ptr()), points.size(0),
      *static_cast<const std::array<Vector3, 3>*>(rows.const_data_ptr()),
      *static_cast<const std::array<bool, 3>*>(flags.const_data_ptr()), cutoff);
  const int64_t count = std::ssize(edges.neighbors);
  const at::Tensor centers = at::empty({count}, at::kLong);
  int64_t* center = centers.mutable_data_ptr<int64_t>();
  for (int64_t atom = 0; atom < edges.owned(); ++atom) {
    std::fill(center + edges.offsets[atom], center + edges.offsets[atom + 1], atom);
  }
  return {centers, to_tensor(edges.neighbors, {count}, at::kLong),
          to_tensor(edges.vectors, {count, 3}, at::kDouble)};
}

}  // namespace

TORCH_LIBRARY(torchmlip, library) {
  library.def(
      "neighbors(Tensor positions, Tensor cell, Tensor periodic, float cutoff) -> "
      "(Tensor, Tensor, Tensor)",
      neighbors);
  library.def("neighbor_searches() -> int", [] { return shared_neighbor_list().searches(); });
  library.def("instruction_set() -> str", instruction_set);
  library.def("available_instruction_sets() -> str[]", available_instruction_sets);
  library.def("use_instruction_set(str name) -> ()", use_instruction_set);
  library.def("usable_cores(str root='') -> int", usable_cores);
  library.def("usable_memory(str root='') -> int", usable_memory);
  // What these two do is not in their arguments, so TorchScript must leave each call in place.
  constexpr auto kKeep = c10::AliasAnalysisKind::CONSERVATIVE;
  library.def(
      torch::schema("kernel_status(str kernel, Tensor like) -> int", kKeep),
      [](const std::string& kernel, const at::Tensor& like) {
        return static_cast<int64_t>(kernel_status(kernel, like.device(), like.scalar_type()));
      });
  library.def(
      torch::schema("report_deviation(str kernel, Tensor like, float deviation) -> ()", kKeep),
      [](const std::string& kernel, const at::Tensor& like, double deviation) {
        report_deviation(kernel, like.device(), like.scalar_type(), deviation);
      });
}

}  // namespace torchmlip
