// torchmlip::run_plan: the engine, for a model file's `forward`.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "engine/gpu/gpu.h"
#include "engine/model_file.h"
#include "engine/structure.h"
#include "ops/checks.h"
#include "ops/memo.h"

namespace torchmlip {
namespace {

std::unique_ptr<Model> open_where_it_lies(std::string_view plan, const at::Tensor& arrays) {
  const at::Tensor bytes = on_host(arrays.contiguous());
  const auto open = [&](Backend& backend) {
    return model_from_plan(std::string(plan), {records_of<char>(bytes), bytes.nbytes()},
                           "The model file", backend);
  };
  try {
    if (arrays.is_cuda()) return open(gpu_backend(arrays.device().index()));
  } catch (const GpuError& error) {
    TORCH_WARN("The model runs on the CPU. ", error.what());
  }
  return open(host_backend());
}

// Energies [atoms], forces [atoms, 3], strain gradients [atoms or 0, 3, 3] and the Extent's
// numbers, all in float64. `arrays` holds the bytes of the plan's arrays, under any dtype. The
// engine runs on their device, and the results go to that of the positions.
std::tuple<at::Tensor, at::Tensor, at::Tensor, at::Tensor> run_plan(
    std::string_view plan, const at::Tensor& arrays, const at::Tensor& atom_species,
    const at::Tensor& positions, const at::Tensor& cell, const at::Tensor& periodic,
    bool with_strain) {
  static auto& models = *new Memo<Model>;  // never destroyed: a GPU may be gone by then
  const std::shared_ptr<Model> model =
      models.get(arrays, plan, [&] { return open_where_it_lies(plan, arrays); });
  const Checker check(positions);
  const at::Tensor points = on_host(check.typed(positions, "positions", at::kDouble, {-1, 3}));
  const int64_t atoms = points.size(0);
  const at::Tensor listed = on_host(check.typed(atom_species, "species", at::kLong, {atoms}));
  const std::vector species(records_of<int64_t>(listed), records_of<int64_t>(listed) + atoms);
  const Structure structure{
      records_of<Vector3>(points),
      *records_of<Cell>(on_host(check.typed(cell, "cell", at::kDouble, {3, 3}))),
      *records_of<std::array<bool, 3>>(on_host(check.typed(periodic, "periodic", at::kBool, {3})))};

  thread_local Results results;
  model->set_threads(at::get_num_threads());
  const auto extent = StructureEdges(structure, model->info().reach)
                          .evaluate(*model, species, results, {.atom_virials = with_strain})
                          .numbers(atoms);
  const at::Tensor strain_gradients = at::empty({with_strain ? atoms : 0, 3, 3}, at::kDouble);
  atom_strain_gradients(results, strain_gradients.mutable_data_ptr<double>());
  const at::Device device = positions.device();
  return {to_tensor(results.energies, {atoms}, at::kDouble).to(device),
          to_tensor(results.forces, {atoms, 3}, at::kDouble).to(device),
          strain_gradients.to(device),
          to_tensor(extent, {std::ssize(extent)}, at::kDouble).to(device)};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "run_plan(str plan, Tensor arrays, Tensor species, Tensor positions, Tensor cell, "
      "Tensor periodic, bool with_strain) -> (Tensor, Tensor, Tensor, Tensor)",
      run_plan);
}

}  // namespace torchmlip
