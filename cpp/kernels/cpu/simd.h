// SIMD vectors of the instruction set being compiled for, through the compiler's vector extension.
#pragma once

#include <type_traits>
#include <utility>

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// MLIP_WIDEST_VECTORS gives any CPU the code of AVX-512, in slower instructions, for the tests.
#if defined(__AVX512F__) || defined(MLIP_WIDEST_VECTORS)
inline constexpr int kVectorBytes = 64;
inline constexpr int kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
inline constexpr int kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr int kVectorBytes = 16;
inline constexpr int kRegisters = 32;
#else
inline constexpr int kVectorBytes = 16;
inline constexpr int kRegisters = 16;
#endif

template <class T>
struct VectorOf {
  typedef T aligned __attribute__((vector_size(kVectorBytes)));
  typedef T unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
};
template <class T>
using Vector = typename VectorOf<T>::aligned;
template <class T>
inline constexpr int kLanes = kVectorBytes / sizeof(T);

template <class V, bool IsDual>
using Number = std::conditional_t<IsDual, Dual<V>, V>;

template <class T>
MLIP_INLINE Vector<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(from);
}

template <class T>
MLIP_INLINE void store(T* to, const Vector<T>& vector) {
  *reinterpret_cast<typename VectorOf<T>::unaligned*>(to) = vector;
}

template <bool IsDual, class T>
MLIP_INLINE Number<Vector<T>, IsDual> load(const Input<T>& from, int64_t index) {
  if constexpr (IsDual) {
    return {load(from.value + index), from.tangent ? load(from.tangent + index) : Vector<T>{}};
  } else {
    return load(from.value + index);
  }
}

template <int Value>
using Constant = std::integral_constant<int, Value>;

template <class T>
MLIP_INLINE Vector<T> square_root(Vector<T> vector) {
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    if constexpr (std::is_same_v<T, float>) {
      vector[lane] = __builtin_sqrtf(vector[lane]);
    } else {
      vector[lane] = __builtin_sqrt(vector[lane]);
    }
  }
  return vector;
}

// The sums of neighbouring lanes of a, followed by those of b.
template <class V, int... Lane>
MLIP_INLINE V add_lane_pairs(const V& a, const V& b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (2 * Lane)...) +
         __builtin_shufflevector(a, b, (2 * Lane + 1)...);
#else
  using Mask = decltype(a < b);
  return __builtin_shuffle(a, b, Mask{(2 * Lane)...}) +
         __builtin_shuffle(a, b, Mask{(2 * Lane + 1)...});
#endif
}

template <class T>
MLIP_INLINE T sum_lanes(Vector<T> vector) {
  MLIP_UNROLL
  for (int count = kLanes<T>; count > 1; count /= 2) {
    vector = add_lane_pairs(vector, vector, std::make_integer_sequence<int, kLanes<T>>{});
  }
  return vector[0];
}

// Lane k of the result is the sum over the lanes of vector(k): all horizontal sums in one tree.
template <class T, int Count = kLanes<T>, class Get>
MLIP_INLINE Vector<T> sum_each(const Get& vector, int first = 0) {
  if constexpr (Count == 1) {
    return vector(first);
  } else {
    return add_lane_pairs(sum_each<T, Count / 2>(vector, first),
                          sum_each<T, Count / 2>(vector, first + Count / 2),
                          std::make_integer_sequence<int, kLanes<T>>{});
  }
}

}  // namespace torchmlip::MLIP_TARGET
