// torchmlip::run_plan: the engine, for a model file's `forward`.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "engine/model_file.h"
#include "engine/structure.h"
#include "ops/checks.h"
#include "ops/memo.h"

namespace torchmlip {
namespace {

// Energies [atoms], forces [atoms, 3], strain gradients [atoms or 0, 3, 3] and the Extent's
// numbers, all in float64. `arrays` holds the bytes of the plan's arrays, under any dtype.
std::tuple<at::Tensor, at::Tensor, at::Tensor, at::Tensor> run_plan(
    std::string_view plan, const at::Tensor& arrays, const at::Tensor& atom_species,
    const at::Tensor& positions, const at::Tensor& cell, const at::Tensor& periodic,
    bool with_strain) {
  TORCH_CHECK(positions.is_cpu() && arrays.is_cpu() && arrays.is_contiguous(),
              "the engine runs on the CPU");
  static Memo<Model> models;
  const std::shared_ptr<Model> model = models.get(arrays, plan, [&] {
    return model_from_plan(std::string(plan), {records_of<char>(arrays), arrays.nbytes()},
                           "The model file");
  });
  const Checker check(positions);
  const at::Tensor points = check.typed(positions, "positions", at::kDouble, {-1, 3});
  const int64_t atoms = points.size(0);
  const at::Tensor listed = check.typed(atom_species, "species", at::kLong, {atoms});
  const std::vector species(records_of<int64_t>(listed), records_of<int64_t>(listed) + atoms);
  const Edges& edges = shared_neighbor_list().update(
      records_of<Vector3>(points), atoms,
      *records_of<Cell>(check.typed(cell, "cell", at::kDouble, {3, 3})),
      *records_of<std::array<bool, 3>>(check.typed(periodic, "periodic", at::kBool, {3})),
      model->info().reach);

  thread_local Results results;
  model->set_threads(at::get_num_threads());
  model->evaluate(edges, species, results, {.atom_virials = with_strain});
  const at::Tensor strain_gradients = at::empty({with_strain ? atoms : 0, 3, 3}, at::kDouble);
  atom_strain_gradients(results, strain_gradients.mutable_data_ptr<double>());
  const auto extent = measure_extent(model->info(), edges, species).numbers(atoms);
  return {to_tensor(results.energies, {atoms}, at::kDouble),
          to_tensor(results.forces, {atoms, 3}, at::kDouble), strain_gradients,
          to_tensor(extent, {std::ssize(extent)}, at::kDouble)};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "run_plan(str plan, Tensor arrays, Tensor species, Tensor positions, Tensor cell, "
      "Tensor periodic, bool with_strain) -> (Tensor, Tensor, Tensor, Tensor)",
      run_plan);
}

}  // namespace torchmlip
