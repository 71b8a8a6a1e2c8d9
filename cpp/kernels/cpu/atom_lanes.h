// Runs the bodies of kernels/atom_body.h on a CPU: one atom at a time, with all channels in turn.
#pragma once

#include "kernels/atom_bodies.h"
#include "kernels/cpu/activation.h"
#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

template <class Real, bool IsDual>
struct SimdLanes {
  using T = Real;
  using V = Channels<T, IsDual>;
  using Sum = Vector<T>;
  static constexpr bool kIsDual = IsDual;
  static constexpr int kGroup = kLanes<T>;

  // Up to the next whole V.
  template <class Work>
  static MLIP_INLINE void for_each(int64_t count, const Work& work) {
    MLIP_NO_UNROLL
    for (int64_t first = 0; first < count; first += V::kNumbers) work(first);
  }
  // For work on single numbers.
  template <class Work>
  static MLIP_INLINE void for_items(int64_t begin, int64_t end, const Work& work) {
    for (int64_t item = begin; item < end; ++item) work(item);
  }
  static constexpr bool is_first() { return true; }
  static MLIP_INLINE void sync() {}

  static MLIP_INLINE V load(const T* from) { return V::at(from); }
  static MLIP_INLINE void store(T* to, const V& value) { value.write(to); }
  // Each thread has its own copy of what other atoms add to.
  static MLIP_INLINE void add_shared(T* to, const V& value) { value.add_to(to); }
  static MLIP_INLINE void add_item(T* to, T value) { *to += value; }

  static MLIP_INLINE T sum_lanes(const Sum& sum) { return MLIP_TARGET::sum_lanes<T>(sum); }
  template <class Get>
  static MLIP_INLINE void set_totals(T* to, int, const Get& sum) {
    MLIP_TARGET::store(to, sum_each<T>(sum));
  }
  template <class Get>
  static MLIP_INLINE void add_totals(T* to, int count, const Get& sum) {
    const Vector<T> totals = sum_each<T>(sum);
    if (count == kGroup) return MLIP_TARGET::store(to, MLIP_TARGET::load(to) + totals);
    for (int k = 0; k < count; ++k) to[k] += totals[k];
  }

  static MLIP_INLINE V exponential(const V& x) {
    return V::of([&](int p) { return MLIP_TARGET::exponential<T>(x.parts[p]); });
  }
  static MLIP_INLINE V root(const V& x) {
    return V::of([&](int p) { return square_root<T>(x.parts[p]); });
  }
};

template <class T>
int64_t atom_scratch_bytes(int64_t numbers, int64_t) {
  return numbers * int64_t{sizeof(T)};
}

// The job is copied, so that the compiler knows that no store changes it.
template <class T, bool IsDual>
struct OnSimdLanes {
  template <class Job>
  struct Loops {
    using Body = AtomBody<Job, SimdLanes<T, IsDual>>;

    __attribute__((flatten)) static void forward(const Job& given, const Launch& launch,
                                                 T* output) {
      const Job job = given;
      for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
        Body(job, static_cast<T*>(launch.scratch), atom).forward(output);
      }
    }

    __attribute__((flatten)) static void backward(const Job& given, const Launch& launch,
                                                  const T* grad_outputs,
                                                  const AtomGradients<T>& places) {
      const Job job = given;
      const AtomGradients<T> gradients = places;
      for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
        Body(job, static_cast<T*>(launch.scratch), atom).backward(grad_outputs, gradients);
      }
    }
  };
};

}  // namespace torchmlip::MLIP_TARGET
