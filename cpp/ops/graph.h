// The graph of python/torchmlip/ops/graph.py, checked.
#pragma once

#include <numeric>

#include "engine/threads.h"
#include "ops/checks.h"

namespace torchmlip {

// Where each owned atom's edges begin.
struct Offsets {
  // Without an `edge_count`, they are also fetched from a GPU.
  Offsets(const Checker& check, const at::Tensor& offsets, int64_t edge_count = -1)
      : tensor(check.typed(offsets, "offsets", at::kLong, {-1})), owned(tensor.numel() - 1) {
    if (!tensor.is_cpu() && edge_count >= 0 && owned >= 0) {
      const at::Tensor has_ends = tensor[0].eq(0).logical_and_(tensor[owned].eq(edge_count));
      at::_assert_async(tensor.diff().ge(0).all().logical_and_(has_ends));
      return;
    }
    host = on_host(tensor);
    TORCH_CHECK(owned >= 0 && first()[0] == 0 && (edge_count < 0 || first()[owned] == edge_count) &&
                    std::is_sorted(first(), first() + owned + 1),
                "offsets must rise from 0 to the number of edges: sort the edges by centre");
  }

  // Null unless they are on the host.
  const int64_t* first() const { return host.defined() ? host.const_data_ptr<int64_t>() : nullptr; }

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

inline std::vector<int64_t> order_by_element(const int64_t* species, int64_t atoms) {
  std::vector<int64_t> order(atoms);
  std::iota(order.begin(), order.end(), 0);
  sort_by_element(order.data(), atoms, species);
  return order;
}

}  // namespace torchmlip
