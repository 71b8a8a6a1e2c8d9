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

// Cuts `count` items into pieces of `Most`, then of half that and so on: work(size, first item).
template <int Most, class Work>
MLIP_INLINE void in_pieces(int64_t count, const Work& work, int64_t first = 0) {
  for (; first + Most <= count; first += Most) work(Constant<Most>{}, first);
  if constexpr (Most > 1) in_pieces<(Most + 1) / 2>(count, work, first);
}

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

// Both keep a NaN in x. Their form is that of x86's one instruction, which GCC does not find alone.
template <class T>
MLIP_INLINE Vector<T> at_most(Vector<T> limit, Vector<T> x) {
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(MLIP_WIDEST_VECTORS)
  if constexpr (std::is_same_v<T, float>) return __builtin_ia32_minps256(limit, x);
#endif
  return limit < x ? limit : x;
}
template <class T>
MLIP_INLINE Vector<T> at_least(Vector<T> limit, Vector<T> x) {
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(MLIP_WIDEST_VECTORS)
  if constexpr (std::is_same_v<T, float>) return __builtin_ia32_maxps256(limit, x);
#endif
  return limit > x ? limit : x;
}

// The sums of neighbouring lanes of a, followed by those of b. Shuffles within 16 bytes are the
// cheap ones. So it works either on the numbers in each such group, or on whole groups.
template <class T, bool OfGroups, int... Lane>
MLIP_INLINE Vector<T> add_pairs(const Vector<T>& a, const Vector<T>& b,
                                std::integer_sequence<int, Lane...>) {
  constexpr int kGroup = 16 / sizeof(T), kApart = OfGroups ? kGroup : 1;
  constexpr auto first = [](int lane) {
    const int group = lane / kGroup * kGroup, twice = 2 * (lane - group);
    return OfGroups ? group + lane : twice / kGroup * kLanes<T> + group + twice % kGroup;
  };
#ifdef __clang__
  return __builtin_shufflevector(a, b, first(Lane)...) +
         __builtin_shufflevector(a, b, (first(Lane) + kApart)...);
#else
  using Mask = decltype(a < b);
  return __builtin_shuffle(a, b, Mask{first(Lane)...}) +
         __builtin_shuffle(a, b, Mask{(first(Lane) + kApart)...});
#endif
}

// Lane k of the result is the sum over the lanes of vector(k): all horizontal sums in one tree.
template <class T, int Count = kLanes<T>, class Get>
MLIP_INLINE Vector<T> sum_each(const Get& vector, int first = 0) {
  if constexpr (Count == 1) {
    return vector(first);
  } else {
    return add_pairs<T, (Count * sizeof(T) > 16)>(sum_each<T, Count / 2>(vector, first),
                                                  sum_each<T, Count / 2>(vector, first + Count / 2),
                                                  std::make_integer_sequence<int, kLanes<T>>{});
  }
}

template <class T, int Count = kLanes<T>>
MLIP_INLINE T sum_lanes(Vector<T> vector) {
  if constexpr (Count == 1) {
    return vector[0];
  } else {
    return sum_lanes<T, Count / 2>(add_pairs<T, (Count * sizeof(T) > 16)>(
        vector, vector, std::make_integer_sequence<int, kLanes<T>>{}));
  }
}

}  // namespace torchmlip::MLIP_TARGET
