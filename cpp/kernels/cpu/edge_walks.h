// The loops over atoms around the short-range terms, and the first and the last walk over edges.
#pragma once

#include "kernels/short_range.h"

namespace torchmlip::MLIP_TARGET {

template <class T>
void start_edges(const EdgeState<T>& state, const Launch& launch) {
  const int64_t end = 3 * state.offsets[launch.end];
  for (int64_t i = 3 * state.offsets[launch.begin]; i < end; ++i) {
    state.vectors[i] = T(state.true_vectors[i]);
    state.grad_vectors[i] = 0;
  }
  for (int64_t atom = launch.begin; atom < launch.end; ++atom) state.energies[atom] = 0;
}

template <class T, class Job, template <class> class Body>
constexpr EdgeTermPasses<T, Job> kEdgeTermPasses = {
    [](const Job& job, const EdgeState<T>& state, const int64_t* atoms, const Launch& launch) {
      for (int64_t row = launch.begin; row < launch.end; ++row) {
        Body<T>(job, state, atoms[row]).forward();
      }
    },
    [](const Job& job, const EdgeState<T>& state, const int64_t* atoms, const Launch& launch) {
      for (int64_t row = launch.begin; row < launch.end; ++row) {
        Body<T>(job, state, atoms[row]).backward();
      }
    }};

// An edge vector is its neighbour's position minus its centre's.
template <class T>
void sum_forces(const EdgeState<T>& state, const Launch& launch, const ForceSums& sums) {
  for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
    const int64_t begin = state.offsets[atom], end = state.ends[atom];
    double force[3] = {}, virial[9] = {};
    for (int64_t edge = begin; edge < end; ++edge) {
      const int64_t neighbor = state.neighbors[edge];
      MLIP_UNROLL
      for (int k = 0; k < 3; ++k) {
        force[k] += state.grad_vectors[3 * edge + k];
        sums.forces[3 * neighbor + k] -= state.grad_vectors[3 * edge + k];
      }
      if (!sums.virial && !sums.center_virials) continue;
      MLIP_UNROLL
      for (int k = 0; k < 9; ++k) {
        const double term =
            state.true_vectors[3 * edge + k / 3] * state.grad_vectors[3 * edge + k % 3];
        virial[k] += term;
        if (sums.neighbor_virials) sums.neighbor_virials[9 * neighbor + k] += term;
      }
    }
    for (int k = 0; k < 3; ++k) sums.forces[3 * atom + k] += force[k];
    for (int k = 0; sums.virial && k < 9; ++k) sums.virial[k] += virial[k];
    for (int k = 0; sums.center_virials && k < 9; ++k)
      sums.center_virials[9 * atom + k] += virial[k];
  }
}

}  // namespace torchmlip::MLIP_TARGET
