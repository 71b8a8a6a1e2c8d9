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

// The first part of that search. An atom's neighbours lie within `reach` bins of its own, where a
// periodic axis goes on into the next image.
struct Bins {
  Cell cell;                             // with unit vectors for the rows that are not periodic
  std::array<int64_t, 3> counts, reach;  // by axis; the last axis is the fastest
  std::vector<Vector3> wrapped;          // the positions
  std::vector<std::array<int64_t, 3>> homes;  // [atoms]
  std::vector<int64_t> starts;                // [bins + 1], into `members`
  std::vector<int64_t> members;               // [atoms], sorted by bin
};
Bins sort_into_bins(const Vector3* positions, int64_t atoms, Cell cell,
                    std::array<bool, 3> periodic, double cutoff);

// Throws std::invalid_argument if no matter has so many.
void require_plausible_neighbors(int64_t count);

}  // namespace torchmlip
