// torchmlip::repulsion and torchmlip::close_edges: what acts at short range. repulsion.py and
// contacts.py in python/torchmlip/ops describe their arguments.
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "ops/graph.h"

namespace torchmlip {
namespace {

constexpr int kScreeningTerms = 4;

struct ValueAndSlope {
  double value;
  double slope;
};

// The polynomial envelope of ops/envelope.py, below x = 1.
ValueAndSlope envelope(double x, int64_t order) {
  double sum = 0, power = 1;
  for (int64_t k = order - 1; k >= 0; --k) sum = sum * x + double((k + 1) * (k + 2) / 2);
  for (int64_t k = 1; k < order; ++k) power *= x;
  const double rest = 1 - x;
  return {rest * rest * rest * sum,
          -double(order * (order + 1) * (order + 2) / 2) * power * rest * rest};
}

// `pair` is range, strength and inverse screening length; `screening` amplitudes, then decays.
template <class T>
ValueAndSlope pair_energy(double length, const T* pair, const T* screening, int64_t order) {
  ValueAndSlope screened{};
  for (int k = 0; k < kScreeningTerms; ++k) {
    const double rate = -double(screening[kScreeningTerms + k]) * pair[2];
    const double term = screening[k] * std::exp(T(rate * length));
    screened.value += term;
    screened.slope += term * rate;
  }
  const ValueAndSlope fading = envelope(length / pair[0], order);
  const double coulomb = pair[1] / length;
  const double energy = coulomb * screened.value * fading.value;
  const double product = screened.slope * fading.value + screened.value * fading.slope / pair[0];
  return {energy, coulomb * product - energy / length};
}

std::tuple<at::Tensor, at::Tensor> repulsion(const at::Tensor& vectors, const at::Tensor& offsets,
                                             const at::Tensor& neighbors, const at::Tensor& species,
                                             const at::Tensor& by_pair, const at::Tensor& screening,
                                             int64_t order) {
  TORCH_CHECK(vectors.is_cpu(), "the repulsion kernel runs on the CPU");
  return with_precision(vectors, [&]<class T>(T) {
    const Checker check(vectors);
    const int64_t elements = by_pair.size(0);
    const at::Tensor edges = check.real(vectors, "vectors", {-1, 3});
    const at::Tensor pairs = check.real(by_pair, "by_pair", {elements, elements, 3});
    const at::Tensor terms = check.real(screening, "screening", {2, kScreeningTerms});
    const Graph graph(check, offsets, neighbors, species, edges.size(0), elements);
    const at::Tensor energies = at::zeros({graph.owned}, edges.options());
    const at::Tensor gradients = at::zeros(edges.sizes(), edges.options());

    const int64_t *first = graph.first_edges(), *neighbor = records_of<int64_t>(graph.neighbors);
    const int64_t* element = records_of<int64_t>(graph.species);
    const T *vector = records_of<T>(edges), *pair_values = records_of<T>(pairs);
    T *energy = energies.mutable_data_ptr<T>(), *gradient = gradients.mutable_data_ptr<T>();
    for (int64_t atom = 0; atom < graph.owned; ++atom) {
      for (int64_t edge = first[atom]; edge < first[atom + 1]; ++edge) {
        const T* d = vector + 3 * edge;
        const T* pair = pair_values + 3 * (element[atom] * elements + element[neighbor[edge]]);
        const T squared = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
        if (squared >= pair[0] * pair[0]) continue;
        const double length = std::sqrt(double(squared));
        const auto [value, slope] = pair_energy(length, pair, records_of<T>(terms), order);
        energy[atom] += T(value);
        for (int axis = 0; axis < 3; ++axis)
          gradient[3 * edge + axis] = T(slope * d[axis] / length);
      }
    }
    return std::tuple(energies, gradients);
  });
}

at::Tensor close_edges(const at::Tensor& vectors, const at::Tensor& offsets,
                       const at::Tensor& neighbors, const at::Tensor& species,
                       const at::Tensor& floors) {
  TORCH_CHECK(vectors.is_cpu(), "the search for close edges runs on the CPU");
  return with_precision(vectors, [&]<class T>(T) {
    const Checker check(vectors);
    const int64_t elements = floors.size(0);
    const at::Tensor edges = check.real(vectors, "vectors", {-1, 3});
    const at::Tensor limits = check.real(floors, "floors", {elements, elements});
    const Graph graph(check, offsets, neighbors, species, edges.size(0), elements);
    const int64_t *first = graph.first_edges(), *neighbor = records_of<int64_t>(graph.neighbors);
    const int64_t* element = records_of<int64_t>(graph.species);
    const T* vector = records_of<T>(edges);
    std::vector<int64_t> found;
    for (int64_t atom = 0; atom < graph.owned; ++atom) {
      const T* row = records_of<T>(limits) + element[atom] * elements;
      for (int64_t edge = first[atom]; edge < first[atom + 1]; ++edge) {
        const T *d = vector + 3 * edge, limit = row[element[neighbor[edge]]];
        if (d[0] * d[0] + d[1] * d[1] + d[2] * d[2] < limit * limit) found.push_back(edge);
      }
    }
    const at::Tensor close = at::empty({static_cast<int64_t>(found.size())}, at::kLong);
    std::ranges::copy(found, close.mutable_data_ptr<int64_t>());
    return close;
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
}

}  // namespace torchmlip
