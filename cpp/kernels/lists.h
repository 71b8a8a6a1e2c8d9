// The kernels that make the lists. They use true vectors, and have no gradient.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class AtomBody<Listing<T>, Lanes> {
  using Job = Listing<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t place)
      : job_(job), place_(place), atom_(job.atoms ? job.atoms[place] : place) {}

  MLIP_INLINE void forward(T*) const {
    if (!Lanes::is_first()) return;
    const double* const radii = job_.radii + job_.species[atom_] * job_.element_count;
    int64_t count = 0;
    if (job_.with_self) add(count++, -1, atom_);
    for (int64_t edge = job_.edge_offsets[atom_]; edge < job_.edge_ends[atom_]; ++edge) {
      const int64_t neighbor = job_.edge_neighbors[edge];
      const double *d = job_.edge_vectors + 3 * edge, radius = radii[job_.species[neighbor]];
      if (d[0] * d[0] + d[1] * d[1] + d[2] * d[2] >= radius * radius) continue;  // NaN stays
      add(count++, edge, neighbor);
    }
    if (job_.counts) job_.counts[place_] = count;
  }
  MLIP_INLINE void backward(const T*, const AtomGradients<T>&) const {}

 private:
  MLIP_INLINE void add(int64_t index, int64_t edge, int64_t neighbor) const {
    if (job_.counts) return;
    const int64_t row = job_.offsets[place_] + index, slot = atom_ * job_.slots + index;
    job_.edges[row] = edge, job_.neighbors[row] = neighbor, job_.places[row] = place_;
    if (job_.slot_of_row) job_.slot_of_row[row] = slot;
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) {
      const T component = edge < 0 ? T(0) : T(job_.edge_vectors[3 * edge + k]);
      if (job_.slot_vectors) job_.slot_vectors[3 * slot + k] = component;
      if (job_.vectors) job_.vectors[3 * row + k] = component;
    }
  }

  const Job& job_;
  const int64_t place_, atom_;
};

template <class T, class Lanes>
class AtomBody<Matching<T>, Lanes> {
  using Job = Matching<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t place)
      : job_(job),
        begin_(job.offsets[place]),
        end_(job.offsets[place + 1]),
        own_(slots_of(job.atoms ? job.atoms[place] : place)) {}

  MLIP_INLINE void forward(T*) const {
    Lanes::for_items(begin_, end_,
                     [&](int64_t row) { job_.reverses ? find_reverse(row) : match_hop(row); });
  }
  MLIP_INLINE void backward(const T*, const AtomGradients<T>&) const {}

 private:
  static constexpr T kSame = T(1e-6);  // squared Angstrom

  MLIP_INLINE const T* slots_of(int64_t atom) const {
    return job_.slot_vectors + 3 * job_.slots * atom;
  }
  static MLIP_INLINE T squared(T x, T y, T z) { return x * x + y * y + z * z; }

  // Among the first `count`. If none has that vector, it returns the number of slots.
  MLIP_INLINE int64_t slot_with(const T* slots, int64_t count, T x, T y, T z) const {
    int found = -1;  // without a branch, so that the loop is vectorised
    for (int k = 0; k < int(count); ++k, slots += 3) {
      const int match = squared(slots[0] - x, slots[1] - y, slots[2] - z) < kSame ? k : -1;
      found = match > found ? match : found;
    }
    return found < 0 ? job_.slots : found;
  }

  MLIP_INLINE int64_t used(const T* slots) const {
    int64_t count = job_.slots;
    for (const T* v = slots + 3 * count; count > 0; v -= 3, --count) {
      if (v[-3] != 0 || v[-2] != 0 || v[-1] != 0) break;
    }
    return count;
  }

  // Rounding at the cutoff can leave an edge without a reverse. It then reads the last slot, which
  // is empty, as a reverse would send zero there.
  MLIP_INLINE void find_reverse(int64_t row) const {
    const T* const v = own_ + 3 * (row - begin_);
    const int64_t end = job_.neighbors[row];
    const int64_t slot = slot_with(slots_of(end), job_.slots, -v[0], -v[1], -v[2]);
    job_.reverses[row] = end * job_.slots + (slot < job_.slots ? slot : job_.slots - 1);
  }

  MLIP_INLINE void match_hop(int64_t hop) const {
    const T *const h = job_.vectors + 3 * hop, *const others = slots_of(job_.neighbors[hop]);
    const int64_t slots = job_.slots, count = used(others);
    int32_t *const first = job_.matches + hop * (1 + 2 * slots), *const of_near = first + 1,
                   *const of_far = of_near + slots;
    *first = int32_t(count);
    for (int64_t d = 0; d < count; ++d) of_far[d] = int32_t(slots);
    for (int64_t c = 0; c < slots; ++c) {
      const T x = own_[3 * c] - h[0], y = own_[3 * c + 1] - h[1], z = own_[3 * c + 2] - h[2];
      const T apart = squared(x, y, z);
      const bool is_near = apart >= kSame && apart < T(1.01) * job_.cutoff * job_.cutoff;
      const int64_t same = is_near ? slot_with(others, count, x, y, z) : slots;
      of_near[c] = apart < kSame ? kLeftOut : int32_t(same);
      if (same < slots) of_far[same] = int32_t(c);
    }
    const int64_t back = slot_with(others, count, -h[0], -h[1], -h[2]);
    if (back < slots) of_far[back] = kLeftOut;
  }

  const Job& job_;
  const int64_t begin_, end_;
  const T* const own_;
};

}  // namespace torchmlip::MLIP_TARGET
