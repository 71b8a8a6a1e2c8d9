// From each atom's candidates to its edges: those that are shorter than the model's reach.
#pragma once

#include <numeric>

#include "engine/threads.h"
#include "engine/torchmlip.h"

namespace torchmlip {

struct Candidate {
  int64_t neighbor;  // negative for an atom that the model does not see
  Vector3 vector;
};

// `count_of(atom)` is its number of candidates, and `candidates_of(atom)(k)` gives the k-th.
template <class Count, class Candidates>
void select_edges(int64_t owned, double reach, int threads, const Count& count_of,
                  const Candidates& candidates_of, Edges& edges) {
  // A position that is not a number gives an edge, so that the forces show it.
  const auto is_edge = [limit = reach * reach](const Candidate& candidate) {
    const Vector3& d = candidate.vector;
    return !(d[0] * d[0] + d[1] * d[1] + d[2] * d[2] >= limit) & (candidate.neighbor >= 0);
  };
  // Each candidate is written, and then kept or not: a branch would often be mispredicted.
  const auto fill = [&](int64_t atom, int64_t slot, int64_t end) {
    int64_t* const neighbors = edges.neighbors.data();
    Vector3* const vectors = edges.vectors.data();
    const auto candidate_at = candidates_of(atom);
    for (int64_t k = 0, count = count_of(atom); k < count && slot < end; ++k) {
      const Candidate candidate = candidate_at(k);
      neighbors[slot] = candidate.neighbor, vectors[slot] = candidate.vector;
      slot += is_edge(candidate);
    }
    return slot;
  };
  const auto resize = [&](int64_t count) {
    edges.neighbors.resize(count), edges.vectors.resize(count);
  };
  std::vector<int64_t>& offsets = edges.offsets;
  offsets.resize(owned + 1);

  // One thread needs one walk, once there is room from an earlier step.
  const std::vector<int64_t> bounds = thread_bounds(owned, nullptr, threads);
  threads = int(bounds.size()) - 1;
  if (threads == 1 && !edges.neighbors.empty()) {
    for (int64_t atom = 0; atom < owned; ++atom) {
      const int64_t end = offsets[atom] + count_of(atom);
      if (end > std::ssize(edges.neighbors)) resize(end);
      offsets[atom + 1] = fill(atom, offsets[atom], end);
    }
    return resize(offsets[owned]);
  }

  on_threads(threads, [&](int thread) {
    for (int64_t atom = bounds[thread]; atom < bounds[thread + 1]; ++atom) {
      const auto candidate_at = candidates_of(atom);
      int64_t kept = 0;
      for (int64_t k = 0, count = count_of(atom); k < count; ++k) kept += is_edge(candidate_at(k));
      offsets[atom + 1] = kept;
    }
  });
  std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
  if (size_t(offsets[owned]) > edges.neighbors.capacity()) {  // growing would hold two copies
    edges.neighbors = std::vector<int64_t>(), edges.vectors = std::vector<Vector3>();
    const int64_t generous = offsets[owned] + offsets[owned] / 2;  // unused pages take no memory
    edges.neighbors.reserve(generous), edges.vectors.reserve(generous);
  }
  resize(offsets[owned]);
  on_threads(threads, [&](int thread) {
    for (int64_t atom = bounds[thread]; atom < bounds[thread + 1]; ++atom) {
      fill(atom, offsets[atom], offsets[atom + 1]);
    }
  });
}

}  // namespace torchmlip
