// The short-range terms in CUDA, and the first and the last walk over edges.
#pragma once

#include "kernels/cuda/lanes.h"
#include "kernels/short_range.h"

namespace torchmlip::cuda {

// A thread for each atom: in the trained region these read each edge once, and no more.
template <template <class> class Body, class T, class Job>
MLIP_DEVICE void run_edge_term(const EdgeTermCall<T, Job>& call) {
  const int64_t row = call.rows.begin + thread_in_grid();
  if (row >= call.rows.end) return;
  const Body<T> body(call.job, call.state, call.atoms[row]);
  call.is_backward ? body.backward() : body.forward();
}

// These two take a team for each atom.
template <class T>
MLIP_DEVICE void start_edges(const EdgeWalkCall<T>& call) {
  const EdgeState<T>& state = call.state;
  const int64_t atom = call.rows.begin + thread_in_grid() / kTeam;
  if (atom >= call.rows.end) return;
  const int lane = threadIdx.x % kTeam;
  for (int64_t i = 3 * state.offsets[atom] + lane; i < 3 * state.ends[atom]; i += kTeam) {
    state.vectors[i] = T(state.true_vectors[i]);
    state.grad_vectors[i] = 0;
  }
  if (lane == 0) state.energies[atom] = 0;
}

template <class T>
MLIP_DEVICE void sum_forces(const EdgeWalkCall<T>& call) {
  const EdgeState<T>& state = call.state;
  const ForceSums& sums = call.sums;
  const int64_t atom = call.rows.begin + thread_in_grid() / kTeam;
  const bool is_active = atom < call.rows.end, has_virial = sums.virial || sums.center_virials;
  const int lane = threadIdx.x % kTeam;
  double own[kTeam] = {};  // the virial, then the force
  const int64_t end = is_active ? state.ends[atom] : 0;
  for (int64_t edge = is_active ? state.offsets[atom] + lane : 0; edge < end; edge += kTeam) {
    const int64_t neighbor = state.neighbors[edge];
    double gradient[3];
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) {
      own[9 + k] += gradient[k] = state.grad_vectors[3 * edge + k];
      atomicAdd(sums.forces + 3 * neighbor + k, -gradient[k]);
    }
    if (!has_virial) continue;
    MLIP_UNROLL
    for (int k = 0; k < 9; ++k) {
      const double term = state.true_vectors[3 * edge + k / 3] * gradient[k % 3];
      own[k] += term;
      if (sums.neighbor_virials) atomicAdd(sums.neighbor_virials + 9 * neighbor + k, term);
    }
  }
  const double total = sum_each_over_team<kTeam>(own);
  if (!is_active) return;
  if (lane >= 9 && lane < 12) atomicAdd(sums.forces + 3 * atom + lane - 9, total);
  if (lane < 9 && sums.virial) atomicAdd(sums.virial + lane, total);
  if (lane < 9 && sums.center_virials) sums.center_virials[9 * atom + lane] += total;
}

}  // namespace torchmlip::cuda
