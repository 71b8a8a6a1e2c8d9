// What the threads of a warp do together. All 32 must take part in each of these.
#pragma once

#include <type_traits>

#include "kernels/cuda/calls.h"
#include "kernels/number.h"

#define MLIP_DEVICE __device__ __forceinline__

namespace torchmlip::cuda {

inline constexpr unsigned kAllLanes = 0xffffffff;

template <class T, bool IsDual>
using Scalar = std::conditional_t<IsDual, Dual<T>, T>;

MLIP_DEVICE int64_t thread_in_grid() { return int64_t(blockIdx.x) * blockDim.x + threadIdx.x; }

MLIP_DEVICE char* shared_memory() {
  extern __shared__ __align__(16) char bytes[];
  return bytes;
}

// A thread's array in shared memory, interleaved with its neighbours' to avoid bank conflicts.
template <class N>
struct LaneArray {
  char* first;
  int stride_bytes;  // so that an address is one multiply-add

  MLIP_DEVICE N& operator[](int index) const {
    return *reinterpret_cast<N*>(first + index * stride_bytes);
  }
};

template <class N>
MLIP_DEVICE LaneArray<N> own_numbers(int bytes_before = 0) {
  return {shared_memory() + bytes_before + threadIdx.x * int(sizeof(N)),
          int(blockDim.x * sizeof(N))};
}

// In loads of 16 bytes. The compiler would read the fields one by one.
template <class Record>
MLIP_DEVICE Record load_whole(const Record& from) {
  static_assert(alignof(Record) == sizeof(uint4));
  uint4 words[sizeof(Record) / sizeof(uint4)];
  MLIP_UNROLL
  for (size_t k = 0; k < sizeof(Record) / sizeof(uint4); ++k) {
    words[k] = reinterpret_cast<const uint4*>(&from)[k];
  }
  Record copy;
  memcpy(&copy, words, sizeof(copy));
  return copy;
}

template <bool IsDual, class T>
MLIP_DEVICE Scalar<T, IsDual> load(const Input<T>& from, int64_t index) {
  if constexpr (IsDual) {
    return {from.value[index], from.tangent ? from.tangent[index] : T(0)};
  } else {
    return from.value[index];
  }
}

// The value of the lane whose number differs in the bits of `distance`.
template <class N>
MLIP_DEVICE N of_partner(const N& value, int distance) {
  if constexpr (is_dual<N>) {
    return {of_partner(value.value, distance), of_partner(value.tangent, distance)};
  } else {
    return __shfl_xor_sync(kAllLanes, value, distance);
  }
}

// Over the lanes that differ in the bits from `First` up to `Lanes`.
template <int Lanes, int First = 1, class N>
MLIP_DEVICE N sum_over_lanes(N value) {
  MLIP_UNROLL
  for (int distance = First; distance < Lanes; distance *= 2) value += of_partner(value, distance);
  return value;
}

// Lane k of a team gets the team's sum of values[k % Count]. Each round halves the values that a
// lane holds, so 16 sums take 15 exchanges, not 64.
template <int Count, class N>
MLIP_DEVICE N sum_each_over_team(const N* values) {
  N held[Count];
  MLIP_UNROLL
  for (int k = 0; k < Count; ++k) held[k] = values[k];
  MLIP_UNROLL
  for (int half = Count / 2; half > 0; half /= 2) {
    const bool is_upper = threadIdx.x & half;
    MLIP_UNROLL
    for (int k = 0; k < Count / 2; ++k) {
      if (k >= half) continue;
      const N lower = held[k], upper = held[k + half];
      held[k] = (is_upper ? upper : lower) + of_partner(is_upper ? lower : upper, half);
    }
  }
  return sum_over_lanes<kTeam, Count>(held[0]);
}

}  // namespace torchmlip::cuda
