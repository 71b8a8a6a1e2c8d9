// Sums into the neighbours' rows, on several threads.
//
// Each thread adds to a copy of the rows, and the first thread's copy ends as the total. A thread's
// *footprint* is its atoms and their neighbours. It uses no other part of its copy, and a page that
// is never written takes no memory. So a thread's memory follows its own atoms, not the system.
#pragma once

#include "engine/backend.h"
#include "engine/threads.h"

namespace torchmlip {

class Footprints {
 public:
  Footprints(Workspace& memory, int threads, int64_t atoms)
      : threads_(threads),
        atoms_(atoms),
        groups_((atoms + kGroup - 1) / kGroup),
        stride_((groups_ + 63) / 64 * 64),
        is_used_(memory.take<char>(threads > 1 ? threads * stride_ : 0)) {}

  // By each thread, for its atoms, before anything else.
  void mark(int thread, int64_t begin, int64_t end, const int64_t* offsets,
            const int64_t* neighbors) {
    char* const is_used = is_used_ + thread * stride_;
    std::fill_n(is_used, groups_, false);
    for (int64_t atom = begin; atom < end; ++atom) is_used[atom / kGroup] = true;
    for (int64_t edge = offsets[begin], last = offsets[end]; edge < last; ++edge) {
      is_used[uint64_t(neighbors[edge]) / kGroup] = true;
    }
  }

  // Zeroes that thread's footprint in its copy, which has `width` numbers for each atom.
  template <class T>
  void clear(int thread, T* copy, int64_t width) const {
    for (int64_t group = 0; group < groups_; ++group) {
      if (uses(thread, group)) std::fill_n(copy + first(group) * width, size(group) * width, T(0));
    }
  }

  // Zeroes this thread's share of what `clear` leaves of the first thread's copy.
  template <class T>
  void clear_rest(int thread, T* total, int64_t width) const {
    for (int64_t group = share(thread); group < share(thread + 1); ++group) {
      if (!uses(0, group)) std::fill_n(total + first(group) * width, size(group) * width, T(0));
    }
  }

  // Adds the other copies to the first, in the order of their threads. It runs on all threads.
  template <class T>
  void add_up(T* const* copies, int64_t width) const {
    on_threads(threads_, [&](int thread) {
      for (int64_t group = share(thread); group < share(thread + 1); ++group) {
        const int64_t start = first(group) * width, count = size(group) * width;
        for (int other = 1; other < threads_; ++other) {
          if (uses(other, group)) add(copies[0] + start, copies[other] + start, count);
        }
      }
    });
  }

 private:
  static constexpr int64_t kGroup = 32;  // atoms that share a flag

  template <class T>
  static void add(T* __restrict to, const T* __restrict from, int64_t count) {
    for (int64_t i = 0; i < count; ++i) to[i] += from[i];
  }

  bool uses(int thread, int64_t group) const { return is_used_[thread * stride_ + group]; }
  int64_t first(int64_t group) const { return group * kGroup; }
  int64_t size(int64_t group) const { return std::min(kGroup, atoms_ - first(group)); }
  int64_t share(int thread) const { return groups_ * thread / threads_; }

  const int threads_;
  const int64_t atoms_, groups_, stride_;
  char* const is_used_;  // [threads, stride_]
};

}  // namespace torchmlip
