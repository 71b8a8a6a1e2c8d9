// torchmlip._engine: the engine for Python, without torch. _engine.pyi describes it.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <numeric>

#include "engine/cell_list.h"
#include "engine/gpu/gpu.h"
#include "engine/gpu/trials.h"
#include "engine/machine.h"
#include "engine/model_file.h"
#include "engine/structure.h"

namespace py = pybind11;
using namespace py::literals;

namespace torchmlip {
namespace {

template <class T>
using Numbers = py::array_t<T, py::array::c_style | py::array::forcecast>;

// A copy, since another thread may change the arrays while the GIL is released.
struct Geometry {
  Geometry(const Numbers<double>& points, const Numbers<double>& rows, const Numbers<bool>& flags) {
    if (points.ndim() != 2 || points.shape(1) != 3 || rows.size() != 9 || flags.size() != 3) {
      throw std::invalid_argument(
          "A structure needs positions [N, 3], a cell [3, 3] and three flags.");
    }
    const auto* first = reinterpret_cast<const Vector3*>(points.data());
    positions.assign(first, first + points.shape(0));
    cell = *reinterpret_cast<const Cell*>(rows.data());
    std::copy_n(flags.data(), 3, periodic.begin());
  }

  std::vector<Vector3> positions;
  Cell cell;
  std::array<bool, 3> periodic;
};

struct Member {
  Model* model;
  std::vector<int64_t> species;
  Wanted wanted;
  Results results{};
  Extent extent{};

  py::dict as_arrays() const {
    const py::ssize_t atoms = std::ssize(species), three = 3;
    const double energy = std::reduce(results.energies.begin(), results.energies.end());
    double checksum = energy;
    for (const Vector3& force : results.forces) checksum += force[0] + force[1] + force[2];
    py::dict found("energy"_a = energy, "is_finite"_a = bool(std::isfinite(checksum)),
                   "energies"_a = Numbers<double>(atoms, results.energies.data()),
                   "forces"_a = Numbers<double>(
                       {atoms, three}, reinterpret_cast<const double*>(results.forces.data())),
                   "extent"_a = extent.numbers(atoms));
    if (wanted.atom_virials) {
      Numbers<double> gradients({atoms, three, three});
      atom_strain_gradients(results, gradients.mutable_data());
      found["strain_gradients"] = gradients;
    }
    if (wanted.descriptors) {
      found["descriptors"] =
          Numbers<double>({atoms, results.descriptor_width}, results.descriptors.data());
    }
    if (wanted.extrapolation) {
      found["extrapolation"] = Numbers<double>(atoms, results.extrapolation.data());
    }
    return found;
  }
};

py::list evaluate(const std::vector<std::pair<Model*, Numbers<int64_t>>>& committee,
                  const Numbers<double>& positions, const Numbers<double>& cell,
                  const Numbers<bool>& periodic, bool with_strain, bool with_descriptors,
                  bool with_extrapolation, int threads) {
  const Geometry geometry(positions, cell, periodic);
  const int64_t atoms = std::ssize(geometry.positions);
  std::vector<Member> members;
  double reach = 0;
  for (const auto& [model, species] : committee) {
    if (!model || species.size() != atoms)
      throw std::invalid_argument("Each atom needs a species.");
    const Wanted wanted{.atom_virials = with_strain,
                        .descriptors = with_descriptors,
                        .extrapolation = with_extrapolation && model->info().has_extrapolation};
    members.push_back({model, {species.data(), species.data() + atoms}, wanted});
    reach = std::max(reach, model->info().reach);
  }
  {
    const py::gil_scoped_release unlocked;
    StructureEdges edges({geometry.positions.data(), geometry.cell, geometry.periodic}, reach);
    for (Member& member : members) {
      member.model->set_threads(threads);
      member.extent = edges.evaluate(*member.model, member.species, member.results, member.wanted);
    }
  }
  py::list found;
  for (const Member& member : members) found.append(member.as_arrays());
  return found;
}

std::vector<std::pair<int64_t, int64_t>> pairs_within(const Numbers<double>& positions,
                                                      const Numbers<double>& cell,
                                                      const Numbers<bool>& periodic,
                                                      double distance) {
  const Geometry geometry(positions, cell, periodic);
  const EdgeList edges = find_neighbors(geometry.positions.data(), std::ssize(geometry.positions),
                                        geometry.cell, geometry.periodic, distance);
  std::vector<std::pair<int64_t, int64_t>> pairs;
  for (size_t edge = 0; edge < edges.centers.size(); ++edge) {
    pairs.emplace_back(edges.centers[edge], edges.neighbors[edge]);
  }
  return pairs;
}

}  // namespace
}  // namespace torchmlip

PYBIND11_MODULE(_engine, module) {
  using namespace torchmlip;
  module.attr("FORMAT_VERSION") = kFormatVersion;
  module.attr("PLAN_VERSION") = kPlanVersion;
  py::register_exception<GpuError>(module, "GpuError", PyExc_RuntimeError);
  py::class_<Model>(module, "Model")
      .def(py::init([](const std::string& plan, const std::string& arrays,
                       const std::string& origin, const std::string& device) {
             const py::gil_scoped_release unlocked;
             return open_on(device, 0, [&](Backend& backend) {
               return model_from_plan(plan, arrays, origin, backend);
             });
           }),
           "plan"_a, "arrays"_a, "origin"_a, "device"_a = "cpu")
      .def_property_readonly("on_gpu", [](const Model& model) { return model.info().on_gpu; })
      .def_property_readonly("passed_over",
                             [](const Model& model) { return model.info().passed_over; });
  module.def("open_model", open_model, py::call_guard<py::gil_scoped_release>());
  module.def("evaluate", evaluate);
  module.def("pairs_within", pairs_within);
  module.def("visible_gpus", [] {
    py::list found;
    for (const GpuFacts& gpu : visible_gpus()) {
      found.append(py::dict("name"_a = gpu.name, "capability"_a = gpu.capability,
                            "memory_bytes"_a = gpu.memory_bytes,
                            "driver_version"_a = gpu.driver_version));
    }
    return found;
  });
  module.def("try_kernels", [](int gpu) {
    py::list found;
    for (const KernelTrial& trial : try_kernels(gpu)) {
      found.append(py::dict("name"_a = trial.name, "deviation"_a = trial.deviation,
                            "tolerance"_a = trial.tolerance, "atoms"_a = trial.atoms,
                            "gpu_seconds"_a = trial.gpu_seconds,
                            "cpu_seconds"_a = trial.cpu_seconds));
    }
    return found;
  });
  module.def("open_gpu", [](int index) { Gpu::open(index); });
  module.def("choose_gpu", [](const std::string& device, int node_rank) {
    const GpuChoice choice = choose_gpu(device, node_rank);
    return std::pair(choice.gpu, choice.remarks);
  });
  module.def("usable_cores", [] { return usable_cores(); });
  module.def("usable_memory", [] { return usable_memory(); });
}
