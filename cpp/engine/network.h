// A plan's steps, built for some elements, and the runner that takes atoms through them.
#pragma once

#include "engine/array.h"
#include "engine/backend.h"
#include "engine/json.h"
#include "engine/planned_model.h"

namespace torchmlip {

// In host memory. The indices must have been checked.
struct NetworkCall {
  int64_t owned, atoms;
  const int64_t* offsets;
  const int64_t* neighbors;
  const double* vectors;
  const int64_t* species;  // among the elements in use
  Exchange* exchange;
  int threads;
  Wanted wanted;

  // For the operators of older files, which differentiate what surrounds the network themselves.
  // These have the network's precision.
  const void* energy_weights = nullptr;  // [owned]
  const void* given = nullptr;           // [owned, kChannelBlock], for the step of that name
  void* grad_given = nullptr;
  void* grad_vectors = nullptr;  // [edges, 3]
  bool stops_at_edges = false;   // so that the forces are the direct ones alone

  const DeviceEdges* on_device = nullptr;  // in place of `offsets`, `neighbors` and `vectors`
};

// One call at a time, within the back end's turn.
class Network {
 public:
  virtual ~Network() = default;
  // The energies are without the reference energies.
  virtual void run(const NetworkCall& call, Results& results) = 0;
  virtual bool has_extrapolation() const = 0;
};

// Checks all of the plan's formulas and steps, and throws PlanError.
std::unique_ptr<Network> build_network(const Json& plan, const StoredArrays& arrays,
                                       const std::vector<int64_t>& element_rows, Backend& backend);

// No edge is longer.
inline double reach_of(const Json& plan) {
  return std::max(plan["cutoff"].positive(), plan.has("reach") ? plan["reach"].positive() : 0);
}

// Sizes and zeroes the forces and the virials that are wanted.
void clear_forces(Results& results, int64_t atoms, const Wanted& wanted);

// Adds those that follow from dE/d(edge vector), for a model that is not run by a Network.
void add_forces(const Edges& edges, const double* grad_vectors, const Wanted& wanted,
                Results& results);

}  // namespace torchmlip
