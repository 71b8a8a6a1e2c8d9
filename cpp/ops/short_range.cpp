// torchmlip::repulsion, close_edges, local_density and extent: what acts at short range.
// repulsion.py, contacts.py, density.py and extent.py in python/torchmlip/ops describe their
// arguments.
#include "kernels/short_range.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "ops/graph.h"

namespace torchmlip {
namespace {

// The edges within a range that depends on the two elements. A pair's constants are
// `by_pair[centre, neighbour]`, and begin with that range.
template <class T>
class ShortEdges {
 public:
  ShortEdges(const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
             const at::Tensor& species, const at::Tensor& by_pair, int64_t constants)
      : check(vectors),
        edges_(check.real(vectors, "vectors", {-1, 3})),
        by_pair_(check.real(by_pair, "by_pair", {-1, by_pair.size(0), constants})),
        graph_(check, offsets, neighbors, species, edges_.size(0), by_pair.size(0)) {
    TORCH_CHECK(vectors.is_cpu(), "the operators for short edges run on the CPU");
  }

  at::Tensor zeros_by_atom() const { return at::zeros({graph_.owned}, edges_.options()); }

  // Calls visit(centre, edge, vector, squared length, the pair's constants).
  template <class Visit>
  void for_each(const Visit& visit) const {
    const int64_t *first = graph_.first_edges(), *neighbor = records_of<int64_t>(graph_.neighbors);
    const int64_t* element = records_of<int64_t>(graph_.species);
    const int64_t elements = by_pair_.size(0), constants = by_pair_.size(2);
    const T *vectors = records_of<T>(edges_), *pairs = records_of<T>(by_pair_);
    for (int64_t atom = 0; atom < graph_.owned; ++atom) {
      const T* row = pairs + element[atom] * elements * constants;
      for (int64_t edge = first[atom]; edge < first[atom + 1]; ++edge) {
        const T *d = vectors + 3 * edge, *pair = row + element[neighbor[edge]] * constants;
        const T squared = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
        if (squared < pair[0] * pair[0]) visit(atom, edge, d, squared, pair);
      }
    }
  }

  const Checker check;

 private:
  const at::Tensor edges_, by_pair_;
  const Graph graph_;
};

std::tuple<at::Tensor, at::Tensor> repulsion(const at::Tensor& vectors, const at::Tensor& offsets,
                                             const at::Tensor& neighbors, const at::Tensor& species,
                                             const at::Tensor& by_pair, const at::Tensor& screening,
                                             int64_t order) {
  return with_precision(vectors, [&]<class T>(T) {
    const ShortEdges<T> edges(vectors, offsets, neighbors, species, by_pair, 3);
    const at::Tensor terms = edges.check.real(screening, "screening", {2, kScreeningTerms});
    double constants[3];
    Repulsion job{constants, {}, {}, int(order)};
    std::copy_n(records_of<T>(terms), kScreeningTerms, job.amplitudes);
    std::copy_n(records_of<T>(terms) + kScreeningTerms, kScreeningTerms, job.decays);
    const at::Tensor energies = edges.zeros_by_atom();
    const at::Tensor gradients = at::zeros(vectors.sizes(), vectors.options());
    T *energy = energies.mutable_data_ptr<T>(), *gradient = gradients.mutable_data_ptr<T>();
    edges.for_each([&](int64_t atom, int64_t edge, const T* d, T squared, const T* pair) {
      const double length = std::sqrt(double(squared));
      std::copy_n(pair, 3, constants);
      const auto [value, slope] = any_target::repulsion_at(job, 0, length);
      energy[atom] += T(value);
      for (int axis = 0; axis < 3; ++axis) gradient[3 * edge + axis] = T(slope * d[axis] / length);
    });
    return std::tuple(energies, gradients);
  });
}

at::Tensor close_edges(const at::Tensor& vectors, const at::Tensor& offsets,
                       const at::Tensor& neighbors, const at::Tensor& species,
                       const at::Tensor& floors) {
  return with_precision(vectors, [&]<class T>(T) {
    const ShortEdges<T> edges(vectors, offsets, neighbors, species, floors.unsqueeze(-1), 1);
    std::vector<int64_t> found;
    edges.for_each([&](int64_t, int64_t edge, const T*, T, const T*) { found.push_back(edge); });
    const at::Tensor close = at::empty({static_cast<int64_t>(found.size())}, at::kLong);
    std::ranges::copy(found, close.mutable_data_ptr<int64_t>());
    return close;
  });
}

at::Tensor local_density(const at::Tensor& vectors, const at::Tensor& offsets,
                         const at::Tensor& neighbors, const at::Tensor& species,
                         const at::Tensor& by_pair) {
  return with_precision(vectors, [&]<class T>(T) {
    const ShortEdges<T> edges(vectors, offsets, neighbors, species, by_pair, 2);
    const at::Tensor sums = edges.zeros_by_atom();
    T* sum = sums.mutable_data_ptr<T>();
    edges.for_each([&](int64_t atom, int64_t, const T*, T squared, const T* pair) {
      const T depth = (pair[0] - std::sqrt(squared)) * pair[1];
      sum[atom] += depth * depth * depth;
    });
    return sums;
  });
}

at::Tensor extent(const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
                  const at::Tensor& species, const at::Tensor& by_pair) {
  return with_precision(vectors, [&]<class T>(T) {
    const ShortEdges<T> edges(vectors, offsets, neighbors, species, by_pair, 2);
    const at::Tensor sums = edges.zeros_by_atom();
    T* density = sums.mutable_data_ptr<T>();
    double closeness = 0, closest = 0;
    edges.for_each([&](int64_t atom, int64_t edge, const T*, T squared, const T* pair) {
      const T length = std::sqrt(squared), within = 1 - length / pair[0];
      density[atom] += within * within * within;
      if (pair[1] > closeness * length) closeness = pair[1] / length, closest = double(edge);
    });
    const int64_t owned = sums.numel();
    TORCH_CHECK(owned > 0, "there must be an atom");
    const T* lowest = std::min_element(density, density + owned);
    const T* highest = std::max_element(density, density + owned);
    const double found[] = {closeness,
                            closest,
                            *highest,
                            double(highest - density),
                            *lowest,
                            double(lowest - density),
                            std::accumulate(density, density + owned, 0.0) / double(owned)};
    const at::Tensor result = at::empty({std::ssize(found)}, at::kDouble);
    std::ranges::copy(found, result.mutable_data_ptr<double>());
    return result;
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "repulsion(Tensor vectors, Tensor offsets, Tensor neighbors, Tensor species, Tensor by_pair, "
      "Tensor screening, int order) -> (Tensor, Tensor)",
      repulsion);
  library.def(
      "close_edges(Tensor vectors, Tensor offsets, Tensor neighbors, Tensor species, "
      "Tensor floors) -> Tensor",
      close_edges);
  library.def(
      "local_density(Tensor vectors, Tensor offsets, Tensor neighbors, Tensor species, "
      "Tensor by_pair) -> Tensor",
      local_density);
  library.def(
      "extent(Tensor vectors, Tensor offsets, Tensor neighbors, Tensor species, "
      "Tensor by_pair) -> Tensor",
      extent);
}

}  // namespace torchmlip
