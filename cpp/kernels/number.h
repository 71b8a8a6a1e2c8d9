// The number types that kernel bodies run on.
//
// A body is written once, for any type with + and *: a SIMD vector on a CPU, a scalar in a CUDA
// thread, or a dual number of either. On duals a forward body gives a directional derivative and a
// gradient body gives a Hessian-vector product, which together are a second derivative.
#pragma once

#include <cstdint>

#include "kernels/arguments.h"

#ifdef __CUDACC__
#define MLIP_INLINE __device__ __forceinline__
#define MLIP_UNROLL _Pragma("unroll")
#define MLIP_NO_UNROLL _Pragma("unroll 1")
#else
#ifndef MLIP_INLINE
#define MLIP_INLINE inline __attribute__((always_inline))
#endif
#define MLIP_UNROLL _Pragma("GCC unroll 16")
#define MLIP_NO_UNROLL _Pragma("GCC unroll 1")
#endif

// Each instruction set compiles the bodies in a namespace of its own. Otherwise the linker could
// pick the AVX-512 copy of an inline function for a machine without AVX-512.
#ifndef MLIP_TARGET
#define MLIP_TARGET any_target
#endif

namespace torchmlip::MLIP_TARGET {

template <class V>
struct Dual {
  V value;
  V tangent;
};

template <class N>
inline constexpr bool is_dual = false;
template <class V>
inline constexpr bool is_dual<Dual<V>> = true;

template <class N>
concept Plain = !is_dual<N>;

template <class V>
MLIP_INLINE Dual<V> make_dual(const V& value, const V& tangent) {
  return {value, tangent};
}

template <class A, class B>
MLIP_INLINE auto operator+(const Dual<A>& a, const Dual<B>& b) {
  return make_dual(a.value + b.value, a.tangent + b.tangent);
}
template <class A, Plain B>
MLIP_INLINE Dual<A> operator+(const Dual<A>& a, const B& b) {
  return {a.value + b, a.tangent};
}
template <class A, class B>
MLIP_INLINE auto operator-(const Dual<A>& a, const Dual<B>& b) {
  return make_dual(a.value - b.value, a.tangent - b.tangent);
}
template <class A>
MLIP_INLINE Dual<A> operator-(const Dual<A>& a) {
  return {-a.value, -a.tangent};
}
template <class A, class B>
MLIP_INLINE auto operator*(const Dual<A>& a, const Dual<B>& b) {
  return make_dual(a.value * b.value, a.tangent * b.value + a.value * b.tangent);
}
template <class A, Plain B>
MLIP_INLINE auto operator*(const Dual<A>& a, const B& b) {
  return make_dual(a.value * b, a.tangent * b);
}
template <class A, class B>
MLIP_INLINE void operator+=(Dual<A>& a, const Dual<B>& b) {
  a.value += b.value;
  a.tangent += b.tangent;
}

template <Plain V>
MLIP_INLINE const V& value_of(const V& number) {
  return number;
}
template <class V>
MLIP_INLINE const V& value_of(const Dual<V>& number) {
  return number.value;
}

// What a pass writes out: the value on plain numbers, the derivative on duals.
template <Plain V>
MLIP_INLINE const V& result_of(const V& number) {
  return number;
}
template <class V>
MLIP_INLINE const V& result_of(const Dual<V>& number) {
  return number.tangent;
}

// 1/sqrt(x), given its value on the plain part of x.
template <Plain V>
MLIP_INLINE V inverse_root_from(const V&, const V& inverse_root) {
  return inverse_root;
}
template <class V>
MLIP_INLINE Dual<V> inverse_root_from(const Dual<V>& x, const V& inverse_root) {
  return {inverse_root, -x.tangent * inverse_root / (x.value + x.value)};
}

MLIP_INLINE int count_bits(uint64_t bits) {
#ifdef __CUDACC__
  return __popcll(bits);
#else
  return __builtin_popcountll(bits);
#endif
}

// Where `channel` of row 0 lies in an array of shape [channel blocks, rows, kChannelBlock].
MLIP_INLINE int64_t blocked_index(int64_t channel, int64_t rows) {
  return channel / kChannelBlock * rows * kChannelBlock + channel % kChannelBlock;
}

}  // namespace torchmlip::MLIP_TARGET
