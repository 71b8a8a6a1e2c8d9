// What LAMMPS, Python and TorchScript all do around a Model.
#pragma once

#include <cmath>

#include "engine/torchmlip.h"

namespace torchmlip {

// A structure's extremes, to compare with those of the training frames. The local density is the
// sum of (1 - r / cutoff)^3 over an atom's edges. Atoms are given by row; -1 is none.
struct Extent {
  double closeness = 0;  // the largest (shortest trained distance) / length, if that is above 1
  int64_t center = -1, neighbor = -1;
  double length = 0;
  double highest = 0, lowest = INFINITY, density_sum = 0;
  int64_t densest = -1, loneliest = -1;
  double shortest_length = INFINITY;

  // As `Excursions` in python/torchmlip/deployment/excursions.py gives them.
  std::array<double, 10> numbers(int64_t atoms) const {
    return {closeness,
            0,
            highest,
            double(densest),
            lowest,
            double(loneliest),
            density_sum / double(atoms),
            double(center),
            double(neighbor),
            length};
  }
};

Extent measure_extent(const ModelInfo& info, const Edges& edges,
                      const std::vector<int64_t>& species);

// An MD code's full neighbour list, over its own numbers for the atoms.
struct ListedNeighbors {
  const Vector3* positions;
  const int* counts;
  const int* const* neighbors;
  int index_mask;  // the other bits of a neighbour are the code's own
  int64_t owned;
  const int *atom_of_row, *row_of_atom;  // -1 for an atom that has no row
};

void select_listed_edges(const ListedNeighbors& listed, double reach, int threads, Edges& edges);

// For a member of a committee that reaches less far than another. Returns `edges`, or `space`.
const Edges& edges_within(double reach, double listed_reach, const Edges& edges, Edges& space);

// Each atom's part in dE/d(strain), [atoms, 3, 3]: an edge gives half to either end.
void atom_strain_gradients(const Results& results, double* gradients);

struct Structure {
  const Vector3* positions;
  Cell cell;
  std::array<bool, 3> periodic;
};

// Searches the neighbours where the model runs, and evaluates it. On the host, a committee shares
// one search by naming its longest reach.
class StructureEdges {
 public:
  StructureEdges(const Structure& structure, double reach) : structure_(structure), reach_(reach) {}
  Extent evaluate(Model& model, const std::vector<int64_t>& species, Results& results,
                  const Wanted& wanted);

 private:
  const Structure structure_;
  const double reach_;
  const Edges* found_ = nullptr;
  Edges shorter_;
};

// The calling thread's. It checks the geometry itself, so any models and structures may share it.
NeighborList& shared_neighbor_list();

}  // namespace torchmlip
