// Threads over atoms, with results that repeat for a given thread count.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace torchmlip {

// Weights fade to nothing at the cutoff, and x86 computes on subnormal numbers very slowly.
class FlushSubnormals {
#ifdef __x86_64__
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushBits); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushBits = 0x8040;
  const unsigned saved_ = _mm_getcsr();
#endif
};

// The first atom of each thread's range, then `atoms`. With `edge_offsets` the ranges have equal
// numbers of edges, else of atoms.
inline std::vector<int64_t> thread_bounds(int64_t atoms, const int64_t* edge_offsets,
                                          int64_t threads) {
  constexpr int64_t kFewestAtoms = 4;  // for less, waking a thread costs more than it saves
  const int64_t count = std::clamp<int64_t>(atoms / kFewestAtoms, 1, threads);
  std::vector<int64_t> bounds;
  for (int64_t thread = 0; thread < count; ++thread) {
    bounds.push_back(edge_offsets ? std::lower_bound(edge_offsets, edge_offsets + atoms,
                                                     edge_offsets[atoms] * thread / count) -
                                        edge_offsets
                                  : atoms * thread / count);
  }
  bounds.push_back(atoms);
  return bounds;
}

// work(thread), for each of them, also where OpenMP grants fewer.
template <class Work>
void on_threads(int threads, const Work& work) {
  const auto flushed = [&](int thread) {
    [[maybe_unused]] const FlushSubnormals flush;
    work(thread);
  };
  if (threads == 1) return flushed(0);
#pragma omp parallel for schedule(static, 1) num_threads(threads)
  for (int thread = 0; thread < threads; ++thread) flushed(thread);
}

// Puts equal elements side by side. Only windows of the atoms are sorted, so that atoms which share
// neighbours stay close in time.
inline void sort_by_element(int64_t* atoms, int64_t count, const int64_t* species,
                            int64_t window = 512) {
  const auto element_of = [=](int64_t atom) { return species[atom]; };
  for (int64_t first = 0; first < count; first += window) {
    int64_t *begin = atoms + first, *end = atoms + std::min(first + window, count);
    if (!std::ranges::is_sorted(begin, end, {}, element_of)) {
      std::ranges::stable_sort(begin, end, {}, element_of);
    }
  }
}

}  // namespace torchmlip
