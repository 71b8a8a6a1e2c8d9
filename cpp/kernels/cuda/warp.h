// How the CUDA kernels share out work. A block is one warp, which takes 32 neighbouring channels of
// one atom at a time, so every access to a feature is coalesced and __syncwarp is the only barrier.
//
// The tests compile all of this for the host too, with their own start_kernel and CUDA built-ins.
#pragma once

#include <type_traits>

#include "kernels/number.h"

#define MLIP_DEVICE __device__ __forceinline__

namespace torchmlip::MLIP_TARGET {

inline constexpr int kWarp = 32;
// Enough to fill a GPU. Warps take several tasks beyond it, which bounds their scratch.
inline constexpr int64_t kMostWarps = 2048;

template <class T, bool IsDual>
using Scalar = std::conditional_t<IsDual, Dual<T>, T>;

MLIP_INLINE int64_t channel_groups(int64_t channels) { return (channels + kWarp - 1) / kWarp; }

inline int64_t warps_for(int64_t atoms, int64_t channels) {
  const int64_t tasks = atoms * channel_groups(channels);
  return tasks < kMostWarps ? tasks : kMostWarps;
}

#ifdef __CUDACC__
template <class... Parameters, class... Arguments>
void start_kernel(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void* stream,
                  const Arguments&... arguments) {
  kernel<<<blocks, threads, 0, static_cast<cudaStream_t>(stream)>>>(arguments...);
}
#endif

template <class Kernel, class Job, class... Arguments>
void start(Kernel kernel, const Job& job, const Launch& launch, const Arguments&... arguments) {
  const int64_t warps = warps_for(launch.end - launch.begin, job.channels);
  if (warps == 0) return;
  start_kernel(kernel, unsigned(warps), unsigned(kWarp), launch.stream, job, launch, arguments...);
}

// A lane beyond the last channel reads that channel, takes part in every barrier, and writes
// nothing.
struct Task {
  int64_t row;
  int64_t channel;
  bool is_active;
};

template <class Work>
MLIP_DEVICE void for_each_task(const Launch& launch, int64_t channels, const Work& work) {
  const int64_t groups = channel_groups(channels);
  for (int64_t task = blockIdx.x; task < (launch.end - launch.begin) * groups; task += gridDim.x) {
    const int64_t channel = task % groups * kWarp + threadIdx.x;
    const bool is_active = channel < channels;
    work(Task{launch.begin + task / groups, is_active ? channel : channels - 1, is_active});
  }
}

// A thread's array, interleaved with those of its warp.
template <class N>
struct LaneArray {
  N* first;

  MLIP_INLINE N& operator[](int index) const { return first[index * kWarp]; }
  MLIP_INLINE LaneArray after(int count) const { return {first + count * kWarp}; }
};

// This thread's part of the scratch, in which each thread has `count` numbers.
template <class N>
MLIP_DEVICE LaneArray<N> own_scratch(const Launch& launch, int64_t count) {
  return {static_cast<N*>(launch.scratch) + blockIdx.x * count * kWarp + threadIdx.x};
}

template <bool IsDual, class T>
MLIP_INLINE Scalar<T, IsDual> load(const Input<T>& from, int64_t index) {
  if constexpr (IsDual) {
    return {from.value[index], from.tangent ? from.tangent[index] : T(0)};
  } else {
    return from.value[index];
  }
}

}  // namespace torchmlip::MLIP_TARGET
