// Neighbour search by a cell list, for any cell and any mix of periodic directions.
#pragma once

#include "engine/torchmlip.h"

namespace torchmlip {

// Directed edges, sorted by centre. Each periodic image is an edge of its own.
struct EdgeList {
  std::vector<int64_t> centers;
  std::vector<int64_t> neighbors;
  std::vector<Vector3> vectors;  // from the centre to the neighbour's image
};

// `cell` has one lattice vector in each row; rows that are not periodic are not read. Positions
// need not be wrapped. Throws std::invalid_argument for a structure that cannot be meant.
EdgeList find_neighbors(const Vector3* positions, int64_t atoms, std::array<Vector3, 3> cell,
                        std::array<bool, 3> periodic, double cutoff);

}  // namespace torchmlip
