// Runs a body that works on one atom at a time, with all channels in turn.
#pragma once

#include "kernels/cpu/edge_chunk.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
struct AtomLanes {
  using V = Channels<T, IsDual>;
  using N = Number<V, IsDual>;
  using S = Number<T, IsDual>;
  using Sum = Number<Vector<T>, IsDual>;  // over channels, until `total` finishes it

  uint64_t channels;
  uint64_t scratch_rows;
  N* space;

  template <class Work>
  MLIP_INLINE void for_each(const Work& work) const {
    for (uint64_t channel = 0; channel < channels; channel += V::kNumbers) work(channel);
  }

  MLIP_INLINE N& scratch(int row, uint64_t channel) const {
    return space[channel / V::kNumbers * scratch_rows + row];
  }

  static MLIP_INLINE V load(const T* from) { return V::at(from); }
  static MLIP_INLINE N load(const Input<T>& from, int64_t index) {
    return V::template at<IsDual>(from, index);
  }
  static MLIP_INLINE S scalar(const Input<T>& from, int64_t index) {
    if constexpr (IsDual) {
      return {from.value[index], from.tangent ? from.tangent[index] : T(0)};
    } else {
      return from.value[index];
    }
  }

  static MLIP_INLINE S total(const Sum& sum) {
    if constexpr (IsDual) {
      return {sum_lanes<T>(sum.value), sum_lanes<T>(sum.tangent)};
    } else {
      return sum_lanes<T>(sum);
    }
  }

  // Each thread has its own copy of what other atoms add to.
  static MLIP_INLINE void add(T* to, const V& value) { value.add_to(to); }
  static MLIP_INLINE void add_shared(T* to, const V& value) { value.add_to(to); }
  static MLIP_INLINE void add_scalar(T* to, const S& value) { *to += result_of(value); }
};

template <class T>
int64_t atom_scratch_bytes(int64_t rows, int64_t channels, int64_t) {
  return 2 * rows * channels * int64_t{sizeof(T)};  // enough for duals
}

template <class T, bool IsDual, class Job, template <class, class> class Body>
struct AtomLoops {
  using Lanes = AtomLanes<T, IsDual>;

  static Lanes lanes(const Job& job, const Launch& launch) {
    return {uint64_t(job.channels), Job::kScratchRows,
            static_cast<typename Lanes::N*>(launch.scratch)};
  }

  __attribute__((flatten)) static void forward(const Job& job, const Launch& launch, T* output) {
    for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
      Body<T, Lanes>(job, lanes(job, launch), atom).forward(output);
    }
  }

  __attribute__((flatten)) static void backward(const Job& job, const Launch& launch,
                                                const T* grad_outputs,
                                                const AtomGradients<T>& gradients) {
    for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
      Body<T, Lanes>(job, lanes(job, launch), atom).backward(grad_outputs, gradients);
    }
  }
};

}  // namespace torchmlip::MLIP_TARGET
