// The graph of python/torchmlip/ops/graph.py, checked.
#pragma once

#include <numeric>

#include "ops/checks.h"

namespace torchmlip {

// Where each owned atom's edges begin, on the device and on the host.
struct Offsets {
  // A negative `edge_count` stands for any.
  Offsets(const Checker& check, const at::Tensor& offsets, int64_t edge_count = -1)
      : tensor(check.typed(offsets, "offsets", at::kLong, {-1})),
        host(on_host(tensor)),
        owned(tensor.numel() - 1) {
    TORCH_CHECK(owned >= 0 && first()[0] == 0 && (edge_count < 0 || first()[owned] == edge_count) &&
                    std::is_sorted(first(), first() + owned + 1),
                "offsets must rise from 0 to the number of edges: sort the edges by centre");
  }

  const int64_t* first() const { return host.const_data_ptr<int64_t>(); }

  int64_t most() const {
    int64_t found = 0;
    for (int64_t a = 0; a < owned; ++a) found = std::max(found, first()[a + 1] - first()[a]);
    return found;
  }

  at::Tensor tensor, host;
  int64_t owned;
};

struct Graph {
  Graph(const Checker& check, const at::Tensor& edge_offsets, const at::Tensor& edge_neighbors,
        const at::Tensor& atom_species, int64_t edge_count, int64_t element_count)
      : offsets(check, edge_offsets, edge_count),
        species(check.indices(atom_species, "species", {-1}, element_count)),
        neighbors(check.indices(edge_neighbors, "neighbors", {edge_count}, species.numel())),
        owned(offsets.owned),
        atoms(species.numel()) {
    TORCH_CHECK(owned <= atoms, "offsets must not list more atoms than there are");
  }

  const int64_t* first_edges() const { return offsets.first(); }

  Offsets offsets;
  at::Tensor species, neighbors;
  int64_t owned, atoms;
};

// Atom indices with equal elements side by side. Only windows are sorted, so that atoms which
// share neighbours stay close in time.
inline std::vector<int64_t> order_by_element(const int64_t* species, int64_t atoms) {
  constexpr int64_t kWindow = 512;
  std::vector<int64_t> order(atoms);
  std::iota(order.begin(), order.end(), 0);
  for (int64_t first = 0; first < atoms; first += kWindow) {
    const int64_t end = std::min(first + kWindow, atoms);
    if (std::is_sorted(species + first, species + end)) continue;
    std::stable_sort(order.begin() + first, order.begin() + end,
                     [&](int64_t a, int64_t b) { return species[a] < species[b]; });
  }
  return order;
}

}  // namespace torchmlip
