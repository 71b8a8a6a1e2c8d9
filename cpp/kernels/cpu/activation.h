// The exponential in SIMD, and SiLU with its derivatives for training.
#pragma once

#include "kernels/cpu/simd.h"

namespace torchmlip::MLIP_TARGET {

// e^x = 2^n e^r with |r| <= ln(2) / 2, and a Taylor series for e^r that is exact to rounding.
// It levels off where the result would leave the normal numbers. NaN stays NaN.
template <class T>
MLIP_INLINE Vector<T> exponential(Vector<T> x) {
  constexpr bool is_float = std::is_same_v<T, float>;
  using V = Vector<T>;
  using Bits = Vector<std::conditional_t<is_float, uint32_t, uint64_t>>;
  constexpr int mantissa = is_float ? 23 : 52, bias = is_float ? 127 : 1023;
  const V limit = V{} + T(is_float ? 80 : 700);
  x = x > limit ? limit : x;
  x = x < -limit ? -limit : x;
  // Adding this rounds to a whole number, which then stands in the lowest bits.
  constexpr T shifter = T(uint64_t{3} << (mantissa - 1));
  const V shifted = x * T(1.4426950408889634) + shifter;
  const V n = shifted - shifter;
  const V r = x - n * T(0.693359375) + n * T(2.1219444005469058e-4);  // ln 2, in two parts
  constexpr int degree = is_float ? 7 : 13;
  double coefficient = 1;
  MLIP_UNROLL
  for (int k = 2; k <= degree; ++k) coefficient /= k;
  V series = V{} + T(coefficient);
  MLIP_UNROLL
  for (int k = degree; k > 0; --k) series = series * r + T(coefficient *= k);
  return series * V((Bits(shifted) + bias) << mantissa);
}

// gain * SiLU(x); or its derivative times `first`; or its second derivative times both factors.
// `count` may be any number.
template <class T>
void silu_derivative(T gain, int64_t count, const T* x, const T* first, const T* second,
                     T* result) {
  const auto evaluate = [=](const auto& read) {
    const Vector<T> value = read(x), sigmoid = T(1) / (T(1) + exponential<T>(-value));
    const Vector<T> scaled = gain * sigmoid, rest = T(1) - sigmoid;
    if (!first) return scaled * value;
    if (!second) return scaled * (T(1) + value * rest) * read(first);
    return scaled * rest * (T(2) + value * (rest - sigmoid)) * read(first) * read(second);
  };
  int64_t i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) {
    store(result + i, evaluate([=](const T* from) { return load(from + i); }));
  }
  const Vector<T> tail = evaluate([=](const T* from) {
    Vector<T> some{};
    for (int lane = 0; i + lane < count; ++lane) some[lane] = from[i + lane];
    return some;
  });
  for (int lane = 0; i + lane < count; ++lane) result[i + lane] = tail[lane];
}

}  // namespace torchmlip::MLIP_TARGET
