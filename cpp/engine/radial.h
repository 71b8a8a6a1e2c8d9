// A convolution's weights, as functions of an edge's length and its two elements.
#pragma once

#include "engine/array.h"
#include "kernels/step_arguments.h"

namespace torchmlip {

struct RadialTables {
  Array coefficients;                // [tables, intervals + 5, paths, channels]
  std::vector<int64_t> pair_tables;  // [elements, elements], the table by centre and neighbour
};

// PairFactors, before they are laid out for the kernel.
struct RadialFactors {
  // Without `path_features`, the features are the weights.
  RadialFactors(Array spline_tables, Array pair_values, int64_t shared,
                std::vector<int64_t> path_features, int64_t path_count);

  int64_t table_numbers() const;  // of `tables()`
  RadialTables tables() const;    // one for each pair
  std::vector<int> shared_in_block() const;

  Array functions;  // [1, intervals + 5, functions, channels]
  Array values;     // [elements, elements, values, channels]
  std::vector<int64_t> feature_of_path;
  int64_t paths, shared_count, feature_count;
};

// A first layer's sources depend on the neighbour's element alone, so all up to its polynomial is
//   (sum over edges of tables[degree l] * sources[neighbour] * Y_l) @ matrices[centre, l].
// An empty array stands for ones, or for the identity.
struct FirstLayer {
  RadialTables tables;
  Array sources;   // [elements, channels]
  Array matrices;  // [elements or 1, degrees, channels, width]
};

// Of three forms that compute the same, the fastest for so many neighbours: as given; with the
// sources and matrices folded into the tables; or on the few functions that span the tables.
FirstLayer cheapest_form(FirstLayer layer, int64_t elements, double neighbors, double tolerance,
                         bool needs_matrices);

}  // namespace torchmlip
